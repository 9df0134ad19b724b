"""Routes of the pages about auctions. They show rivals' bids, so they are for auditors."""

from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection

from app.auctions import store
from app.auctions.record import Record, revenue
from app.auctions.wins_index import WinsIndexer
from app.billing.entries import entries_of
from app.console.auctions.search import SearchQuery, trends
from app.console.auctions.views import auction_view
from app.console.auctions.what_if import BID_LABELS, SLOT_LABELS, WhatIf, WhatIfResult
from app.console.auth import NEEDS_AUDIT
from app.console.forms import read_form
from app.console.pages import render
from app.console.periods import AllTime
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError
from app.explain.explanation import Analysis
from app.explain.replay import replay
from app.explain.routes import replay_executor
from app.sealed_log import tree
from app.web.parameters import AuctionId
from app.web.worker import worker_of

router = APIRouter(prefix="/console/auctions", dependencies=[NEEDS_AUDIT])

_AUCTIONS_PER_PAGE = 20


@router.get("")
async def auctions_page(
    request: Request,
    search: SearchQuery,
    period: AllTime,
    currency: str | None = None,
    cursor: str | None = None,
) -> Response:
    worker = worker_of(request)
    if search.winner or search.label:
        await worker.component(WinsIndexer).catch_up()
    query = partial(store.page, **search._asdict(), limit=_AUCTIONS_PER_PAGE, cursor=cursor)
    found = await worker.report(query)
    totals = partial(trends, search=search, zone=period.zone, currency=currency)
    return render(
        request,
        "auctions/list.html",
        found=found,
        trends=await worker.report(totals) if found.items else None,
        search=search,
        period=period,
        searched=search.is_narrowed or search.period != Period() or bool(cursor),
    )


@router.get("/{id}")
async def auction_page(
    request: Request,
    auction_id: AuctionId,
    find: str = "",
    page: Annotated[int, Query(ge=1)] = 1,
    arithmetic: Annotated[Literal["float", "exact"] | None, Query(alias="replay")] = None,
) -> Response:
    worker = worker_of(request)
    record = await worker.read(partial(store.fetch, auction_id=auction_id))
    context = await worker.read(partial(_billing_and_seal, record=record))
    context |= {"record": record, "currency": record.currency}
    context["voidable_since"] = clock.now() - worker.settings.event_window

    def show() -> Response:
        try:
            analysis = Analysis.of_record(record, worker.settings.solver_budget)
            context["answer"] = record.answer()
        except DamagedRecordError:
            return render(request, "auctions/damaged.html", verdict=replay(record), record=record)
        context["verdict"] = arithmetic and replay(record, exact=arithmetic == "exact")
        view = auction_view(analysis, find, page)
        return render(request, "auctions/auction.html", 200, **context, **view)

    return await worker.component(replay_executor).run(show)


@router.get("/{id}/request")
async def request_file(request: Request, auction_id: AuctionId) -> Response:
    record = await worker_of(request).read(partial(store.fetch, auction_id=auction_id))
    saved = f'attachment; filename="{auction_id}.json"'
    headers = {"Content-Disposition": saved, "Cache-Control": "no-store"}
    return Response(record.request, headers=headers, media_type="application/json")


@router.api_route("/{id}/try", methods=["GET", "POST"])
async def change_page(request: Request, auction_id: AuctionId, row: int | None = None) -> Response:
    worker, sent = worker_of(request), request.method == "POST"
    form = await read_form(request) if sent else {}
    record = await worker.read(partial(store.fetch, auction_id=auction_id))

    def show() -> Response:
        what_if = WhatIf(record, worker.settings, row, form)
        result = what_if.result() if sent else WhatIfResult()
        return render(
            request,
            "auctions/change.html",
            422 if result.faults else 200,
            record=record,
            currency=record.currency,
            what_if=what_if,
            labels=BID_LABELS,
            slot_labels=SLOT_LABELS,
            revenue=revenue,
            **result._asdict(),
        )

    return await worker.component(replay_executor).run(show)


def _billing_and_seal(connection: Connection, record: Record) -> dict[str, Any]:
    """Fetch an auction's ledger entries and its place in the sealed log."""
    context: dict[str, Any] = {"entries": entries_of(connection, record.id)}
    try:
        leaf = tree.find_auction(connection, record.id, str(record.digest))
        return context | {"leaf": leaf, "checkpoint": tree.checkpoint(connection), "log_fault": ""}
    except DamagedRecordError as error:
        return context | {"log_fault": str(error)}
