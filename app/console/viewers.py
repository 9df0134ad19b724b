"""Who is looking at a page: by a session's cookie, by a bearer key, or on the open service."""

from collections.abc import Collection
from typing import Any

from fastapi import Depends, Request

from app.access.authorization import Authorizer, admit_key, refuse_other_sites
from app.access.keys import key_of_session
from app.access.roles import Role
from app.web.worker import worker_of

COOKIE = "clearslot_session"
CONSOLE_ROLES = (Role.AUDIT, Role.MANAGE)


async def admit(request: Request, roles: Collection[Role]) -> None:
    guard = worker_of(request).component(Authorizer)
    keys = await guard.keys()
    try:
        if keys and COOKIE in request.cookies:
            refuse_other_sites(request)
            admit_key(request, key_of_session(request.cookies[COOKIE], keys.values()), roles)
        else:
            await guard.admit(request, roles)
    finally:  # a refusal's page too offers what this key may see
        held = (key.roles for key in keys.values() if key.id == request.scope.get("key_id"))
        request.scope["roles"] = next(held, ()) if keys else CONSOLE_ROLES


def roles_of(request: Request) -> Collection[Role]:
    roles: Collection[Role] = request.scope.get("roles", ())
    return roles


def _any_of(*roles: Role) -> Any:
    async def require(request: Request) -> None:
        await admit(request, roles)

    return Depends(require)


AUDITOR = _any_of(Role.AUDIT)
MANAGER = _any_of(Role.MANAGE)
EITHER = _any_of(*CONSOLE_ROLES)
