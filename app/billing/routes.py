"""Routes that bill events, and list the ledger."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from app.access.authorization import FINANCE_OR_AUDIT, SERVE, Authorizer, direct_route
from app.access.roles import Role
from app.access.secrets import Secrets
from app.billing import entries
from app.billing.entries import LedgerFilterQuery
from app.billing.events import read_events
from app.billing.service import BillingService
from app.billing.window import WindowRecorder
from app.core.csv_files import CsvFile
from app.statements.store import select_statement
from app.web.bodies import json_response, read_body
from app.web.downloads import ListFormat, csv_of_pages
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY
from app.web.worker import Feature, worker_of
from clearslot.wire.billing import (
    EventResults,
    Events,
    LedgerEntry,
    LedgerPage,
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
        ("void", "Void a fraudulent click"),
    )
}


@router.post(
    "/events",
    summary="Bill impressions and clicks",
    dependencies=[SERVE, KNOWN_QUERY],
    **documented(
        {200: (EventResults, "A result for each event.")}, body=Events, examples=_EXAMPLES
    ),
)
async def report_events(request: Request) -> Response:
    """A win is charged at most once, so a retry is safe. Needs the `serve` role.

    Many events in one call cost far less than a call for each. Each gets one of these statuses:

    - `charged` or `voided`: `amount` was written to the ledger.
    - `recorded`: it was written at no charge. The winner pays on the other type of event, or this
      is a repeat click.
    - `duplicate`: this win already has this type of event, and the first one's date stands.
    - `unknown`: there is no such auction, slot or token, or a `void` has no charge yet.
    - `unsold`: the slot had no winner.
    - `expired`: it occurred or arrived after the billing window, or is dated over 5 minutes before
      its auction. This holds for a `void` too.

    A date in the future is accepted inside the billing window, so a clock that runs fast loses no
    charge, but moves it to a later report.
    """
    worker, body = worker_of(request), await read_body(request)
    read = partial(read_events, body, worker.component(Secrets), worker.settings)
    results = await worker.component(BillingService).bill(await worker.by_size(len(body), read))
    return json_response(EventResults(results))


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

    Paging, with the same filters, never repeats or skips an entry that was stored when it began.
    """
    worker = worker_of(request)
    if statement is None:
        await worker.component(Authorizer).admit(request, [Role.AUDIT])
    else:
        narrow = partial(select_statement, selection=selection, number=statement)
        selection = await worker.read(narrow)
    page = partial(entries.ledger_page, selection=selection)
    if form == "csv":
        file = CsvFile(LedgerEntry.__struct_fields__)
        return await csv_of_pages(request, "ledger.csv", file, page, entries.ledger_rows)
    return json_response(await worker.report(partial(page, limit=limit, cursor=cursor)))


feature = Feature(
    router,
    [BillingService, WindowRecorder],
    {"POST /v1/events": direct_route(report_events, Role.SERVE)},
)
