"""Routes that bill events and report spend."""

from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection

from app.access.dependencies import AUDIT, SERVE, express
from app.access.roles import Role
from app.billing import listing, report
from app.billing.events import read_events
from app.billing.ledger import bill_events
from app.billing.metrics import BillingMetrics
from app.billing.selection import Selected
from app.campaigns.budgets.queries import News
from app.campaigns.budgets.standings import Standings
from app.web.feature import Feature
from app.web.messages import json_response, read_body
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY
from app.web.worker import worker_of
from clearslot.wire.billing import EventResults, Events, LedgerPage, SpendReport

router = APIRouter(prefix="/v1", tags=["Billing"])

_EXAMPLES = {
    kind: {
        "summary": summary,
        "description": "Put in the `id` from an auction's answer.",
        "value": {"events": [{"auction": "AUCTION-ID", "slot": "top", "type": kind}]},
    }
    for kind, summary in (
        ("click", "A click"),
        ("impression", "An impression"),
        ("void", "Credit a fraudulent click"),
    )
}
_GROUP_BY = f"Any of {', '.join(f'`{name}`' for name in report.GROUPS)}, with commas."


@router.post(
    "/events",
    summary="Bill impressions and clicks",
    dependencies=[SERVE, KNOWN_QUERY],
    **documented(
        {200: (EventResults, "A result for each event.")}, body=Events, examples=_EXAMPLES
    ),
)
async def report_events(request: Request) -> Response:
    """A win is charged at most once, so a retry is safe. Needs the `serve` role."""
    worker, body = worker_of(request), await read_body(request)
    reports = await worker.by_size(len(body), partial(read_events, body, worker.settings))
    billed = await worker.writer.write(bill_events, reports)
    if balances := [balance for event in billed for balance in event.balances]:
        worker.part(Standings).see(News(balances, {}))  # other workers hear within a second
    results = [event.result for event in billed]
    worker.part(BillingMetrics).count(results)
    return json_response(EventResults(results))


@router.get(
    "/reports/spend",
    summary="Report spend",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: ([SpendReport, "text/csv"], "The totals.")}),
)
async def report_spend(
    request: Request,
    selection: Selected,
    group_by: Annotated[str | None, Query(description=_GROUP_BY)] = None,
    form: Annotated[
        Literal["json", "csv"], Query(alias="format", description="`csv` suits a spreadsheet.")
    ] = "json",
) -> Response:
    """Totals by advertiser and currency, selected by `occurred_at`. Needs the `audit` role."""
    groups = report.read_groups(group_by)

    def answer(connection: Connection) -> Response:  # off the event loop, since it may be long
        rows = report.spend(connection, selection, groups)
        if form == "json":
            return json_response(SpendReport(rows))
        headers = {"Content-Disposition": 'attachment; filename="spend.csv"'}
        return Response(report.to_csv(rows, groups), headers=headers, media_type="text/csv")

    return await worker_of(request).report(answer)


@router.get(
    "/ledger",
    summary="List the ledger's entries",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: (LedgerPage, "A page of entries.")}),
)
async def list_entries(
    request: Request,
    selection: Selected,
    limit: Annotated[int, Query(ge=1, le=1000, description="Entries on a page.")] = 50,
    cursor: Annotated[str | None, Query(description="The last page's `next_cursor`.")] = None,
) -> Response:
    """Oldest first, selected by `occurred_at`. Needs the `audit` role."""
    query = partial(listing.page, selection=selection, limit=limit, cursor=cursor)
    return json_response(await worker_of(request).report(query))


feature = Feature(router, [BillingMetrics], {"POST /v1/events": express(report_events, Role.SERVE)})
