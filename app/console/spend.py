"""The page of spend by advertiser, campaign and day, and its CSV."""

from collections import Counter, defaultdict
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection, select

from app.billing import reports
from app.billing.reports import Selected
from app.billing.routes import report_spend
from app.billing.tables import ledger
from app.console.charts import BarChart, bar_chart
from app.console.pages import render
from app.console.viewers import AUDITOR
from app.core.clock import Period
from app.core.money import NANOS, from_nanos
from app.web.worker import worker_of
from clearslot.wire.billing import SpendRow

router = APIRouter(prefix="/console", dependencies=[AUDITOR])

_ROWS_ON_A_PAGE = 50
_MOST_ENTRIES = 200_000  # keeps the page quick, unless the whole period is asked for
_MOST_DAYS = 62  # on a chart
_MOST_CHARTS = 4


@router.get("/spend")
async def spend_page(
    request: Request,
    selection: Selected,
    by: str = "advertiser",
    whole: bool = False,
    page: Annotated[int, Query(ge=1)] = 1,
) -> Response:
    groups = reports.read_groups(by)

    def read(connection: Connection) -> dict[str, Any]:
        start = None if whole else _start_of_latest(connection, selection.period)
        period = selection.period if start is None else Period(start, selection.period.end)
        narrowed = selection._replace(period=period)
        rows = reports.spend(connection, narrowed, groups)
        daily = rows if "day" in groups else reports.spend(connection, narrowed, ["day"])
        rows.sort(key=lambda row: (str(row.day), Decimal(row.spend)), reverse=True)
        pages = max(1, -(-len(rows) // _ROWS_ON_A_PAGE))
        first = (min(page, pages) - 1) * _ROWS_ON_A_PAGE
        return {
            "rows": rows[first : first + _ROWS_ON_A_PAGE],
            "page": min(page, pages),
            "pages": pages,
            "totals": _totals(daily),
            "counts": [_count(daily, field) for field in ("clicks", "impressions") if daily],
            "since": start,
        }

    context = await worker_of(request).report(read)
    zone = selection.zone.key
    return render(
        request, "spend.html", 200, groups=groups, zone=zone, most=_MOST_ENTRIES, **context
    )


@router.get("/spend.csv")
async def spend_file(request: Request, selection: Selected, by: str = "advertiser") -> Response:
    response = await report_spend(request, selection, by, "csv")
    response.headers["Cache-Control"] = "no-store"
    return response


def _start_of_latest(connection: Connection, period: Period) -> int | None:
    """From when the period has few enough entries. None if all of it has."""
    time = ledger.c.occurred_at
    times = select(time).where(time >= period.start, time < period.end).order_by(time.desc())
    cut = connection.scalar(times.offset(_MOST_ENTRIES).limit(1))
    return None if cut is None else int(cut) + 1


def _totals(daily: list[SpendRow]) -> list[tuple[str, str, BarChart | None]]:
    """For each currency, the busiest first: its total, and its latest days."""
    nanos: dict[str, Counter[str]] = defaultdict(Counter)
    for row in daily:
        nanos[row.currency][str(row.day)] += int(Fraction(row.spend) * NANOS)
    busiest = sorted(nanos.items(), key=lambda item: (-len(item[1]), item[0]))
    return [
        (code, from_nanos(days.total()), _by_day(days, NANOS) if n < _MOST_CHARTS else None)
        for n, (code, days) in enumerate(busiest)
    ]


def _count(daily: list[SpendRow], field: str) -> tuple[str, int, BarChart]:
    days = Counter[str]()
    for row in daily:
        days[str(row.day)] += getattr(row, field)
    return field.title(), days.total(), _by_day(days, 1)


def _by_day(sums: Counter[str], unit: int) -> BarChart:
    first, last = date.fromisoformat(min(sums)), date.fromisoformat(max(sums))
    ages = reversed(range(min((last - first).days + 1, _MOST_DAYS)))
    days = [(last - timedelta(age)).isoformat() for age in ages]
    return bar_chart(days, [sums[day] / unit for day in days])
