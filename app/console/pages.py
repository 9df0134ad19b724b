"""Renders the console's pages, with templates that escape everything and no script allowed."""

import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from importlib.resources import files
from typing import Any, TypeVar
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from app.access.roles import Role
from app.console import forms
from app.core import clock
from app.core.errors import ClearslotError, InvalidError, UnauthorizedError
from app.core.money import UNITS, amount, from_nanos
from app.explain.explanation import AMOUNT

Item = TypeVar("Item")

SESSION_COOKIE = "clearslot_session"
AUCTIONS = "/console/auctions"
CAMPAIGNS = "/console/campaigns"
STYLESHEET = files("app.console").joinpath("static/console.css").read_bytes()

# The titles of the pages that have a form in searches.html, by the end of their paths.
_SEARCH_PAGES = {
    "auctions": "Auctions",
    "campaigns": "Campaigns",
    "spend": "Spend",
    "floors": "Floors",
    "landscape": "Other values",
}
# In a name, a bidirectional control would reverse the amount after it: 0.01 would read 10.0.
_BIDI_CONTROL = re.compile("[\u202a-\u202e\u2066-\u2069]")
_BIDI_CONTROL_OR_MARKUP = re.compile(f"<textarea[^<]*|<[^>]*>|({_BIDI_CONTROL.pattern})")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src data:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
}

_SHORT_AND_FULL = Markup(
    '<span class="short" title="{full}">{short}</span><span class="full">{full}</span>'
)


def render(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    """Render a template, adding the context and the security headers that every page has."""

    def link(**changes: object) -> str:
        """Build this page's query string with some parameters changed. None removes one."""
        query = {**request.query_params, **changes}
        return "?" + urlencode({name: text for name, text in query.items() if text is not None})

    html = _templates.get_template(template).render(
        path=request.scope["path"],
        query=request.query_params,
        link=link,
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
    elif isinstance(error, InvalidError) and page in _SEARCH_PAGES:
        # The search form stays, with what was typed into it.
        context = {"page": page, "title": _SEARCH_PAGES[page], "problem": problem}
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


def short(value: float | str) -> str:
    """Round an amount to two decimal places, or to two significant digits if it is smaller."""
    exact = _exact(value)
    places = max(2, 1 - exact.adjusted()) if exact else 2
    whole, _, part = f"{exact:,.{places}f}".partition(".")
    return f"{whole}.{part.rstrip('0').ljust(2, '0')}"


def figure(value: float | str) -> Markup:
    """Mark up an amount both rounded and in full. The Full figures switch shows one of them."""
    shown, exact = short(value), _exact(value)
    if Decimal(shown.replace(",", "")) == exact:
        return escape(shown)
    return _SHORT_AND_FULL.format(short=shown, full=f"{exact:,f}")


def sentence(text: str) -> Markup:
    """Mark up the amounts in an explanation, unless rounding would make two of them equal."""
    pieces = AMOUNT.split(text)
    amounts = set(pieces[1::2])
    if len(set(map(short, amounts))) < len(amounts):
        return escape(text)
    return Markup().join(figure(piece) if n % 2 else piece for n, piece in enumerate(pieces))


def _timestamp(time: int | str) -> str:
    text = time if isinstance(time, str) else clock.to_text(time)
    return text[:19].replace("T", " ")


def _exact(value: float | str) -> Decimal:
    return Decimal(value if isinstance(value, str) else amount(value))


_templates = Environment(
    loader=PackageLoader("app.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "figure": figure,
    "short": short,
    "sentence": sentence,
    "as_input": forms.format_value,
    "thousands": "{:,}".format,
    "with_noun": lambda count, noun: f"{count:,} {noun}{'' if count == 1 else 's'}",
    "percent": "{:.1%}".format,
    "from_nanos": from_nanos,
    "unit": UNITS.__getitem__,
    "timestamp": _timestamp,
}
