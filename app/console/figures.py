"""The figures that pages show, such as spend, CTR and ROAS, from the running totals."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from operator import add
from typing import NamedTuple, TypeVar

from fastapi import Request
from msgspec import Struct, structs
from sqlalchemy import Connection

from app.console.charts import Axis
from app.console.formats import day_text
from app.console.periods import PagePeriod, date_of
from app.core import clock
from app.core.errors import UnavailableError
from app.core.money import NANOS, from_nanos
from app.reports import queries
from app.reports.totals import TotalsUpdater
from app.web.worker import worker_of

Result = TypeVar("Result")

_SHARES = "ctr", "fill"
_FEWEST_BARS = 7  # a shorter period is drawn with the days that led up to it
_LEAD_UP_DAYS = 14
_MOST_BARS = 100  # a longer period is drawn by month


class Figures(Struct, gc=False):
    """Sums over some events and auctions in one currency. A ratio of nothing is None."""

    impressions: int = 0
    clicks: int = 0
    voids: int = 0
    spend_nanos: int = 0
    waived_nanos: int = 0
    sales_nanos: int = 0
    auctions: int = 0
    slots_offered: int = 0
    slots_sold: int = 0

    def __add__(self, other: "Figures") -> "Figures":
        return Figures(*map(add, structs.astuple(self), structs.astuple(other)))

    @property
    def spend(self) -> Decimal:
        return Decimal(from_nanos(self.spend_nanos))

    @property
    def waived(self) -> Decimal:
        return Decimal(from_nanos(self.waived_nanos))

    @property
    def sales(self) -> Decimal:
        return Decimal(from_nanos(self.sales_nanos))

    @property
    def ctr(self) -> float | None:
        return self.clicks / self.impressions if self.impressions else None

    @property
    def cpc(self) -> float | None:
        return self.spend_nanos / NANOS / self.clicks if self.clicks else None

    @property
    def roas(self) -> float | None:
        return self.sales_nanos / self.spend_nanos if self.spend_nanos > 0 else None

    @property
    def fill(self) -> float | None:
        return self.slots_sold / self.slots_offered if self.slots_offered else None


class Row(NamedTuple):
    """The figures of one advertiser, campaign, day or the like."""

    names: tuple[str | None, ...]  # one for each group
    currency: str  # empty if nothing happened
    figures: Figures


def add_up(rows: Iterable[Row]) -> list[Row]:
    """Merge the rows that have the same names and currency."""
    sums: dict[tuple[tuple[str | None, ...], str], Figures] = {}
    for names, currency, figures in rows:
        earlier = sums.get((names, currency))
        sums[names, currency] = figures if earlier is None else earlier + figures
    return [Row(*key, figures) for key, figures in sums.items()]


async def read_figures(request: Request, query: Callable[[Connection], Result]) -> Result:
    """Run a query once the running totals count all that has been answered."""
    worker = worker_of(request)
    with suppress(UnavailableError):  # a database that takes no writes can still be looked at
        await worker.component(TotalsUpdater).catch_up(with_fill=True)
    return await worker.report(query)


def ledger_rows(
    connection: Connection, period: PagePeriod, groups: Sequence[str], **only: str | None
) -> list[Row]:
    """Add up a period's entries by `groups`, or `only` those of an advertiser or the like."""
    wanted = {field: name for field, name in only.items() if name}
    found = queries.add_up(connection, period.times, period.zone, ["currency", *groups], wanted)
    return [
        Row(
            key[1:],
            str(key[0]),
            Figures(sums.impressions, sums.clicks, sums.voids, sums.spend, sums.waived, sums.sales),
        )
        for key, sums in found.items()
    ]


def auction_rows(
    connection: Connection, period: PagePeriod, groups: Sequence[str], placement: str | None = None
) -> list[Row]:
    """Count a period's auctions and their slots by `groups`, on one placement or on all."""
    found = queries.count_fill(
        connection, period.times, period.zone, ["currency", "placement", *groups]
    )
    return add_up(
        Row(key[2:], str(key[0]), Figures(auctions=count, slots_offered=offered, slots_sold=sold))
        for key, (count, offered, sold) in found.items()
        if placement in (None, key[1])
    )


