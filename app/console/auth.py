"""Console access: who may see a page, and signing in and out with an API key."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Depends, Request, Response

from app.access.authorization import Authorizer, admit_key, refuse_other_sites
from app.access.keys import SESSION_SECONDS, hash_of, issue_session_token, key_of_session
from app.access.roles import Role
from app.console.forms import read_form
from app.console.pages import AUCTIONS, CAMPAIGNS, SESSION_COOKIE, redirect, render, roles_of
from app.core.errors import ForbiddenError, UnauthorizedError
from app.web.worker import worker_of

router = APIRouter()

CONSOLE_ROLES = (Role.AUDIT, Role.MANAGE)

_SIGN_IN_BYTES = 8192  # anyone may post this form, so it gets little room


async def authorize(request: Request, roles: Collection[Role]) -> None:
    """Require one of `roles`, from the session's cookie or a bearer key, unless no key exists."""
    authorizer = worker_of(request).component(Authorizer)
    keys = await authorizer.keys()
    try:
        if keys and SESSION_COOKIE in request.cookies:
            refuse_other_sites(request)
            key = key_of_session(request.cookies[SESSION_COOKIE], keys.values())
            admit_key(request, key, roles)
        else:
            await authorizer.admit(request, roles)
    finally:  # an error page also shows the tabs that this key may open
        held = (key.roles for key in keys.values() if key.id == request.scope.get("key_id"))
        request.scope["roles"] = next(held, ()) if keys else CONSOLE_ROLES


def _require_any(*roles: Role) -> Any:
    async def require(request: Request) -> None:
        await authorize(request, roles)

    return Depends(require)


NEEDS_AUDIT = _require_any(Role.AUDIT)
NEEDS_MANAGE = _require_any(Role.MANAGE)
NEEDS_AUDIT_OR_MANAGE = _require_any(*CONSOLE_ROLES)


@router.get("/")
async def root() -> Response:
    return redirect("/console")  # the session's cookie is only sent under this path


@router.get("/console")
async def home(request: Request) -> Response:
    with suppress(UnauthorizedError, ForbiddenError):  # the next page reports it
        await authorize(request, CONSOLE_ROLES)
    return redirect(_first_page(roles_of(request)))


@router.post("/console/sign-in")
async def sign_in(request: Request) -> Response:
    refuse_other_sites(request)
    form = await read_form(request, _SIGN_IN_BYTES)
    back = form.get("back", "")
    known = await worker_of(request).component(Authorizer).keys()
    found = known.get(hash_of(form.get("key", "").strip()))
    try:
        key = admit_key(request, found, CONSOLE_ROLES)
    except (UnauthorizedError, ForbiddenError) as error:
        request.scope["refusal"] = error.reason
        return render(request, "sign_in.html", error.status, back=back, error=str(error))
    # Only redirect within the console, since anyone can set `back`.
    asked = back.startswith("/console/") and back != AUCTIONS
    response = redirect(back if asked else _first_page(key.roles))
    response.set_cookie(
        SESSION_COOKIE,
        issue_session_token(key),
        max_age=SESSION_SECONDS,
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
    response.delete_cookie(SESSION_COOKIE, path="/console")
    return response


def _first_page(roles: Collection[str]) -> str:
    return CAMPAIGNS if Role.MANAGE in roles and Role.AUDIT not in roles else AUCTIONS
