"""Console access: who may see a page, and signing in and out with an API key."""

from collections.abc import Collection
from typing import Any

from fastapi import APIRouter, Depends, Request, Response

from app.access.authorization import Authorizer, admit_key, refuse_other_sites
from app.access.keys import SESSION_SECONDS, hash_key, issue_session_token, key_of_session
from app.access.roles import Role
from app.console.forms import read_form
from app.console.pages import HOME, SESSION_COOKIE, redirect, render
from app.core.errors import ForbiddenError, UnauthorizedError
from app.web.worker import worker_of

router = APIRouter()

CONSOLE_ROLES = (Role.AUDIT, Role.MANAGE, Role.FINANCE)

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
        request.scope["roles"] = next(held, ()) if keys else frozenset(Role)


def _require_any(*roles: Role) -> Any:
    async def require(request: Request) -> None:
        await authorize(request, roles)

    return Depends(require)


NEEDS_AUDIT = _require_any(Role.AUDIT)
NEEDS_MANAGE = _require_any(Role.MANAGE)
NEEDS_FINANCE = _require_any(Role.FINANCE)
NEEDS_SERVE = _require_any(Role.SERVE)
NEEDS_AUDIT_OR_MANAGE = _require_any(Role.AUDIT, Role.MANAGE)
NEEDS_AUDIT_OR_FINANCE = _require_any(Role.AUDIT, Role.FINANCE)
NEEDS_CONSOLE_ROLE = _require_any(*CONSOLE_ROLES)


@router.get("/")
async def root() -> Response:
    return redirect(HOME)  # the session's cookie is only sent under this path


@router.post("/console/sign-in")
async def sign_in(request: Request) -> Response:
    refuse_other_sites(request)
    form = await read_form(request, _SIGN_IN_BYTES)
    back = form.get("back", "")
    known = await worker_of(request).component(Authorizer).keys()
    found = known.get(hash_key(form.get("key", "").strip()))
    try:
        key = admit_key(request, found, CONSOLE_ROLES)
    except (UnauthorizedError, ForbiddenError) as error:
        request.scope["refusal"] = error.reason
        return render(request, "sign_in.html", error.status, back=back, error=str(error))
    # Only redirect within the console, since anyone can set `back`.
    response = redirect(back if back.startswith((f"{HOME}/", f"{HOME}?")) else HOME)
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
    response = redirect(HOME)
    response.delete_cookie(SESSION_COOKIE, path="/console")
    return response