class Summary(NamedTuple):
    """A period's figures in one currency, beside those of the period before, and by day."""

    currency: str
    other_currencies: list[str]
    now: Figures
    before: Figures | None
    period_before: PagePeriod | None
    unit: str  # of a bar: day or month
    bars: list[tuple[str, Figures]]
    lead_up: int  # how many of the bars come before the period

    def change(self, name: str) -> float | None:
        """How a figure has grown since the period before: in per cent, or in points for a share."""
        now, before = getattr(self.now, name), getattr(self.before, name, None)
        if now is None or before is None:
            return None
        if name in _SHARES:  # between the two as they are shown
            return float(round(100 * now, 1) - round(100 * before, 1))
        return 100 * float(now / before - 1) if before > 0 else None

    def chart(self, name: str) -> tuple[Axis, list[float]]:
        """The scale of a figure's chart, and the height of each bar. Shares are in per cent."""
        scale = 100 if name in _SHARES else 1
        heights = [scale * float(getattr(figures, name) or 0) for _, figures in self.bars]
        return Axis.up_to(max(heights), 160, 6), heights


def summarize(
    connection: Connection,
    period: PagePeriod,
    currency: str,
    *,
    or_busiest: bool = False,
    with_fill: bool = False,
    **only: str | None,
) -> Summary:
    """With `or_busiest`, a currency in which nothing happened gives way to the busiest."""

    def read(span: PagePeriod, groups: Sequence[str]) -> list[Row]:
        rows = ledger_rows(connection, span, groups, **only)
        return (
            rows + auction_rows(connection, span, groups, only.get("placement"))
            if with_fill
            else rows
        )

    daily, earlier, lead_up = read(period, ["day"]), period.before(), _lead_up(period)
    totals = {row.currency: row.figures for row in add_up(row._replace(names=()) for row in daily)}
    if or_busiest and totals and currency not in totals:
        currency = max(sorted(totals), key=lambda code: totals[code].clicks)
    before = earlier and sum(
        (r.figures for r in read(earlier, []) if r.currency == currency), Figures()
    )

    days: dict[date, Figures] = defaultdict(Figures)
    for row in daily + (read(lead_up, ["day"]) if lead_up else []):
        if row.currency == currency:
            days[date.fromisoformat(str(row.names[0]))] += row.figures
    today = date_of(clock.now(), period.zone)
    first = (lead_up or period).first or min(days, default=today)
    last = max([min(period.last or today, today), first, *days])
    unit, bars = _bars(days, first, last)
    faded = (period.first - first).days if lead_up and period.first else 0
    others, now = sorted(totals.keys() - {currency}), totals.get(currency, Figures())
    return Summary(currency, others, now, before, earlier, unit, bars, faded)


def _lead_up(period: PagePeriod) -> PagePeriod | None:
    first, last = period.first, period.last
    if first and last and period.is_whole_days and (last - first).days + 1 < _FEWEST_BARS:
        ends = last - timedelta(_LEAD_UP_DAYS - 1), first - timedelta(1)
        return PagePeriod.of_days(*ends, period.zone)
    return None


def _bars(
    days: dict[date, Figures], first: date, last: date
) -> tuple[str, list[tuple[str, Figures]]]:
    if (count := (last - first).days + 1) <= _MOST_BARS:
        each_day = (first + timedelta(n) for n in range(count))
        return "day", [(day_text(day, year=False), days[day]) for day in each_day]
    months: dict[int, Figures] = defaultdict(Figures)
    for day, figures in days.items():
        months[12 * day.year + day.month - 1] += figures
    shown = range(12 * first.year + first.month - 1, 12 * last.year + last.month)[-_MOST_BARS:]
    return "month", [(f"{date(n // 12, n % 12 + 1, 1):%b %Y}", months[n]) for n in shown]
