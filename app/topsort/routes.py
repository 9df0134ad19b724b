"""The routes of Topsort's API, under /topsort."""

import asyncio
from functools import partial
from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response

from app.access.authorization import SERVE, SERVE_OR_TRACK, Authorizer
from app.access.roles import Role
from app.access.secrets import Secrets
from app.auctions.ad_cache import AdCache
from app.auctions.service import AuctionService
from app.billing.service import BillingService
from app.core.decoding import read_strictly
from app.core.errors import ClearslotError
from app.topsort.bodies import TopsortAuctions, TopsortEvents, TopsortRefusal, TopsortResults
from app.topsort.translation import EventTranslator, to_auction, to_result
from app.tracking.public import PublicCalls, allow_any_origin, exempt_from_throttle
from app.tracking.purchases import save_new_purchases, save_purchases
from app.web.bodies import json_response, read_body
from app.web.openapi import Content, documented
from app.web.worker import Feature, worker_of

router = APIRouter(prefix="/topsort/v2", tags=["Topsort's protocol"])

_PAGE_BYTES = 256 * 1024  # of a call with the `track` role


def _documented(status: int, answer: Content | None, meaning: str, body: type) -> dict[str, Any]:
    """The OpenAPI description of a route, with Topsort's refusals in place of ours."""
    answers = {
        status: (answer, meaning),
        400: (TopsortRefusal, "Something is wrong, or is not supported."),
        401: (TopsortRefusal, "The key is missing, unknown or revoked, or lacks the role."),
        503: (TopsortRefusal, "The database is unavailable, or the service is overloaded."),
    }
    return documented(answers, body=body) | documented(answers, guarded=False)


@router.post(
    "/auctions",
    summary="Run auctions, as Topsort does",
    dependencies=[SERVE],
    **_documented(201, TopsortResults, "Cleared and stored.", TopsortAuctions),
)
async def topsort_auctions(request: Request) -> Response:
    """Unofficial, and only for sponsored listings. Needs the `serve` role.

    It takes 1 to 5 auctions. Only ads with a product take part, and a winner's `resolvedBidId` is
    its token. Their fields become ours as follows:

    - `type` must be `listings`. `filter` and `demandSources` are refused, and `page` and
      `geoTargeting` are passed over.
    - `placementId` names the placement. Without it, the one named `default` is used.
    - `slots`, `searchQuery` and `opaqueUserId` are `count`, `query` and `user`.
    - `products.ids` is `products`, and `products.qualityScores` is `product_quality`, of at least
      0.001.
    - `category.id`, `.ids` and `.disjunctions` find the ads in that category, in all of them, or in
      one of each list.

    A refusal has the `errCode` `bad_request` with 400, or `invalid_api_key` with 401. A 503 stays a
    503, which their SDK marks for a retry.
    """
    worker = worker_of(request)
    try:
        await worker.component(Authorizer).admit(request, [Role.SERVE])
        body = await read_body(request)
        bodies = await worker.by_size(len(body), partial(_our_auctions, body))
        if len(bodies) > 1:  # a refused call must leave no wins, which would hold budgets
            for each in bodies:
                await worker.component(AdCache).read(each)
        served = await asyncio.gather(*map(worker.component(AuctionService).serve_one, bodies))
    except ClearslotError as error:
        request.scope["refusal"] = error.reason
        return _refusal(error)
    return json_response(TopsortResults([to_result(answer) for _, answer in served]), 201)


def _our_auctions(body: bytes) -> list[bytes]:
    """Converts the body of Topsort's call to the body of each of our auctions."""
    sent = read_strictly(body, TopsortAuctions).auctions
    return [msgspec.json.encode(to_auction(each, f"/auctions/{n}")) for n, each in enumerate(sent)]


@router.post(
    "/events",
    summary="Report events and purchases, as Topsort does",
    dependencies=[SERVE_OR_TRACK],
    **_documented(204, None, "They are committed, or were passed over.", TopsortEvents),
)
async def topsort_events(request: Request) -> Response:
    """Unofficial. Needs the `serve` role, or from a web page the `track` role.

    It takes up to 50 each of `impressions`, `clicks`, `purchases` and `pageviews`, from any origin.
    It passes over page views, and events with `additionalAttribution` or with no good
    `resolvedBidId`. A purchase is in `CLEARSLOT_CURRENCY`, and `vendorId` is our `advertiser`.

    With `track`, a body has up to 256 KiB, robots are dropped, the auction's user comes before an
    event's own, and a purchase is never replaced. A time is then taken as now if it is in the
    future, over a day old, or over 5 minutes before the event's auction.
    """
    return await worker_of(request).component(PublicCalls).serve(request, _record_events, _refusal)


async def _record_events(request: Request) -> Response:
    worker = worker_of(request)
    from_page = await worker.component(Authorizer).admit_server_or_page(request)
    body = await read_body(request, _PAGE_BYTES if from_page else None)
    public = worker.component(PublicCalls)
    by_size = public.by_size if from_page else worker.by_size
    sent = await by_size(len(body), partial(read_strictly, body, TopsortEvents))
    translator = EventTranslator(worker.component(Secrets), worker.settings, from_page=from_page)
    events = translator.events(sent)
    purchases = await by_size(len(body), partial(translator.purchases, sent))
    if from_page:
        await public.bill(request, events)
        # Anyone can invent purchases, so they do not exempt a call from the throttle.
        if purchases and not public.drop_if_robot(request, len(purchases)):
            await worker.writer.write(save_new_purchases, purchases)
    else:
        exempt_from_throttle(request)
        await worker.component(BillingService).bill(events)
        if purchases:
            await worker.writer.write(save_purchases, purchases)
    return Response(status_code=204)


def _refusal(error: ClearslotError) -> Response:
    """Answers with an error in Topsort's form, which has only three codes."""
    if error.status >= 500:
        status, refusal = error.status, TopsortRefusal("internal_server_error", str(error))
    elif error.status in (401, 403):
        status, refusal = 401, TopsortRefusal("invalid_api_key", str(error))
    else:
        status, refusal = 400, TopsortRefusal("bad_request", str(error))
    return Response(msgspec.json.encode(refusal), status, error.headers, "application/json")


feature = Feature(
    router,
    direct_routes={f"POST {router.prefix}/auctions": topsort_auctions},
    public_routes={
        f"POST {router.prefix}/events": topsort_events,
        f"OPTIONS {router.prefix}/events": allow_any_origin,
    },
)
