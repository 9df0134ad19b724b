"""Turns whatever a route raises into a problem document or, in the console, a page."""

from http import HTTPMethod

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from app.console.pages import error_page
from app.core.errors import (
    ClearslotError,
    InvalidError,
    NotFoundError,
    UnexpectedError,
    WrongMethodError,
)
from app.web.bodies import problem_response
from clearslot.wire.problems import Fault


def add_error_handlers(app: FastAPI) -> None:
    """Answer every exception. Starlette then re-raises an unexpected one, which gets logged."""
    for kind in (ClearslotError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _handle_error)


async def _handle_error(request: Request, cause: Exception) -> Response:
    error = _translate(request, cause)
    request.scope["refusal"] = error.reason
    if request.scope["path"].startswith("/console"):
        return error_page(request, error)
    return problem_response(error)


def _translate(request: Request, cause: Exception) -> ClearslotError:
    if isinstance(cause, ClearslotError):
        return cause
    if isinstance(cause, RequestValidationError):
        return InvalidError.of([Fault(f"/{e['loc'][-1]}", f"{e['msg']}.") for e in cause.errors()])
    if not isinstance(cause, HTTPException):
        return UnexpectedError()
    if cause.status_code == WrongMethodError.status:
        return WrongMethodError(_allowed_methods(request))
    return NotFoundError("There is no such route. /docs lists them.")


def _allowed_methods(request: Request) -> list[str]:
    """List the methods of all routes with this path. Starlette would name only the first's."""

    def is_routed(method: str) -> bool:
        probe = {"type": "http", "method": method, "path": request.scope["path"], "headers": []}
        return any(route.matches(dict(probe))[0] is Match.FULL for route in request.app.routes)

    allowed = {method.value for method in HTTPMethod if is_routed(method.value)}
    if request.method in allowed:  # static files match every method, but serve only GET
        allowed = {"GET"}
    return sorted(allowed | {"HEAD"} if "GET" in allowed else allowed)
