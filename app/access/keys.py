"""API keys as they are stored, and the console sessions that they sign."""

import hashlib
import hmac
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import BigInteger, Column, Connection, Table, Text, func, insert, select, update

from app.access.roles import Role
from app.core import clock
from app.core.errors import NotFoundError
from app.storage.tables import metadata

# Revoked keys stay, so that revoking them all does not reopen the service.
api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    Column("key_hash", Text, nullable=False),
    Column("roles", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("created_at", BigInteger, nullable=False),
    Column("revoked_at", BigInteger),
)


# How long a worker may cache the keys, and so how long a new or revoked key takes to apply.
KEY_CACHE_SECONDS = 0.5

SESSION_SECONDS = 12 * 3600


class Key(NamedTuple):
    """A row of `api_keys`."""

    id: str
    key_hash: str
    roles: frozenset[str]
    name: str
    created_at: int
    revoked_at: int | None


def hash_key(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create_key(connection: Connection, roles: Iterable[Role], name: str) -> tuple[str, str]:
    """Store the hash of a new key. Return its id and its secret, which is not stored."""
    key_id = secrets.token_hex(4)
    secret = f"csk_{key_id}_{secrets.token_hex(32)}"
    connection.execute(
        insert(api_keys).values(
            id=key_id,
            key_hash=hash_key(secret),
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
    """Revoke the key that has this id, or this secret."""
    named = (api_keys.c.id == id_or_key) | (api_keys.c.key_hash == hash_key(id_or_key))
    revoked_at = func.coalesce(api_keys.c.revoked_at, clock.now())
    if not connection.execute(update(api_keys).where(named).values(revoked_at=revoked_at)).rowcount:
        raise NotFoundError("There is no such key. `clearslot keys list` shows their ids.")


def issue_session_token(key: Key) -> str:
    """Make the value of a console session's cookie: an expiry time, signed with the key."""
    return _session_token(key, str(clock.now() + SESSION_SECONDS * clock.SECOND))


def key_of_session(token: str, keys: Iterable[Key]) -> Key | None:
    """Find the key that signed a session token. None if the token is invalid or has expired."""
    key_id, _, rest = token.partition(".")
    expiry = rest.partition(".")[0]
    for key in keys:
        if (
            key.id == key_id
            and token.isascii()
            and hmac.compare_digest(token, _session_token(key, expiry))
        ):
            return key if clock.now() < int(expiry) else None
    return None


def _session_token(key: Key, expiry: str) -> str:
    claim = f"{key.id}.{expiry}"
    return f"{claim}.{hmac.new(key.key_hash.encode(), claim.encode(), 'sha256').hexdigest()}"
