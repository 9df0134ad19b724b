"""What every request passes through: an id, load shedding, a log line and a metric."""

import logging
import re
import secrets
from time import perf_counter

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import logs
from app.errors import ClearslotError, OverloadedError
from app.web.messages import problem_response
from app.web.services import Services

log = logging.getLogger("clearslot")

_is_request_id = re.compile(rb"(?!.*csk_)[A-Za-z0-9._:-]{1,64}").fullmatch  # and not an API key
_NEVER_SHED = frozenset(("/healthz", "/readyz", "/metrics"))
_SAFETY_HEADERS = ((b"x-content-type-options", b"nosniff"),)


class Gate:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        services: Services = scope["state"]["services"]
        started, status = perf_counter(), 0
        request_id = dict(scope["headers"]).get(b"x-request-id", b"")
        if not _is_request_id(request_id):
            request_id = secrets.token_hex(8).encode()

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                added = (b"x-request-id", request_id), *_SAFETY_HEADERS
                message["headers"] = [*message["headers"], *added]
            await send(message)

        self._in_flight += 1
        try:
            if self._in_flight > services.settings.max_in_flight and (
                scope["path"] not in _NEVER_SHED
            ):
                scope["refusal"] = OverloadedError.reason
                await problem_response(OverloadedError())(scope, receive, send_with_id)
            else:
                await self._app(scope, receive, send_with_id)
        except Exception:
            log.exception("unexpected error", extra={"fields": {"request_id": request_id.decode()}})
            if not status:
                error = ClearslotError(
                    "The service failed. Its log has this answer's X-Request-ID."
                )
                await problem_response(error)(scope, receive, send_with_id)
        finally:
            self._in_flight -= 1
            services.body_room += scope.get("body_bytes", 0)
            _account(services, scope, request_id.decode(), status, perf_counter() - started)


def _account(
    services: Services, scope: Scope, request_id: str, status: int, seconds: float
) -> None:
    # The route's pattern and never the URL, which holds whatever a caller put there.
    route = scope.get("route")
    known = scope["method"] in (getattr(route, "methods", None) or ())
    name = f"{scope['method']} {route.path}" if route and known else "other"
    services.metrics.requests.labels(name, status).observe(seconds)
    fields = {
        "request_id": request_id,
        "route": name,
        "status": status,
        "ms": round(seconds * 1e3, 2),
    }
    for note in ("auction_id", "key_id", "refusal"):
        if note in scope:
            fields[note] = scope[note]
    if "refusal" in scope:
        services.metrics.refusals.labels(scope["refusal"]).inc()
    if log.isEnabledFor(logging.INFO):
        logs.write("info", "request", fields)
