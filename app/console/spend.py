"""The page of spend by advertiser, campaign and day, and its CSV."""

from collections import Counter, defaultdict
from datetime import date, timedelta
from decimal import Decimal
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection

from app.billing.entries import LedgerFilterQuery
from app.console.auth import NEEDS_AUDIT
from app.console.charts import BarChart, bar_chart
from app.console.pages import paginate, render
from app.core.money import NANOS, from_nanos
from app.reports.queries import GroupKey, add_up
from app.reports.routes import report_spend
from app.reports.spend import read_groups, spend_rows
from app.reports.tables import Totals
from app.reports.totals import TotalsUpdater
from app.web.worker import worker_of

router = APIRouter(prefix="/console", dependencies=[NEEDS_AUDIT])

_ROWS_PER_PAGE = 50
_DAILY = "currency", "day"
_MAX_DAYS = 62  # on a chart
_MAX_CHARTS = 4


@router.get("/spend")
async def spend_page(
    request: Request,
    selection: LedgerFilterQuery,
    by: str = "advertiser",
    page: Annotated[int, Query(ge=1)] = 1,
) -> Response:
    groups = read_groups(by)

    def read(connection: Connection) -> dict[str, Any]:
        rows = spend_rows(connection, selection, groups)
        daily = add_up(connection, selection.period, selection.zone, _DAILY, selection.only)
        rows.sort(key=lambda row: (str(row.day), Decimal(row.spend)), reverse=True)
        shown, number, pages = paginate(rows, page, _ROWS_PER_PAGE)
        return {
            "rows": shown,
            "page": number,
            "pages": pages,
            "totals": _totals(daily),
            "counts": [_count(daily, field) for field in ("clicks", "impressions") if daily],
        }

    await worker_of(request).component(TotalsUpdater).catch_up()
    context = await worker_of(request).report(read)
    return render(request, "spend.html", 200, groups=groups, zone=selection.zone.key, **context)


@router.get("/spend.csv")
async def spend_file(
    request: Request, selection: LedgerFilterQuery, by: str = "advertiser"
) -> Response:
    response = await report_spend(request, selection, by, "csv")
    response.headers["Cache-Control"] = "no-store"
    return response


def _totals(daily: dict[GroupKey, Totals]) -> list[tuple[str, str, BarChart | None]]:
    """Sum spend by currency, busiest first, with a chart of the latest days for the first few."""
    nanos: dict[str, Counter[str]] = defaultdict(Counter)
    for (currency, day), sums in daily.items():
        nanos[str(currency)][str(day)] += sums.spend
    busiest = sorted(nanos.items(), key=lambda item: (-len(item[1]), item[0]))
    return [
        (code, from_nanos(days.total()), _by_day(days, NANOS) if n < _MAX_CHARTS else None)
        for n, (code, days) in enumerate(busiest)
    ]


def _count(daily: dict[GroupKey, Totals], field: str) -> tuple[str, int, BarChart]:
    days = Counter[str]()
    for (_, day), sums in daily.items():
        days[str(day)] += getattr(sums, field)
    return field.title(), days.total(), _by_day(days, 1)


def _by_day(sums: Counter[str], unit: int) -> BarChart:
    first, last = date.fromisoformat(min(sums)), date.fromisoformat(max(sums))
    ages = reversed(range(min((last - first).days + 1, _MAX_DAYS)))
    days = [(last - timedelta(age)).isoformat() for age in ages]
    return bar_chart(days, [sums[day] / unit for day in days])
