"""Routes that bill events and report spend."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Literal, get_args

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection

from app.access.authorization import AUDIT, FINANCE_OR_AUDIT, SERVE, Authorizer, direct_route
from app.access.roles import Role
from app.billing import reports
from app.billing.events import read_events
from app.billing.ledger import bill_events
from app.billing.reports import LedgerFilterQuery
from app.billing.window import WindowRecorder
from app.budgets.cache import CampaignTrackers
from app.budgets.store import BudgetUpdates
from app.core.csv_files import CsvFile
from app.listings.click_rates import ClickRates
from app.statements.store import select_statement
from app.web.bodies import json_response, read_body
from app.web.downloads import ListFormat, csv_of_pages
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY
from app.web.worker import Feature, Worker, worker_of
from clearslot.wire.billing import (
    EventResult,
    EventResults,
    Events,
    LedgerEntry,
    LedgerPage,
    SpendReport,
    Status,
)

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
_GROUP_BY = f"Any of {', '.join(f'`{name}`' for name in reports.GROUPS)}, with commas."


class BillingMetrics:
    """Counts events by their status, and the charges that a budget cut."""

    def __init__(self, worker: Worker) -> None:
        events = worker.metrics.counter("events", "Billing events.", "status")
        # Every status has a series from the start, since a rate misses a new series' first step.
        self._events = {status: events.labels(status) for status in get_args(Status)}
        self._cut = worker.metrics.counter("charges_cut", "Charges that a budget cut.")

    def count(self, results: Sequence[EventResult]) -> None:
        for status, count in Counter([result.status for result in results]).items():
            self._events[status].inc(count)
        if cut := sum([result.status == "charged" for result in results if result.waived]):
            self._cut.inc(cut)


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
    events = await worker.by_size(len(body), partial(read_events, body, worker.settings))
    billed = await worker.writer.write(bill_events, events)
    if balances := [balance for event in billed for balance in event.balances]:
        # Other workers hear within a second.
        worker.component(CampaignTrackers).update(BudgetUpdates(balances, {}))
    for event in billed:
        if event.paid_click:
            worker.component(ClickRates).count_charge(*event.paid_click)
    results = [event.result for event in billed]
    worker.component(BillingMetrics).count(results)
    return json_response(EventResults(results))


@router.get(
    "/reports/spend",
    summary="Report spend",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: ([SpendReport, "text/csv"], "The totals.")}),
)
async def report_spend(
    request: Request,
    selection: LedgerFilterQuery,
    group_by: Annotated[str | None, Query(description=_GROUP_BY)] = None,
    form: Annotated[
        Literal["json", "csv"], Query(alias="format", description="`csv` suits a spreadsheet.")
    ] = "json",
) -> Response:
    """Totals by advertiser and currency, selected by `occurred_at`. Needs the `audit` role."""
    groups = reports.read_groups(group_by)

    def answer(connection: Connection) -> Response:  # off the event loop, since it may be long
        rows = reports.spend(connection, selection, groups)
        if form == "json":
            return json_response(SpendReport(rows))
        headers = {"Content-Disposition": 'attachment; filename="spend.csv"'}
        return Response(reports.to_csv(rows, groups), headers=headers, media_type="text/csv")

    return await worker_of(request).report(answer)


@router.get(
    "/ledger",
    summary="List the ledger's entries",
    dependencies=[FINANCE_OR_AUDIT, KNOWN_QUERY],
    **documented(
        {200: ([LedgerPage, "text/csv"], "A page of entries, or all of them as CSV.")},
        errors={404: "No statement has this number."},
    ),
)
async def list_entries(
    request: Request,
    selection: LedgerFilterQuery,
    statement: Annotated[
        int | None, Query(ge=1, lt=10**15, description="Only those on this statement.")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Entries on a page.")] = 50,
    cursor: Annotated[str | None, Query(description="The last page's `next_cursor`.")] = None,
    form: ListFormat = "json",
) -> Response:
    """Oldest first, selected by `occurred_at`. Needs the `audit` role, or with `statement` the
    `finance` role.
    """
    worker = worker_of(request)
    if statement is None:
        await worker.component(Authorizer).admit(request, [Role.AUDIT])
    else:
        narrow = partial(select_statement, selection=selection, number=statement)
        selection = await worker.read(narrow)
    page = partial(reports.ledger_page, selection=selection)
    if form == "csv":
        file = CsvFile(LedgerEntry.__struct_fields__)
        return await csv_of_pages(request, "ledger.csv", file, page, reports.ledger_rows)
    return json_response(await worker.report(partial(page, limit=limit, cursor=cursor)))


feature = Feature(
    router,
    [BillingMetrics, WindowRecorder],
    {"POST /v1/events": direct_route(report_events, Role.SERVE)},
)
