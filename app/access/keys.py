"""API keys in the database. A key is 256 random bits, so a plain hash keeps it safe."""

import hashlib
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection, func, insert, select, update

from app.access.roles import Role
from app.access.tables import api_keys
from app.core import clock
from app.core.errors import NotFoundError

# No worker acts on a list of keys older than this, so a change holds everywhere once it has passed.
LEASE_SECONDS = 0.5


class Key(NamedTuple):
    id: str
    key_hash: str
    roles: frozenset[str]
    name: str
    created_at: int
    revoked_at: int | None


def hash_of(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create_key(connection: Connection, roles: Iterable[Role], name: str) -> tuple[str, str]:
    """The new key's id, and the key itself, which is not stored."""
    key_id = secrets.token_hex(4)
    secret = f"csk_{key_id}_{secrets.token_hex(32)}"
    connection.execute(
        insert(api_keys).values(
            id=key_id,
            key_hash=hash_of(secret),
            roles=",".join(sorted(set(roles))),
            name=name,
            created_at=clock.now(),
        )
    )
    return key_id, secret


def all_keys(connection: Connection) -> list[Key]:
    rows = connection.execute(select(api_keys).order_by(api_keys.c.created_at))
    return [Key(*row)._replace(roles=frozenset(row.roles.split(","))) for row in rows]


def revoke_key(connection: Connection, id_or_key: str) -> None:
    named = (api_keys.c.id == id_or_key) | (api_keys.c.key_hash == hash_of(id_or_key))
    revoked_at = func.coalesce(api_keys.c.revoked_at, clock.now())
    if not connection.execute(update(api_keys).where(named).values(revoked_at=revoked_at)).rowcount:
        raise NotFoundError("There is no such key. `clearslot keys list` shows their ids.")
