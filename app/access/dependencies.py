"""The roles that routes require, as FastAPI dependencies."""

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from app.access.roles import Role
from app.web.services import services_of


class _AnyRole(HTTPBearer):
    """An `HTTPBearer`, so that the docs page offers its Authorize button."""

    def __init__(self, *roles: Role) -> None:
        super().__init__(
            scheme_name="APIKey",
            description="From `clearslot keys create`. None is needed until the first is made.",
        )
        self._roles = roles

    async def __call__(self, request: Request) -> None:  # type: ignore[override]
        await services_of(request).guard.admit(request, self._roles)


SERVE = Depends(_AnyRole(Role.SERVE))
AUDIT = Depends(_AnyRole(Role.AUDIT))
SERVE_OR_AUDIT = Depends(_AnyRole(Role.SERVE, Role.AUDIT))
