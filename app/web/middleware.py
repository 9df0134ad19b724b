"""Gives every request an id, a log line and a metric, and sheds load past the limit."""

import logging
import re
from collections.abc import Awaitable, Sequence
from time import perf_counter

from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.core import logs
from app.core.entropy import random_64_bits
from app.core.errors import ClearslotError, OverloadedError, UnexpectedError
from app.web.bodies import HEADERS, problem_response
from app.web.worker import Feature, Worker

log = logging.getLogger("clearslot")

_is_request_id = re.compile(rb"(?!.*csk_)[A-Za-z0-9._:-]{1,64}").fullmatch  # and not an API key
_NEVER_SHED = frozenset(("/healthz", "/readyz", "/metrics"))
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")


class RequestMiddleware:
    """Wraps the application, and calls the features' direct routes without it.

    FastAPI's layers would cost a small auction more than reading and solving it does.
    """

    def __init__(self, app: ASGIApp, features: Sequence[Feature]) -> None:
        self._app = app
        self._public = {call: each for f in features for call, each in f.public_routes.items()}
        direct = {call: each for f in features for call, each in f.direct_routes.items()}
        self._direct_routes = direct | self._public
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        if scope["method"] == "HEAD":  # a copy: Uvicorn leaves the body out by its own scope
            scope = {**scope, "method": "GET"}
        worker: Worker = scope["state"]["worker"]
        started, status = perf_counter(), 0
        scope[HEADERS] = headers = dict(reversed(scope["headers"]))
        request_id = headers.get(b"x-request-id")
        if not (request_id and _is_request_id(request_id)):
            request_id = b"%016x" % random_64_bits()

        def send_with_id(message: Message) -> Awaitable[None]:
            nonlocal status
            if not status:
                status = message["status"]
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", request_id),
                    _NO_SNIFFING,
                ]
            return send(message)

        called = f"{scope['method']} {scope['path']}"
        is_counted = called not in self._public
        self._in_flight += is_counted
        try:
            full = is_counted and self._in_flight > worker.settings.max_in_flight
            if full and scope["path"] not in _NEVER_SHED:
                raise OverloadedError
            handler = self._direct_routes.get(called)
            answer = await handler(Request(scope, receive)) if handler else self._app
            await answer(scope, receive, send_with_id)
        except Exception as error:
            if not isinstance(error, ClearslotError):
                log.exception(
                    "unexpected error", extra={"fields": {"request_id": request_id.decode()}}
                )
                error = UnexpectedError()
            scope["refusal"] = error.reason
            if not status:
                await problem_response(error)(scope, receive, send_with_id)
        finally:
            self._in_flight -= is_counted
            worker.free_body_bytes += scope.get("body_bytes", 0)
            route = called if called in self._direct_routes else _route_name(scope)
            _record_request(scope, route, request_id, status, perf_counter() - started)


def _route_name(scope: Scope) -> str:
    """The route's pattern and never the URL, which holds whatever a caller put there."""
    route = scope.get("route")
    known = scope["method"] in (getattr(route, "methods", None) or ())
    return f"{scope['method']} {route.path}" if route and known else "other"


def _record_request(
    scope: Scope, route: str, request_id: bytes, status: int, seconds: float
) -> None:
    worker: Worker = scope["state"]["worker"]
    worker.requests(route, status).observe(seconds)
    if "refusal" in scope:
        worker.refusals.labels(scope["refusal"]).inc()
    if log.isEnabledFor(logging.INFO):
        notes = scope.get("auction_id"), scope.get("key_id"), scope.get("refusal")
        logs.log_request(request_id.decode(), route, status, int(seconds * 1e5) / 100, *notes)
