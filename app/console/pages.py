"""Rendering: templates that escape everything, behind headers that allow no script."""

from importlib.resources import files
from typing import Any

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from app.core.errors import ClearslotError, InvalidError, UnauthorizedError
from app.core.money import UNITS, amount, from_nanos

HOME = "/console/auctions"
STYLESHEET = files("app.console").joinpath("static/console.css").read_bytes()

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src data:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
}

_templates = Environment(
    loader=PackageLoader("app.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "amount": amount,
    "cents": "{:,.2f}".format,
    "thousands": "{:,}".format,
    "from_nanos": from_nanos,
    "unit": UNITS.__getitem__,
    "moment": lambda text: text[:19].replace("T", " "),
}


def render(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    signed_in = "key_id" in request.scope
    html = _templates.get_template(template).render(request=request, signed_in=signed_in, **context)
    return HTMLResponse(html, status, _HEADERS)


def error_page(request: Request, error: ClearslotError) -> Response:
    if isinstance(error, UnauthorizedError):
        # The sign-in form takes the place of the page asked for, and leads back to it.
        query = request.scope["query_string"].decode("latin-1")
        back = request.scope["raw_path"].decode("latin-1") + (f"?{query}" if query else "")
        response = render(request, "sign_in.html", error.status, back=back, error=None)
    elif isinstance(error, InvalidError) and request.scope["path"] == HOME:
        # The search form stays, with what was typed into it.
        response = render(request, "bad_search.html", error.status, problem=error.problem())
    else:
        response = render(request, "error.html", error.status, problem=error.problem())
    response.headers.update(error.headers)
    return response


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303)
