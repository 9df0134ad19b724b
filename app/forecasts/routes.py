"""The routes that say what other values would win for an ad, and why it does not show."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from app.access.authorization import MANAGE_OR_AUDIT, Authorizer
from app.access.roles import Role
from app.core.errors import ForbiddenError
from app.forecasts.diagnosis import TrialSearch, diagnose
from app.forecasts.landscape import landscape_of
from app.web.bodies import json_response
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY, InPeriod
from app.web.worker import BoundedExecutor, Feature, Worker, worker_of
from clearslot.wire.forecasts import Diagnosis, Landscape


def forecast_executor(worker: Worker) -> BoundedExecutor:
    """Make the thread for forecasts. Each takes seconds, so its queue is short."""
    return worker.new_executor("forecasts", threads=1, capacity=8)


router = APIRouter(prefix="/v1", tags=["What if"])


@router.get(
    "/ads/{id}/landscape",
    summary="See what other values would win",
    dependencies=[MANAGE_OR_AUDIT, KNOWN_QUERY],
    **documented(
        {200: (Landscape, "Wins, clicks and spend, by value.")}, errors={404: "No ad has this id."}
    ),
)
async def get_landscape(
    request: Request,
    name: Annotated[str, Path(alias="id", description="The ad's id.")],
    period: InPeriod,
) -> Response:
    """Searches the period's latest 5,000 auctions for up to 1,000 that the ad took part in. Needs
    the `manage` or `audit` role. Without `audit`, it takes 20 such auctions to get figures, and
    spend is rounded to two digits.

    - Only the value changes. Each auction keeps its floors, rivals, quality and pace, and the cap
      that the ad had then. A landscape that goes flat has often reached that cap.
    - Curves and values by slot keep their shape, since all their amounts are scaled alike.
    - The advertiser's other ads still compete for its one slot, so a win that this ad gains may be
      one that another of them loses.
    - Spend does not stop at the budget, which caps the bid only in auctions where it did at the
      time. A `cpm` ad has clicks only where you sent a rate.
    - Large auctions end the search sooner. To look further back, give an earlier `to`.
    - `excluded` has the auctions' own reasons, and also `other_pricing` (the ad was priced in the
      other unit then), `too_large` and `damaged`.

    It names no rival and lists no bid, but where one rival always sets the price, it shows roughly
    that rival's bid. A worker runs one forecast at a time, and answers 503 with eight in hand.
    """
    worker, hide_prices = worker_of(request), not await _may_see_bids(request)
    work = partial(landscape_of, worker.database, name, period, hide_prices=hide_prices)
    return json_response(await worker.component(forecast_executor).run(work))


@router.get(
    "/ads/{id}/diagnosis",
    summary="See why an ad is not showing",
    dependencies=[MANAGE_OR_AUDIT, KNOWN_QUERY],
    **documented(
        {200: (Diagnosis, "The reason, and the value that would win.")},
        errors={404: "No ad has this id."},
    ),
)
async def get_diagnosis(
    request: Request,
    name: Annotated[str, Path(alias="id", description="The ad's id.")],
    placement: Annotated[str, Query(description="The placement's id.")],
    query: Annotated[str | None, Query(description="What a shopper might type.")] = None,
    category: Annotated[str | None, Query(description="What the page is about.")] = None,
) -> Response:
    """Tries the search now, with the ad's own product among its `products`, and stores nothing.
    Needs the `manage` or `audit` role. Without `audit`, the value is rounded up to two digits.
    """
    worker, hide_prices = worker_of(request), not await _may_see_bids(request)
    search, executor = TrialSearch(placement, query, category), worker.component(forecast_executor)
    return json_response(await diagnose(worker, executor, name, search, hide_prices=hide_prices))


async def _may_see_bids(request: Request) -> bool:
    try:
        await worker_of(request).component(Authorizer).admit(request, [Role.AUDIT])
    except ForbiddenError:
        return False
    return True


feature = Feature(router, [forecast_executor])
