"""The page of spend by advertiser, campaign and day, and its CSV."""

from collections import Counter, defaultdict
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection, select

from app.billing import reports
from app.billing.reports import LedgerFilterQuery
from app.billing.routes import report_spend
from app.billing.tables import ledger
from app.console.auth import NEEDS_AUDIT
from app.console.charts import BarChart, bar_chart
from app.console.pages import paginate, render
from app.core.clock import Period
from app.core.money import NANOS, from_nanos
from app.web.worker import worker_of
from clearslot.wire.billing import SpendRow

router = APIRouter(prefix="/console", dependencies=[NEEDS_AUDIT])

_ROWS_PER_PAGE = 50
_MAX_ENTRIES = 200_000  # keeps the page quick, unless the whole period is asked for
_MAX_DAYS = 62  # on a chart
_MAX_CHARTS = 4


@router.get("/spend")
async def spend_page(
    request: Request,
    selection: LedgerFilterQuery,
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
        shown, number, pages = paginate(rows, page, _ROWS_PER_PAGE)
        return {
            "rows": shown,
            "page": number,
            "pages": pages,
            "totals": _totals(daily),
            "counts": [_count(daily, field) for field in ("clicks", "impressions") if daily],
            "since": start,
            "max_entries": _MAX_ENTRIES,
        }

    context = await worker_of(request).report(read)
    return render(request, "spend.html", 200, groups=groups, zone=selection.zone.key, **context)


@router.get("/spend.csv")
async def spend_file(
    request: Request, selection: LedgerFilterQuery, by: str = "advertiser"
) -> Response:
    response = await report_spend(request, selection, by, "csv")
    response.headers["Cache-Control"] = "no-store"
    return response


def _start_of_latest(connection: Connection, period: Period) -> int | None:
    """Find when the period's latest `_MAX_ENTRIES` entries begin. None if it has no more."""
    time = ledger.c.occurred_at
    times = select(time).where(time >= period.start, time < period.end).order_by(time.desc())
    cut = connection.scalar(times.offset(_MAX_ENTRIES).limit(1))
    return None if cut is None else int(cut) + 1


def _totals(daily: list[SpendRow]) -> list[tuple[str, str, BarChart | None]]:
    """Sum spend by currency, busiest first, with a chart of the latest days for the first few."""
    nanos: dict[str, Counter[str]] = defaultdict(Counter)
    for row in daily:
        nanos[row.currency][str(row.day)] += int(Fraction(row.spend) * NANOS)
    busiest = sorted(nanos.items(), key=lambda item: (-len(item[1]), item[0]))
    return [
        (code, from_nanos(days.total()), _by_day(days, NANOS) if n < _MAX_CHARTS else None)
        for n, (code, days) in enumerate(busiest)
    ]


def _count(daily: list[SpendRow], field: str) -> tuple[str, int, BarChart]:
    days = Counter[str]()
    for row in daily:
        days[str(row.day)] += getattr(row, field)
    return field.title(), days.total(), _by_day(days, 1)


def _by_day(sums: Counter[str], unit: int) -> BarChart:
    first, last = date.fromisoformat(min(sums)), date.fromisoformat(max(sums))
    ages = reversed(range(min((last - first).days + 1, _MAX_DAYS)))
    days = [(last - timedelta(age)).isoformat() for age in ages]
    return bar_chart(days, [sums[day] / unit for day in days])
