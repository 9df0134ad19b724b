"""Adding versions. Writers take turns, so that revisions are in the order of commits."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from sqlalchemy import Connection

from app.campaigns.contents import AdContent, Content, Version, version_of
from app.campaigns.queries import last_revision
from app.campaigns.tables import latest, versions
from app.log.leaves import version_leaf
from app.log.queue import enqueue
from app.storage import bulk
from app.storage.database import insert_new

_ADVISORY_LOCK = int.from_bytes(b"versions")
_MANY = 2000
_OR_RENEW = (
    "ON CONFLICT (kind, id) DO UPDATE SET revision = excluded.revision, status = excluded.status"
)


class Draft(NamedTuple):
    """A version with all that is stored beside it, so that little is left to do under the lock."""

    version: Version
    listed: tuple[str, str | None, str]  # advertiser, campaign and status
    leaf: str

    @classmethod
    def of(cls, content: Content, created_at: int, key_id: str | None = None) -> Self:
        campaign = content.campaign if isinstance(content, AdContent) else None
        version = version_of(content, created_at, key_id)
        return cls(version, (content.advertiser, campaign, content.status), version_leaf(*version))


def take_turn(connection: Connection) -> None:
    """Keep other writers of versions out until this transaction ends."""
    if connection.dialect.name == "postgresql":  # on SQLite, the transaction itself does
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")


def append(connection: Connection, drafts: Sequence[Draft]) -> None:
    """Store one new version for each of some ids. Call `take_turn` before reading the old ones."""
    last = last_revision(connection)
    rows = [(revision, *draft.version) for revision, draft in enumerate(drafts, last + 1)]
    if insert_new(connection, versions, rows) != len(rows):
        raise RuntimeError("A version's number is taken, though writers take turns.")
    listed = [
        (draft.version.kind, draft.version.id, revision, *draft.listed)
        for revision, draft in enumerate(drafts, last + 1)
    ]
    bulk.insert(connection, latest, listed, _OR_RENEW)
    enqueue(connection, [draft.leaf for draft in drafts])
    if len(drafts) >= _MANY and connection.dialect.name == "postgresql":
        # Until it next looked by itself, it would scan all ads to find a few.
        connection.exec_driver_sql(f"ANALYZE (SKIP_LOCKED) {versions.name}, {latest.name}")
