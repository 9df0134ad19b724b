"""Rendering: templates that escape everything, behind headers that allow no script."""

import re
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from app.console import figures, notation
from app.console.viewers import COOKIE, roles_of
from app.core import clock
from app.core.errors import ClearslotError, InvalidError, UnauthorizedError
from app.core.money import UNITS, from_nanos

AUCTIONS = "/console/auctions"
CAMPAIGNS = "/console/campaigns"
STYLESHEET = files("app.console").joinpath("static/console.css").read_bytes()

# The titles of the pages that have a form in searches.html, by the end of their paths.
_SEARCHES = {
    "auctions": "Auctions",
    "campaigns": "Campaigns",
    "spend": "Spend",
    "floors": "Floors",
    "landscape": "Other values",
}
# In a name, one of these would turn the amount after it round, so that 0.01 read 10.0.
_TURN = re.compile("[\u202a-\u202e\u2066-\u2069]")
_TURN_OR_MARKUP = re.compile(f"<textarea[^<]*|<[^>]*>|({_TURN.pattern})")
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
    "figure": figures.figure,
    "short": figures.short,
    "sentence": figures.sentence,
    "typed": notation.write,
    "thousands": "{:,}".format,
    "counted": lambda count, noun: f"{count:,} {noun}{'' if count == 1 else 's'}",
    "percent": "{:.1%}".format,
    "from_nanos": from_nanos,
    "unit": UNITS.__getitem__,
    "moment": lambda at: (at if isinstance(at, str) else clock.to_text(at))[:19].replace("T", " "),
}


def render(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    def link(**changes: object) -> str:
        """This page's query, with changes. None takes a parameter out."""
        query = {**request.query_params, **changes}
        return "?" + urlencode({name: text for name, text in query.items() if text is not None})

    html = _templates.get_template(template).render(
        path=request.scope["path"],
        query=request.query_params,
        link=link,
        signed_in="key_id" in request.scope and COOKIE in request.cookies,
        roles=roles_of(request),
        **context,
    )
    if _TURN.search(html):  # spelt out in text, and left alone in what a form will send back
        html = _TURN_OR_MARKUP.sub(lambda m: f"[U+{ord(m[1]):X}]" if m[1] else m[0], html)
    # A fault's message may quote what no encoding has, such as half a surrogate pair.
    return HTMLResponse(html.encode(errors="replace"), status, _HEADERS)


def error_page(request: Request, error: ClearslotError) -> Response:
    page, problem = request.scope["path"].rpartition("/")[2], error.problem()
    if isinstance(error, UnauthorizedError):
        # The sign-in form takes the place of the page asked for, and leads back to it.
        query = request.scope["query_string"].decode("latin-1")
        back = request.scope["raw_path"].decode("latin-1") + (f"?{query}" if query else "")
        back = back.removesuffix("/status") if request.method == "POST" else back  # only a button
        response = render(request, "sign_in.html", error.status, back=back, error=None)
    elif isinstance(error, InvalidError) and page in _SEARCHES:
        # The search form stays, with what was typed into it.
        context = {"page": page, "title": _SEARCHES[page], "problem": problem}
        response = render(request, "bad_search.html", error.status, **context)
    else:
        response = render(request, "error.html", error.status, problem=problem)
    response.headers.update(error.headers)
    return response


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303)
