"""Routes that replay, explain, compare and simulate auctions."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query, Request, Response

from app.access.authorization import AUDIT, SERVE_OR_AUDIT
from app.auctions import examples, store
from app.auctions.ad_cache import AdCache
from app.auctions.clearing import new_participants
from app.auctions.record import Record
from app.explain.explanation import Analysis
from app.explain.replay import replay
from app.web.bodies import json_response, read_body
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY, AuctionId
from app.web.worker import BoundedExecutor, Feature, Worker, worker_of
from clearslot.wire.auctions import Auction
from clearslot.wire.audits import Comparison, Explanation, Replay, Simulation
from engine.ads import WorkLimit

View = TypeVar("View")


def replay_executor(worker: Worker) -> BoundedExecutor:
    return worker.new_executor("audits", threads=2, capacity=32)


router = APIRouter(prefix="/v1", tags=["Audits"])


@router.get(
    "/auctions/{id}/replay",
    summary="Replay a stored auction",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: (Replay, "The verdict.")}, errors=[404]),
)
async def replay_auction(
    request: Request,
    auction_id: AuctionId,
    exact: Annotated[bool, Query(description="Also solve it with exact arithmetic.")] = False,
) -> Response:
    """Check the digest, solve the request again, and run the independent checker on the stored
    outcome. Needs the `audit` role.

    No setting affects a replay. The verdict is `confirmed` if all of these checks pass:

    - `digest`: the record hashes to its digest.
    - `readable`: its request and outcome can be read, and its stored ads are the versions that it
      hashed.
    - `request`: its id, currency and seed, and each winner's pricing, rate and ad, agree with the
      request.
    - `equilibrium`: the checker accepts the stored winners and prices as the lowest equilibrium.
    - `prices`: solving again gives each price within one micro, or 1e-12 of itself.
    - `charges`: each charge follows from its stored price.
    - `same_engine`: the rules of the record's engine version give the very same winners and
      charges.
    - `exact`, if asked for: the prices and the outcome also pass with exact arithmetic.
    """
    return await _examine(request, auction_id, partial(replay, exact=exact))


@router.get(
    "/auctions/{id}/explanation",
    summary="Explain a stored auction",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: (Explanation, "The reasons.")}, errors=[404, 409]),
)
async def explain_auction(request: Request, auction_id: AuctionId) -> Response:
    """Who or what set each price, and why each bid won or lost. Needs the `audit` role.

    The rules are those of the engine version that cleared it. Each bid has one `outcome`:

    - `won`: it has a slot.
    - `passed_over`: its advertiser won with another ad of the same group.
    - `outbid`: every slot on its menu costs more than it would pay.
    - `lost_tie`: it just breaks even at a menu price, or met another bid at its cap and lost the
      lottery.
    - `below_floor`: its break-even price or its cap is under its floor on every slot. Its
      campaign's pace, or what is left of its budget, may have lowered them.
    - `ineligible`: it bid on no slot, or it is a `cpc` bid with a click rate of 0.
    """
    return await _analyse(request, auction_id, Analysis.explanation)


@router.get(
    "/auctions/{id}/comparison",
    summary="Compare with other mechanisms",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: (Comparison, "Each mechanism's outcome.")}, errors=[404, 409]),
)
async def compare_auction(request: Request, auction_id: AuctionId) -> Response:
    """The same bids under the highest equilibrium, VCG, GSP and first price.
    Needs the `audit` role.

    The last three need one number for each slot. A curve becomes its break-even price, or its cap
    if that is lower, and is ranked by quality × expected revenue at your `ctr`. They ignore
    `believed_ctr`. An advertiser's highest ad stands for it, a bid under its floor is shut out, and
    a charge is raised to the floor afterwards.

    An advertiser is envious if, by its own curves, it would pay over a micro more than another
    slot's price to move there.
    """
    return await _analyse(request, auction_id, Analysis.comparison)


@router.post(
    "/simulations",
    summary="Try an auction without storing it",
    dependencies=[SERVE_OR_AUDIT, KNOWN_QUERY],
    **documented(
        {200: (Simulation, "The outcome, explained and compared.")},
        body=Auction,
        examples=examples.AUCTIONS,
    ),
)
async def simulate(request: Request) -> Response:
    """Nothing is stored and nothing can be billed. Needs either role."""
    worker, body = worker_of(request), await read_body(request)
    currency = worker.settings.currency
    return await try_auction(worker, body, lambda tried: json_response(tried.simulation(currency)))


async def try_auction(worker: Worker, body: bytes, view: Callable[[Analysis], View]) -> View:
    """Clear an auction among today's ads without storing it, and return a view of it."""
    steps, ads = worker.settings.solver_budget, worker.component(AdCache)
    auction = await ads.read(body)
    eligible = await ads.load(auction) if auction.uses_stored else None

    def answer() -> View:
        participants, seed = new_participants(auction, eligible, WorkLimit(steps))
        return view(Analysis(participants, steps, seed))

    return await worker.component(replay_executor).run(answer)


async def _analyse(request: Request, auction_id: str, view: Callable[[Analysis], Any]) -> Response:
    steps = worker_of(request).settings.solver_budget
    return await _examine(request, auction_id, lambda found: view(Analysis.of_record(found, steps)))


async def _examine(request: Request, auction_id: str, view: Callable[[Record], Any]) -> Response:
    worker = worker_of(request)
    record = await worker.read(partial(store.fetch, auction_id=auction_id))
    return await worker.component(replay_executor).run(lambda: json_response(view(record)))


feature = Feature(router, [replay_executor])
