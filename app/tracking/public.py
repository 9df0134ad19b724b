"""Limits for the routes that the public can reach, so that no flood of calls starves auctions.

A bad token costs no query. Of calls that add nothing to the ledger, such as a page's purchases, a
worker answers about 500 or 200 kB a second, and makes the rest wait up to 5 seconds.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache
from time import monotonic
from typing import TypeVar

from crawleruseragents import is_crawler
from fastapi import Request, Response

from app.billing.events import ReceivedEvent
from app.billing.service import BillingService
from app.core.errors import ClearslotError, OverloadedError, WrongMethodError
from app.web.bodies import HEADERS, release_body
from app.web.worker import SMALL_BYTES, Worker

Result = TypeVar("Result")

# The gap after a throttled answer, per call and per byte of its body. Both exceed the real cost.
_CALL_SECONDS, _BYTE_SECONDS = 0.002, 0.000_005
_LONGEST_WAIT_SECONDS = 5
_LONGEST_AGENT = 300  # characters; the time to match one grows with the square of its length
# The list of crawlers also matches these, which are in shoppers' own browsers: a build of Android
# 15, the browser inside Facebook's app, and one whose maker has a crawler too.
_NO_SIGN_OF_ROBOT = re.compile(r"AP3A\.240617\.008|MetaIAB Facebook|Sogou(MSE|MobileBrowser)")
_WRITTEN_STATUSES = frozenset(("charged", "recorded"))
_ANY_ORIGIN = (b"access-control-allow-origin", b"*")
_UNTHROTTLED = "unthrottled"  # a key in a request's scope


class PublicCalls:
    """Serves the calls that anyone can make. They have their own limit on calls in flight.

    A call that adds nothing to the ledger is throttled: the answers to such calls are spaced out,
    and further after larger bodies. A flooder must wait for each answer, or open a new connection.
    So the throttle slows it down, and delays no call that bills an event.
    """

    def __init__(self, worker: Worker) -> None:
        self._billing = worker.component(BillingService)
        self._spare_capacity = worker.settings.max_public_in_flight
        self._executor = worker.new_executor("public", threads=1, capacity=self._spare_capacity)
        self._next_answer_at = 0.0
        dropped = worker.metrics.counter("dropped_events", "Events from browsers.", "cause")
        self._bad_tokens, self._robots = map(dropped.labels, ("bad_token", "robot"))

    async def serve(
        self,
        request: Request,
        handler: Callable[[Request], Awaitable[Response]],
        refuse: Callable[[ClearslotError], Response],
    ) -> Response:
        """Calls a handler within the limits. A page of any origin may read the answer."""
        self._spare_capacity -= 1
        try:
            if self._spare_capacity < 0:
                raise OverloadedError
            response = await handler(request)
        except ClearslotError as error:
            request.scope["refusal"], response = error.reason, refuse(error)
        finally:
            self._spare_capacity += 1
        if _UNTHROTTLED not in request.scope:
            await self._throttle(release_body(request))
        response.raw_headers.append(_ANY_ORIGIN)
        return response

    async def by_size(self, size: int, work: Callable[[], Result]) -> Result:
        """Like `Worker.by_size`, but on a thread that no auction waits for."""
        return work() if size <= SMALL_BYTES else await self._executor.run(work)

    async def bill(self, request: Request, events: Sequence[ReceivedEvent | None]) -> None:
        """Bills a browser's events, unless it is a robot's. None stands for a bad token."""
        good = list(filter(None, events))
        if len(good) < len(events):
            self._bad_tokens.inc(len(events) - len(good))
        if good and not self.drop_if_robot(request, len(good)):
            results = await self._billing.bill(good)
            if not _WRITTEN_STATUSES.isdisjoint([result.status for result in results]):
                exempt_from_throttle(request)

    def drop_if_robot(self, request: Request, count: int) -> bool:
        """Returns whether the caller is a robot, and if so counts `count` events as dropped."""
        agent = request.scope[HEADERS].get(b"user-agent", b"")
        if found := is_robot(agent[:_LONGEST_AGENT]):
            self._robots.inc(count)
        return found

    async def _throttle(self, size: int) -> None:
        """Waits until the next throttled answer may go out. `size` is that of the call's body."""
        now = monotonic()
        answer_at = min(max(now, self._next_answer_at), now + _LONGEST_WAIT_SECONDS)
        self._next_answer_at = answer_at + _CALL_SECONDS + size * _BYTE_SECONDS
        await asyncio.sleep(answer_at - now)


def exempt_from_throttle(request: Request) -> None:
    """Lets a call be answered at once."""
    request.scope[_UNTHROTTLED] = True


@lru_cache(maxsize=4096)
def is_robot(agent: bytes) -> bool:
    """Whether a User-Agent is on the list of crawlers, which has HTTP libraries too."""
    return bool(is_crawler(_NO_SIGN_OF_ROBOT.sub("", agent.decode("latin-1"))))


async def allow_any_origin(request: Request) -> Response:
    """Answers a browser that asks whether another site's page may post to a route."""
    if "origin" not in request.headers:
        raise WrongMethodError(["POST"])
    headers = {
        # A beacon is always sent with credentials, and then `*` is refused. No cookie is read here.
        "Access-Control-Allow-Origin": request.headers["origin"],
        "Access-Control-Allow-Credentials": "true",
        "Access-Control-Allow-Methods": "POST",
        "Access-Control-Allow-Headers": "authorization, content-type, x-ua",
        "Access-Control-Max-Age": "86400",
        "Vary": "Origin",
    }
    return Response(status_code=204, headers=headers)
