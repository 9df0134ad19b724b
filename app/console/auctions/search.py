"""The search of the list of auctions, and the charts of revenue, fill and spend above it."""

from collections import Counter
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

from fastapi import Depends, Query
from sqlalchemy import BigInteger, ColumnElement, Connection, Select, func, literal, select, tuple_

from app.auctions.store import searched
from app.auctions.tables import auctions, placement_label
from app.billing.entries import amount_limbs, join_limbs
from app.billing.tables import ledger
from app.console.charts import BarChart, bar_chart
from app.console.formats import timestamp
from app.console.periods import AllTime, PagePeriod, date_of
from app.core import clock
from app.core.clock import Period
from app.core.errors import InvalidError
from app.core.money import NANOS
from app.core.text import is_id
from app.web.parameters import advertiser_filter

# The charts cover at most this many auctions. A filtered search costs more for each of them.
_MAX_AUCTIONS = 100_000
_MAX_FOUND = 10_000

_MAX_BARS = 36
_BAR_INTERVALS = {
    "minute": clock.MINUTE,
    "10 minutes": 10 * clock.MINUTE,
    "hour": clock.HOUR,
    "6 hours": 6 * clock.HOUR,
    "day": clock.DAY,
    "week": 7 * clock.DAY,
    "30 days": 30 * clock.DAY,
    "1,000 days": 1000 * clock.DAY,
}


class AuctionSearch(NamedTuple):
    period: Period
    id_prefix: str
    winner: str | None
    label: tuple[str, str] | None

    @property
    def is_narrowed(self) -> bool:
        """True if the search filters by more than time."""
        return bool(self.id_prefix or self.winner or self.label)


async def _label(label: str = "", text: str = "", placement: str = "") -> tuple[str, str] | None:
    if placement.strip() and (label or text):
        raise InvalidError.at("/label", "Search by a placement or by a label, and not by both.")
    if placement.strip():
        return placement_label(placement.strip())
    if text and not label:
        raise InvalidError.at("/label", "Give the label’s name too, such as query.")
    return (label, text) if label else None


LabelFilter = Annotated[tuple[str, str] | None, Depends(_label)]


async def _search(
    period: AllTime,
    label: LabelFilter,
    prefix: Annotated[str, Query(alias="id")] = "",
    winner: str | None = None,
) -> AuctionSearch:
    if (prefix := prefix.strip()) and not is_id(prefix):
        raise InvalidError.at("/id", "An auction's id has only letters, digits and ._:- in it.")
    return AuctionSearch(period.times, prefix, advertiser_filter(winner, "/winner"), label)


SearchQuery = Annotated[AuctionSearch, Depends(_search)]


class Trends(NamedTuple):
    currency: str
    currencies: list[str]
    step: str
    only_latest: int | None  # how many auctions the charts were limited to, if they were
    auctions: int
    revenue: float
    fill: float
    spend: float
    revenue_chart: BarChart
    fill_chart: BarChart
    spend_chart: BarChart


def trends(
    connection: Connection, search: AuctionSearch, zone: ZoneInfo, currency: str | None
) -> Trends | None:
    """Total the matching auctions in one currency, by default the commonest. None if none match."""
    most = _MAX_FOUND if search.is_narrowed else _MAX_AUCTIONS
    period = Period(search.period.start, min(search.period.end, clock.now() + 1))
    query, time = _matching(search, period, auctions.c.created_at)
    cut = connection.scalar(query.order_by(time.desc()).offset(most).limit(1))
    start = connection.scalar(query.order_by(time).limit(1)) if cut is None else cut + 1
    if not isinstance(start, int):
        return None
    period = Period(start, period.end)
    fits = (item for item in _BAR_INTERVALS.items() if (period.end - start) // item[1] < _MAX_BARS)
    step_name, step = next(fits, ("100,000 days", 100_000 * clock.DAY))
    # Bars start on the zone's own hours and days, as its clocks stood at the first auction.
    origin = PagePeriod.of_days(date_of(start, zone), None, zone).times.start
    width, shift = (literal(n, BigInteger, literal_execute=True) for n in (step, origin))

    def bar_of(moment: ColumnElement[int]) -> ColumnElement[int]:
        return (moment - shift) // width

    keys = auctions.c.currency, bar_of(auctions.c.created_at)
    sums = (func.sum(auctions.c[name]) for name in ("slot_count", "sold_count", "revenue_cpm"))
    query = _matching(search, period, *keys, func.count(), *sums)[0]
    rows = connection.execute(query.group_by(*keys)).all()
    counts = Counter[str]()
    for code, _, count, *_ in rows:
        if isinstance(code, str):  # SQLite lets an edit put anything there
            counts[code] += count
    if not counts:
        return None
    if currency is None or currency not in counts:
        currency = counts.most_common(1)[0][0]
    offered, sold, revenue = (
        {row[1]: row[column] for row in rows if row[0] == currency} for column in (3, 4, 5)
    )
    spend = _spend(connection, search, period, currency, bar_of(ledger.c.auction_created_at))

    buckets = range((start - origin) // step, (period.end - 1 - origin) // step + 1)
    # A day is named by its noon, which a change of the clocks leaves on that day.
    shown, into = (slice(0, 10), clock.DAY // 2) if step >= clock.DAY else (slice(5, 16), 0)
    labels = [timestamp(origin + bucket * step + into, zone)[shown] for bucket in buckets]
    return Trends(
        currency,
        sorted(counts),
        step_name,
        None if cut is None else most,
        counts[currency],
        sum(revenue.values()) / 1000,
        100 * sum(sold.values()) / sum(offered.values()),
        sum(spend.values()) / NANOS,
        bar_chart(labels, [revenue.get(bucket, 0) / 1000 for bucket in buckets]),
        bar_chart(labels, [100 * sold.get(b, 0) / offered.get(b, 1) for b in buckets], top=100),
        bar_chart(labels, [spend.get(bucket, 0) / NANOS for bucket in buckets]),
    )


def _matching(
    search: AuctionSearch, period: Period, *columns: ColumnElement[Any]
) -> tuple[Select[*tuple[Any, ...]], ColumnElement[int]]:
    """Select from the matching auctions of a period. Also return the time column to order by."""
    query, time, key = searched(select(*columns), winner=search.winner, label=search.label)
    if search.id_prefix:
        query = query.where(key >= search.id_prefix, key < search.id_prefix + "~")
    return query.where(time >= period.start, time < period.end), time


def _spend(
    connection: Connection,
    search: AuctionSearch,
    period: Period,
    currency: str,
    bar: ColumnElement[int],
) -> dict[int, int]:
    """Sum the auctions' charges for each bar, by auction time so that they line up with revenue."""
    created = ledger.c.auction_created_at
    query = select(bar, *amount_limbs()).where(ledger.c.currency == currency)
    if search.is_narrowed:
        found = _matching(search, period, auctions.c.created_at, auctions.c.id)[0]
        query = query.where(tuple_(created, ledger.c.auction_id).in_(found))
    else:
        query = query.where(created >= period.start, created < period.end)
    rows = connection.execute(query.group_by(bar))
    return {bucket: join_limbs(limbs) for bucket, *limbs in rows}
