"""Routes for shoppers' browsers, and for the purchases that a shop reports."""

from functools import partial
from importlib.resources import files

from fastapi import APIRouter, Request, Response

from app.access.authorization import SERVE, Authorizer
from app.access.secrets import Secrets
from app.billing.events import token_event
from app.core import clock
from app.core.decoding import read_strictly
from app.tracking.public import PublicCalls, allow_any_origin
from app.tracking.purchases import read_purchases, save_purchases
from app.web.bodies import json_response, problem_response, read_body
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY, refuse_stray_query
from app.web.worker import Feature, worker_of
from clearslot.wire.tracking import PurchaseResults, Purchases, TrackedEvents

router = APIRouter(tags=["Tracking"])

_TRACK_BYTES = 64 * 1024
_SCRIPT = files(__package__).joinpath("static/track.js").read_bytes()
_SCRIPT_HEADERS = {
    "Cache-Control": "public, max-age=3600",
    "Access-Control-Allow-Origin": "*",
    "Cross-Origin-Resource-Policy": "cross-origin",
}
_CLICK = {
    "summary": "A click",
    "description": "Put in a winner's `token`.",
    "value": {"events": [{"token": "TOKEN", "type": "click"}]},
}
_ITEM = {"product": "boot-3", "quantity": 2, "unit_price": "49.90"}
_ORDER = {
    "summary": "An order",
    "value": {"purchases": [{"id": "order-7", "user": "u-81", "items": [_ITEM]}]},
}


@router.post(
    "/v1/track",
    summary="Report events from a browser",
    **documented(
        {204: (None, "The events are committed, or were dropped.")},
        body=TrackedEvents,
        examples={"click": _CLICK},
        errors=[403, 422, 503],
        guarded=False,
    ),
)
async def track(request: Request) -> Response:
    """Needs no key, since a token is the right to report. Any origin may call it. Events with a
    bad token or from a robot are dropped, and the answer does not say so.

    The body has up to 64 KiB. The answer comes once the events are committed.
    """
    return await worker_of(request).component(PublicCalls).serve(request, _track, problem_response)


async def _track(request: Request) -> Response:
    worker = worker_of(request)
    await worker.component(Authorizer).admit_anyone(request)
    await refuse_stray_query(request)
    sent = read_strictly(await read_body(request, _TRACK_BYTES), TrackedEvents).events
    secrets, now = worker.component(Secrets), clock.now()
    events = [token_event(e.token, e.type, now, secrets, worker.settings) for e in sent]
    await worker.component(PublicCalls).bill(request, events)
    return Response(status_code=204)


@router.get(
    "/track.js",
    summary="The script that reports events",
    **documented({200: ("text/javascript", "The script.")}, guarded=False),
)
async def tracking_script() -> Response:
    """Reports the impressions and clicks of each element with `data-clearslot="TOKEN"`.

    An impression is reported once half of the element has been in view for a second. A click, by
    the middle button or the keyboard too, is reported even as the page is left. The script finds
    elements that are added later, and reports to the address beside its own.
    """
    return Response(_SCRIPT, headers=_SCRIPT_HEADERS, media_type="text/javascript")


@router.post(
    "/v1/purchases",
    summary="Report purchases",
    dependencies=[SERVE, KNOWN_QUERY],
    **documented(
        {200: (PurchaseResults, "A result for each purchase.")},
        body=Purchases,
        examples={"order": _ORDER},
    ),
)
async def report_purchases(request: Request) -> Response:
    """Each item is attributed to its user's last click on an ad for that product. The same id again
    replaces a purchase, so a retry is safe. Needs the `serve` role.

    The click must be within `CLEARSLOT_ATTRIBUTION_DAYS` before the purchase, in its currency, and
    not voided. The order in which they were reported makes no difference. A purchase comes to at
    most 9,000,000,000.
    """
    worker, body = worker_of(request), await read_body(request)
    read = partial(read_purchases, body, worker.component(Secrets), worker.settings)
    purchases = await worker.by_size(len(body), read)
    return json_response(
        PurchaseResults(list(await worker.writer.write(save_purchases, purchases)))
    )


feature = Feature(
    router,
    [PublicCalls],
    public_routes={
        "POST /v1/track": track,
        "OPTIONS /v1/track": allow_any_origin,
        "GET /track.js": lambda _: tracking_script(),
    },
)
