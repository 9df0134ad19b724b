"""The page of reports: a period's figures by day, advertiser, campaign, search and so on."""

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.billing.entries import LedgerFilterQuery
from app.campaigns.routes import read_filter
from app.console.auth import NEEDS_AUDIT
from app.console.figures import ledger_rows, read_figures
from app.console.pages import render
from app.console.periods import Last30Days
from app.console.tables import COLUMNS, FigureTable, TableQuery
from app.reports.routes import report_spend
from app.reports.spend import read_groups

router = APIRouter(prefix="/console", dependencies=[NEEDS_AUDIT])


@router.get("/spend")
async def spend_page(
    request: Request,
    period: Last30Days,
    options: TableQuery,
    by: str = "day",
    advertiser: str = "",
    campaign: str = "",
) -> Response:
    only = await read_filter(advertiser, campaign.strip())
    groups = read_groups(by) or ["advertiser"]
    if "campaign" in groups:
        groups.append("advertiser")

    def show(connection: Connection) -> Response:
        rows = ledger_rows(
            connection, period, groups, advertiser=only.advertiser, campaign=only.campaign
        )
        table = FigureTable(groups, rows, options, (*COLUMNS, "voids", "waived"))
        if options.as_csv:
            return table.download("report.csv")
        return render(request, "spend.html", period=period, table=table)

    return await read_figures(request, show)


@router.get("/spend.csv")
async def spend_file(
    request: Request, selection: LedgerFilterQuery, by: str = "advertiser"
) -> Response:
    """The API's own file, at the address that earlier releases gave it."""
    response = await report_spend(request, selection, by, "csv")
    response.headers["Cache-Control"] = "no-store"
    return response
