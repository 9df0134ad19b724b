"""Routes that clear and fetch auctions."""

from functools import partial
from typing import Annotated

import msgspec
from fastapi import APIRouter, Query, Request, Response

from app.access.authorization import AUDIT, SERVE, direct_route
from app.access.roles import Role
from app.auctions import examples, store
from app.auctions.participants import stored_participants
from app.auctions.record import Record, damaged
from app.auctions.service import AuctionService
from app.auctions.wins_index import WinsIndexer
from app.web.bodies import json_response, read_body
from app.web.openapi import documented
from app.web.parameters import (
    KNOWN_QUERY,
    AuctionId,
    InPeriod,
    advertiser_filter,
)
from app.web.worker import Feature, worker_of
from clearslot.wire.auctions import Answer, Auction, AuctionPage, Batch, BatchAnswer, StoredAuction

router = APIRouter(prefix="/v1/auctions", tags=["Auctions"])


@router.post(
    "",
    summary="Clear an auction",
    dependencies=[SERVE, KNOWN_QUERY],
    **documented(
        {201: (Answer, "Cleared and stored."), 200: (Answer, "A retry: the first answer again.")},
        body=Auction,
        examples=examples.AUCTIONS,
        errors=[409],
    ),
)
async def clear_auction(request: Request) -> Response:
    """Find the lowest competitive equilibrium, store it durably, and answer with winners and
    charges. Send `slots` and `bids`, or a `placement` and a `query`. Needs the `serve` role.

    A stored ad that cannot take part never fails the auction. If the request named it, `excluded`
    lists it under one of these reasons:

    - `unknown`: no ad has this id, or an inline bid's advertiser has no such campaign.
    - `paused`: the ad or its campaign is paused.
    - `not_running`: the campaign has not started, or has ended.
    - `out_of_budget`: the budget is spent, or is held for clicks that may still come.
    - `other_currency`: the campaign's currency is not the auction's.
    - `no_click_rate`: it is a `cpc` ad, and has no `ctr`.
    - `duplicate`: its advertiser has an inline bid that takes part, with this `ad` or with none.
    - `not_targeted`: the placement's `pricing`, the ad's `placements` or negative keywords, or
      `without_products` rule it out.
    - `too_large`: it is among the last candidates, past the limit on points.
    """
    status, answer = (
        await worker_of(request).component(AuctionService).serve_one(await read_body(request))
    )
    request.scope["auction_id"] = answer.id
    return json_response(answer, status)


@router.post(
    "/batch",
    summary="Clear several auctions",
    dependencies=[SERVE, KNOWN_QUERY],
    **documented(
        {200: (BatchAnswer, "A result for each auction.")}, body=Batch, examples=examples.BATCHES
    ),
)
async def clear_batch(request: Request) -> Response:
    """One bad auction spoils no other. A problem's pointers start from its own auction.
    Needs the `serve` role.

    The auctions share one limit on the solver's work, so send very large ones singly.
    """
    results = (
        await worker_of(request).component(AuctionService).serve_batch(await read_body(request))
    )
    return json_response(BatchAnswer(results))


@router.get(
    "",
    summary="List stored auctions",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: (AuctionPage, "One page.")}),
)
async def list_auctions(
    request: Request,
    period: InPeriod,
    winner: Annotated[str | None, Query(description="Only where this advertiser won.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Auctions on a page.")] = 50,
    cursor: Annotated[str | None, Query(description="The last page's `next_cursor`.")] = None,
) -> Response:
    """Newest first, selected by `created_at`. Needs the `audit` role.

    Paging never repeats or skips an auction that was stored when it began. Auctions can commit a
    few seconds out of order, so a job that reads by time should stay a minute behind the clock.
    """
    winner = advertiser_filter(winner, "/winner")
    if winner:
        await worker_of(request).component(WinsIndexer).catch_up()
    query = partial(store.page, period=period, winner=winner, limit=limit, cursor=cursor)
    return json_response(await worker_of(request).read(query))


@router.get(
    "/{id}",
    summary="Fetch a stored auction",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: (StoredAuction, "The answer and its request.")}, errors=[404, 409]),
)
async def fetch_auction(request: Request, auction_id: AuctionId) -> Response:
    """The answer as first given, without tokens, plus the request and, for stored ads, `resolved`.
    Needs the `audit` role."""
    worker = worker_of(request)
    record = await worker.read(partial(store.fetch, auction_id=auction_id))
    size = len(record.request) + sum(map(len, record.contents))
    return await worker.by_size(size, lambda: json_response(_as_stored(record)))


def _as_stored(record: Record) -> StoredAuction:
    try:
        sent = msgspec.json.decode(record.request, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        raise damaged(record.id, "its request is not JSON") from None
    stored = StoredAuction(**msgspec.structs.asdict(record.answer()), request=sent)
    if record.resolution:
        stored.resolved = stored_participants(record).resolved_auction(record.currency, record.seed)
    return stored


feature = Feature(
    router,
    [AuctionService, WinsIndexer],
    {f"POST {router.prefix}": direct_route(clear_auction, Role.SERVE)},
)
