"""Decides who may call a route: key holders or, until there is a first key, this machine."""

import asyncio
import math
from collections.abc import Collection, Mapping
from functools import lru_cache, partial
from ipaddress import ip_address
from time import monotonic

from fastapi import Depends, Request, Response
from fastapi.security import HTTPBearer

from app.access.keys import KEY_CACHE_SECONDS, Key, all_keys, hash_key
from app.access.roles import Role
from app.core.errors import ForbiddenError, UnauthorizedError
from app.web.bodies import HEADERS
from app.web.parameters import refuse_stray_query
from app.web.worker import Handler, Worker, worker_of


class Authorizer:
    """Checks requests against a worker's copy of the keys, cached for `KEY_CACHE_SECONDS`."""

    def __init__(self, worker: Worker) -> None:
        executor = worker.new_executor("keys", threads=2, capacity=worker.settings.max_in_flight)
        self._load = partial(worker.read, all_keys, executor)
        self._allow_open = worker.settings.allow_open
        self._keys: dict[str, Key] = {}
        self._read_at = -math.inf
        self._refreshing: asyncio.Task[None] | None = None

    async def keys(self) -> Mapping[str, Key]:
        """Every key ever made, by hash, as read at most `KEY_CACHE_SECONDS` before this call."""
        asked_at = monotonic()
        while True:
            age = asked_at - self._read_at
            # The refresh starts early, so that under steady traffic no request waits for it.
            if age > KEY_CACHE_SECONDS / 2 and self._refreshing is None:
                self._refreshing = asyncio.create_task(self._refresh())
                # This reads the error, or asyncio would log it if no request awaited the task.
                self._refreshing.add_done_callback(
                    lambda task: task.cancelled() or task.exception()
                )
            if age <= KEY_CACHE_SECONDS or self._refreshing is None:
                return self._keys
            await asyncio.shield(self._refreshing)

    async def _refresh(self) -> None:
        started = monotonic()
        try:
            self._keys = {key.key_hash: key for key in await self._load()}
            self._read_at = started
        finally:
            self._refreshing = None

    async def admit(self, request: Request, roles: Collection[Role]) -> None:
        """Lets in a request whose bearer key has any of `roles`."""
        is_fresh = monotonic() - self._read_at < KEY_CACHE_SECONDS / 2
        keys = self._keys if is_fresh else await self.keys()
        if not keys:
            refuse_other_sites(request)
            self._require_this_machine(request)
            return
        admit_key(request, _bearer_key(request, keys), roles)

    async def admit_server_or_page(self, request: Request) -> bool:
        """Lets in `serve` and `track`. Returns True for a web page, which is trusted less."""
        if not (keys := await self.keys()):
            self._require_this_machine(request)
            return _is_from_other_site(request)
        key = admit_key(request, _bearer_key(request, keys), [Role.SERVE, Role.TRACK])
        return Role.SERVE not in key.roles

    async def admit_anyone(self, request: Request) -> None:
        """Lets in a page of any site. Until there is a first key, it must be on this machine."""
        if not (self._keys or await self.keys()):  # no key is ever deleted
            self._require_this_machine(request)

    def _require_this_machine(self, request: Request) -> None:
        client = request.scope.get("client")
        # The Host header too, or another site could point its own name at this machine.
        host = request.headers.get("host", "localhost")
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if not (self._allow_open or (client and is_loopback(client[0]) and is_loopback(name))):
            raise ForbiddenError(
                "Until it has an API key, the service answers only on localhost. "
                "Make one with `clearslot keys create`."
            )


def _bearer_key(request: Request, keys: Mapping[str, Key]) -> Key | None:
    header = request.scope[HEADERS].get(b"authorization", b"").decode("latin-1")
    scheme, _, secret = header.partition(" ")
    if scheme.lower() != "bearer":
        raise UnauthorizedError("Send an API key, as `Authorization: Bearer KEY`.")
    return keys.get(hash_key(secret.strip()))


def admit_key(request: Request, key: Key | None, roles: Collection[Role]) -> Key:
    """Returns the key if it is valid and has any of `roles`, and refuses the request if not."""
    if key is None or key.revoked_at is not None:
        raise UnauthorizedError("This API key is unknown or revoked.")
    request.scope["key_id"] = key.id
    if key.roles.isdisjoint(roles):
        raise ForbiddenError(f"This API key does not have the {' or '.join(roles)} role.")
    return key


def refuse_other_sites(request: Request) -> None:
    """Refuses what another site's page makes a browser send, other than following a link."""
    if _is_from_other_site(request):
        raise ForbiddenError("Pages of other sites may not call this service.")


def _is_from_other_site(request: Request) -> bool:
    headers = request.headers
    if site := headers.get("sec-fetch-site"):
        follows_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        return site not in ("same-origin", "none") and not follows_link
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class _AnyRole(HTTPBearer):
    """A dependency that requires any of some roles.

    It is an `HTTPBearer`, so that the docs page offers its Authorize button.
    """

    def __init__(self, *roles: Role) -> None:
        super().__init__(
            scheme_name="APIKey",
            description="From `clearslot keys create`. None is needed until the first is made.",
        )
        self._roles = roles

    async def __call__(self, request: Request) -> None:  # type: ignore[override]
        await worker_of(request).component(Authorizer).admit(request, self._roles)


def direct_route(handler: Handler, role: Role) -> Handler:
    """Wraps a handler in its dependencies' checks, for the middleware to call without FastAPI."""

    async def checked(request: Request) -> Response:
        await worker_of(request).component(Authorizer).admit(request, [role])
        if request.scope["query_string"]:
            await refuse_stray_query(request)
        return await handler(request)

    return checked


SERVE = Depends(_AnyRole(Role.SERVE))
AUDIT = Depends(_AnyRole(Role.AUDIT))
SERVE_OR_AUDIT = Depends(_AnyRole(Role.SERVE, Role.AUDIT))
MANAGE = Depends(_AnyRole(Role.MANAGE))
MANAGE_OR_AUDIT = Depends(_AnyRole(Role.MANAGE, Role.AUDIT))
FINANCE = Depends(_AnyRole(Role.FINANCE))
FINANCE_OR_AUDIT = Depends(_AnyRole(Role.FINANCE, Role.AUDIT))
SERVE_OR_TRACK = Depends(_AnyRole(Role.SERVE, Role.TRACK))
ANY_BUT_TRACK = Depends(_AnyRole(*(role for role in Role if role != Role.TRACK)))
