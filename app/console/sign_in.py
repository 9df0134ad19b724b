"""Signing in to the console with an audit key."""

from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response

from app.access import sessions
from app.access.guard import Guard, admit_key, refuse_other_sites
from app.access.keys import hash_of
from app.access.roles import Role
from app.console.pages import HOME, redirect, render
from app.core.errors import ForbiddenError, MalformedError, UnauthorizedError
from app.web.messages import read_body
from app.web.worker import worker_of

router = APIRouter(prefix="/console")

_COOKIE = "clearslot_session"
_SIGN_IN_BYTES = 8192  # anyone may post this form, so it gets little room
_MOST_FIELDS = 2000


async def require_auditor(request: Request) -> None:
    guard = worker_of(request).part(Guard)
    keys = await guard.keys()
    if not keys or _COOKIE not in request.cookies:
        await guard.admit(request, [Role.AUDIT])
        return
    refuse_other_sites(request)
    admit_key(request, sessions.signer(request.cookies[_COOKIE], keys.values()), [Role.AUDIT])


async def read_form(request: Request, limit: int | None = None) -> dict[str, str]:
    body = (await read_body(request, limit)).decode(errors="replace")
    try:
        return dict(parse_qsl(body, keep_blank_values=True, max_num_fields=_MOST_FIELDS))
    except ValueError:
        raise MalformedError("The form has too many fields.") from None


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    refuse_other_sites(request)
    form = await read_form(request, _SIGN_IN_BYTES)
    back = form.get("back", "")
    if not back.startswith(HOME):  # never a redirect to somewhere of the sender's choosing
        back = HOME
    key = (await worker_of(request).part(Guard).keys()).get(hash_of(form.get("key", "").strip()))
    try:
        token = sessions.issue(admit_key(request, key, [Role.AUDIT]))
    except (UnauthorizedError, ForbiddenError) as error:
        request.scope["refusal"] = error.reason
        return render(request, "sign_in.html", error.status, back=back, error=str(error))
    response = redirect(back)
    response.set_cookie(
        _COOKIE,
        token,
        max_age=sessions.SESSION_SECONDS,
        path="/console",
        secure=request.scope["scheme"] == "https",
        httponly=True,
        samesite="lax",
    )
    return response


@router.post("/sign-out")
async def sign_out(request: Request) -> Response:
    refuse_other_sites(request)
    response = redirect(HOME)
    response.delete_cookie(_COOKIE, path="/console")
    return response
