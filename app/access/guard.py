"""Decides who may call: key holders or, until there is a first key, this machine's own user."""

import asyncio
import math
from collections.abc import Collection, Mapping
from functools import lru_cache, partial
from ipaddress import ip_address
from time import monotonic

from starlette.requests import Request

from app.access.keys import LEASE_SECONDS, Key, all_keys, hash_of
from app.access.roles import Role
from app.core.errors import ForbiddenError, UnauthorizedError
from app.web.worker import Worker


class Guard:
    def __init__(self, worker: Worker) -> None:
        lane = worker.new_lane("keys", threads=2, capacity=worker.settings.max_in_flight)
        self._load = partial(worker.read, all_keys, lane)
        self._allow_open = worker.settings.allow_open
        self._keys: dict[str, Key] = {}
        self._read_at = -math.inf
        self._refreshing: asyncio.Task[None] | None = None

    async def keys(self) -> Mapping[str, Key]:
        """Every key ever made, by hash, as of no more than a lease before this call."""
        asked_at = monotonic()
        while True:
            age = asked_at - self._read_at
            if age > LEASE_SECONDS / 2 and self._refreshing is None:  # early, so that none waits
                self._refreshing = asyncio.create_task(self._refresh())
                self._refreshing.add_done_callback(
                    lambda task: task.cancelled() or task.exception()
                )
            if age <= LEASE_SECONDS or self._refreshing is None:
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
        """Let in a request whose bearer key has any of `roles`."""
        keys = await self.keys()
        if not keys:
            self._admit_without_keys(request)
            return
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise UnauthorizedError("Send an API key, as `Authorization: Bearer KEY`.")
        admit_key(request, keys.get(hash_of(secret.strip())), roles)

    def _admit_without_keys(self, request: Request) -> None:
        refuse_other_sites(request)
        client = request.scope.get("client")
        # The Host header too, or another site could point its own name at this machine.
        host = request.headers.get("host", "localhost")
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if not (self._allow_open or (client and is_loopback(client[0]) and is_loopback(name))):
            raise ForbiddenError(
                "Until it has an API key, the service answers only on localhost. "
                "Make one with `clearslot keys create`."
            )


def admit_key(request: Request, key: Key | None, roles: Collection[Role]) -> Key:
    if key is None or key.revoked_at is not None:
        raise UnauthorizedError("This API key is unknown or revoked.")
    request.scope["key_id"] = key.id
    if key.roles.isdisjoint(roles):
        raise ForbiddenError(f"This API key does not have the {' or '.join(roles)} role.")
    return key


def refuse_other_sites(request: Request) -> None:
    """Refuse what another site's page makes a browser send, other than following a link."""
    headers = request.headers
    if site := headers.get("sec-fetch-site"):
        follows_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        foreign = site not in ("same-origin", "none") and not follows_link
    else:
        origin = headers.get("origin")
        foreign = origin is not None and origin.partition("://")[2] != headers.get("host")
    if foreign:
        raise ForbiddenError("Pages of other sites may not call this service.")


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
