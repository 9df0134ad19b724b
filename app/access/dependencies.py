"""The roles that routes require, as FastAPI dependencies."""

from fastapi import Depends, Request, Response
from fastapi.security import HTTPBearer

from app.access.guard import Guard
from app.access.roles import Role
from app.web.feature import Handler
from app.web.parameters import refuse_stray_query
from app.web.worker import worker_of


class _AnyRole(HTTPBearer):
    """An `HTTPBearer`, so that the docs page offers its Authorize button."""

    def __init__(self, *roles: Role) -> None:
        super().__init__(
            scheme_name="APIKey",
            description="From `clearslot keys create`. None is needed until the first is made.",
        )
        self._roles = roles

    async def __call__(self, request: Request) -> None:  # type: ignore[override]
        await worker_of(request).part(Guard).admit(request, self._roles)


def express(handler: Handler, role: Role) -> Handler:
    """A route's handler with the checks that its dependencies would make, for the gate to call."""

    async def checked(request: Request) -> Response:
        await worker_of(request).part(Guard).admit(request, [role])
        await refuse_stray_query(request)
        return await handler(request)

    return checked


SERVE = Depends(_AnyRole(Role.SERVE))
AUDIT = Depends(_AnyRole(Role.AUDIT))
SERVE_OR_AUDIT = Depends(_AnyRole(Role.SERVE, Role.AUDIT))
MANAGE = Depends(_AnyRole(Role.MANAGE))
MANAGE_OR_AUDIT = Depends(_AnyRole(Role.MANAGE, Role.AUDIT))
ANY_ROLE = Depends(_AnyRole(*Role))
