"""The list of advertisers, and a page for each: its figures, campaigns, statements and credits."""

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.campaigns import store
from app.campaigns.store import Filter
from app.console.auth import NEEDS_AUDIT
from app.console.campaigns.views import progress_by_id, stored_table
from app.console.figures import ledger_rows, read_figures, summarize
from app.console.pages import render
from app.console.periods import Last30Days
from app.console.tables import FigureTable, TableQuery, containing, with_idle
from app.core.clock import Period
from app.statements.store import newest_credits, newest_statements
from app.web.parameters import advertiser_filter
from app.web.worker import worker_of

router = APIRouter(prefix="/console", dependencies=[NEEDS_AUDIT])

_MOST_LISTED = 24  # statements, and credits


@router.get("/advertisers")
async def advertisers_page(
    request: Request, period: Last30Days, options: TableQuery, find: str = ""
) -> Response:
    def show(connection: Connection) -> Response:
        everyone = ((name,) for name in store.advertisers(connection))
        rows = with_idle(ledger_rows(connection, period, ["advertiser"]), everyone)
        table = FigureTable(["advertiser"], containing(find, rows), options)
        if options.as_csv:
            return table.download("advertisers.csv")
        return render(request, "advertisers/list.html", period=period, table=table)

    return await read_figures(request, show)


# The name is not in the path, since it may be any text, such as "..".
@router.get("/advertiser")
async def advertiser_page(
    request: Request, name: str, period: Last30Days, options: TableQuery, currency: str = ""
) -> Response:
    worker = worker_of(request)
    if not advertiser_filter(name, "/name"):
        return await advertisers_page(request, period, options)

    def show(connection: Connection) -> Response:
        table = stored_table(connection, ["campaign"], period, Filter(advertiser=name), options)
        if options.as_csv:
            return table.download("campaigns.csv")
        progress = progress_by_id(connection, table.shown_names())
        usual = next((each.currency for each in progress.values()), worker.settings.currency)
        summary = summarize(connection, period, currency or usual, or_busiest=True, advertiser=name)
        return render(
            request,
            "advertisers/advertiser.html",
            name=name,
            period=period,
            summary=summary,
            currency=summary.currency,
            table=table,
            progress=progress,
            statements=newest_statements(connection, name, _MOST_LISTED),
            credits=newest_credits(connection, name, Period(), _MOST_LISTED),
        )

    return await read_figures(request, show)
