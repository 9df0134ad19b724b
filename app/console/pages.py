"""Renders the console's pages, with templates that escape everything and no script allowed."""

import math
import re
from collections.abc import Collection, Sequence
from importlib.resources import files
from typing import Any, TypeVar
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from app.access.roles import Role
from app.console.formats import FILTERS
from app.console.periods import PERIOD_PARAMETERS, PERIODS, zone_of
from app.core.errors import ClearslotError, InvalidError, UnauthorizedError
from app.core.text import is_id

Item = TypeVar("Item")

SESSION_COOKIE = "clearslot_session"
HOME = "/console"
STYLESHEET = files("app.console").joinpath("static/console.css").read_bytes()

# The titles of the pages that have a form in searches.html, by the end of their paths.
_SEARCH_PAGES = {
    "auctions": "Auctions",
    "campaigns": "Campaigns",
    "ads": "Ads",
    "spend": "Reports",
    "floors": "Best floor",
}
_KEPT_PARAMETERS = *PERIOD_PARAMETERS, "time_zone", "currency"  # from one page to the next
# In a name, a bidirectional control would reverse the amount after it: 0.01 would read 10.0.
_BIDI_CONTROL = re.compile("[\u202a-\u202e\u2066-\u2069]")
_BIDI_CONTROL_OR_MARKUP = re.compile(f"<textarea[^<]*|<[^>]*>|({_BIDI_CONTROL.pattern})")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src data:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
}


def render(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    """Render a template, adding the context and the security headers that every page has."""

    def link(**changes: object) -> str:
        """Build this page's query string with some parameters changed. None removes one."""
        return "?" + _query_string({**request.query_params, **changes})

    def url(page: str, **parameters: object) -> str:
        """Build the address of another page, for the same period as this one."""
        kept = {name: request.query_params.get(name) or None for name in _KEPT_PARAMETERS}
        return f"{HOME}{page}?{_query_string(kept | parameters)}".removesuffix("?")

    html = _templates.get_template(template).render(
        path=request.scope["path"],
        query=request.query_params,
        link=link,
        url=url,
        zone=zone_of(request),
        signed_in="key_id" in request.scope and SESSION_COOKIE in request.cookies,
        roles=roles_of(request),
        **context,
    )
    if _BIDI_CONTROL.search(html):  # show it as a code in text, but leave form values as they are
        html = _BIDI_CONTROL_OR_MARKUP.sub(lambda m: f"[U+{ord(m[1]):X}]" if m[1] else m[0], html)
    # A fault's message may quote what no encoding has, such as half a surrogate pair.
    return HTMLResponse(html.encode(errors="replace"), status, _HEADERS)


def error_page(request: Request, error: ClearslotError) -> Response:
    """Render an error as the sign-in form, a search form with a message, or a plain page."""
    page, problem = request.scope["path"].rpartition("/")[2], error.problem()
    if isinstance(error, UnauthorizedError):
        # The sign-in form takes the place of the page asked for, and leads back to it.
        query = request.scope["query_string"].decode("latin-1")
        back = request.scope["raw_path"].decode("latin-1") + (f"?{query}" if query else "")
        back = back.removesuffix("/status") if request.method == "POST" else back  # only a button
        response = render(request, "sign_in.html", error.status, back=back, error=None)
    elif isinstance(error, InvalidError) and request.method == "GET":
        # The period and the search form stay, with what was typed into them.
        context = {"page": page, "title": _SEARCH_PAGES.get(page), "problem": problem}
        response = render(request, "bad_search.html", error.status, **context)
    else:
        response = render(request, "error.html", error.status, problem=problem)
    response.headers.update(error.headers)
    return response


def paginate(items: Sequence[Item], page: int, size: int) -> tuple[Sequence[Item], int, int]:
    """Return one page of items, its number and the number of pages. Past the end is the last."""
    pages = max(1, math.ceil(len(items) / size))
    page = min(page, pages)
    return items[(page - 1) * size : page * size], page, pages


def roles_of(request: Request) -> Collection[Role]:
    """Return the roles that `auth.authorize` found for this request."""
    roles: Collection[Role] = request.scope.get("roles", ())
    return roles


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303)


def _query_string(parameters: dict[str, Any]) -> str:
    return urlencode({name: text for name, text in parameters.items() if text is not None})


_templates = Environment(
    loader=PackageLoader("app.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= FILTERS
_templates.tests["id"] = is_id
_templates.globals |= {"PERIODS": PERIODS, "PERIOD_PARAMETERS": PERIOD_PARAMETERS}
