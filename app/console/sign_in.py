"""Signing in to the console, and finding the first page that a key may see."""

from collections.abc import Collection
from contextlib import suppress

from fastapi import APIRouter, Request, Response

from app.access import keys
from app.access.authorization import Authorizer, admit_key, refuse_other_sites
from app.access.keys import hash_of
from app.access.roles import Role
from app.console.forms import read_form
from app.console.pages import AUCTIONS, CAMPAIGNS, redirect, render
from app.console.viewers import CONSOLE_ROLES, COOKIE, admit, roles_of
from app.core.errors import ForbiddenError, UnauthorizedError
from app.web.worker import worker_of

router = APIRouter()

_SIGN_IN_BYTES = 8192  # anyone may post this form, so it gets little room


@router.get("/")
async def root() -> Response:
    return redirect("/console")  # where the cookie is sent


@router.get("/console")
async def home(request: Request) -> Response:
    with suppress(UnauthorizedError, ForbiddenError):  # the first page will say so
        await admit(request, CONSOLE_ROLES)
    return redirect(_first_page(roles_of(request)))


@router.post("/console/sign-in")
async def sign_in(request: Request) -> Response:
    refuse_other_sites(request)
    form = await read_form(request, _SIGN_IN_BYTES)
    back = form.get("back", "")
    found = (await worker_of(request).component(Authorizer).keys()).get(
        hash_of(form.get("key", "").strip())
    )
    try:
        key = admit_key(request, found, CONSOLE_ROLES)
    except (UnauthorizedError, ForbiddenError) as error:
        request.scope["refusal"] = error.reason
        return render(request, "sign_in.html", error.status, back=back, error=str(error))
    # Never a redirect to somewhere of the sender's choosing.
    asked = back.startswith("/console/") and back != AUCTIONS
    response = redirect(back if asked else _first_page(key.roles))
    response.set_cookie(
        COOKIE,
        keys.issue_session_token(key),
        max_age=keys.SESSION_SECONDS,
        path="/console",
        secure=request.scope["scheme"] == "https",
        httponly=True,
        samesite="lax",
    )
    return response


@router.post("/console/sign-out")
async def sign_out(request: Request) -> Response:
    refuse_other_sites(request)
    response = redirect(AUCTIONS)
    response.delete_cookie(COOKIE, path="/console")
    return response


def _first_page(roles: Collection[str]) -> str:
    return CAMPAIGNS if Role.MANAGE in roles and Role.AUDIT not in roles else AUCTIONS
