"""Reads and appends the versions of campaigns, ads and placements."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import msgspec
from more_itertools import chunked
from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from app.campaigns.models import (
    AdContent,
    Kind,
    PlacementContent,
    Version,
    VersionContent,
    version_of,
)
from app.campaigns.tables import latest, versions
from app.core.errors import InvalidError, NotFoundError
from app.core.text import is_id, quote
from app.sealed_log.leaves import version_leaf
from app.sealed_log.sealing import enqueue
from app.storage import bulk
from app.storage.database import insert_new
from app.storage.operations import lock_name, refresh_statistics

_BATCH_SIZE = 2000  # ids in one statement

ALL = select(*(versions.c[name] for name in Version._fields))
CURRENT = ALL.join_from(latest, versions, latest.c.revision == versions.c.revision)

_EXACT_BY_ID = ALL.where(
    versions.c.kind == bindparam("kind"),
    versions.c.version == bindparam("version"),
    versions.c.id.in_(bindparam("ids", expanding=True)),
)
_LAST_REVISION = select(func.max(versions.c.revision))
_REVISION_TIME = select(versions.c.created_at).where(versions.c.revision == bindparam("revision"))

_LARGE_APPEND = 2000  # versions, after which the query planner's statistics are refreshed
_UPSERT = (
    "ON CONFLICT (kind, id) DO UPDATE SET revision = excluded.revision, status = excluded.status"
)

_BAD_CURSOR = "This is not a cursor of this list. Pass the last page's next_cursor as it came."


def current(connection: Connection, kind: Kind, ids: Iterable[str]) -> dict[str, Version]:
    """Fetch the current version of each of the ids that exists."""
    query = CURRENT.where(latest.c.kind == kind)
    return {
        row[1]: Version(*row)
        for chunk in _chunks(ids)
        for row in connection.execute(query.where(bulk.is_in(connection, latest.c.id, chunk))).all()
    }


def fetch(connection: Connection, kind: Kind, name: str) -> Version:
    """Fetch the current version of one id, or raise NotFoundError."""
    if found := current(connection, kind, [name]):
        return found[name]
    raise not_found(kind, name)


def not_found(kind: Kind, name: str) -> NotFoundError:
    return NotFoundError(f"No {kind} has the id {quote(name)}.")


def exact(
    connection: Connection, kind: Kind, pairs: Iterable[tuple[str, int]]
) -> dict[tuple[str, int], Version]:
    """Fetch versions by (id, version number), leaving out those that do not exist."""
    by_version: dict[int, list[str]] = {}  # SQLite would scan the table for a list of pairs
    for name, version in pairs:
        if 0 < version < 2**63:
            by_version.setdefault(version, []).append(name)
    return {
        (row[1], version): Version(*row)
        for version, ids in by_version.items()
        for chunk in _chunks(ids)
        for row in connection.execute(
            _EXACT_BY_ID, {"kind": kind, "version": version, "ids": chunk}
        ).all()
    }


def last_revision(connection: Connection) -> int:
    """Return the newest revision. Revisions number all versions in the order of their commits."""
    return connection.scalar(_LAST_REVISION) or 0


def is_last_revision(connection: Connection, revision: int, written_at: int | None) -> bool:
    """Whether nothing has changed since a revision. Caches ask this several times a second."""
    columns = versions.c.revision, versions.c.created_at
    newest = bulk.select_json(
        connection, columns, {}, f"revision = (SELECT max(revision) FROM {versions})"
    )
    return bool(msgspec.json.decode(newest) == [[revision, written_at]] * bool(revision))


def revision_time(connection: Connection, revision: int) -> int | None:
    """When a revision was written. After a restore, one number may stand for another revision."""
    return connection.execute(_REVISION_TIME, {"revision": revision}).scalar()


def changed(connection: Connection, kind: Kind, after: int, through: int) -> set[str]:
    """Find the ids that got a new version in the revisions from `after` + 1 to `through`."""
    # The ids come as one string, because the driver releases the GIL for each row that it reads.
    query = select(func.aggregate_strings(versions.c.id, " ")).where(
        versions.c.revision > after, versions.c.revision <= through, versions.c.kind == kind
    )
    return set((connection.scalar(query) or "").split())


def current_contents(connection: Connection, kind: Kind, after: int, through: int) -> list[bytes]:
    """Fetch the contents of those revisions from `after` + 1 to `through` that are current."""
    source = (
        f"(SELECT content FROM {versions} v WHERE revision > {after:d} AND revision <= {through:d}"
        f" AND kind = '{kind}' AND revision ="
        f" (SELECT revision FROM {latest} l WHERE l.kind = v.kind AND l.id = v.id)) found"
    )
    return bulk.select_lines(connection, versions.c.content, source, {})


def _chunks(ids: Iterable[str]) -> Iterator[list[str]]:
    valid = filter(is_id, set(ids))  # PostgreSQL would refuse some other texts
    return chunked(sorted(valid), _BATCH_SIZE)


class PendingVersion(NamedTuple):
    """A version that is encoded and hashed for `append`, so that the lock is held briefly."""

    version: Version
    advertiser: str
    campaign: str | None
    status: str
    leaf: str

    @classmethod
    def of(cls, content: VersionContent, created_at: int, key_id: str | None = None) -> Self:
        version = version_of(content, created_at, key_id)
        if isinstance(content, PlacementContent):
            return cls(version, "", None, "active", version_leaf(*version))
        campaign = content.campaign if isinstance(content, AdContent) else None
        return cls(version, content.advertiser, campaign, content.status, version_leaf(*version))


def lock_versions(connection: Connection) -> None:
    """Block other writers of campaigns and ads until this transaction ends."""
    lock_name(connection, b"versions")


def append(connection: Connection, pending: Sequence[PendingVersion]) -> None:
    """Store new versions, at most one for each id, and queue them for the sealed log.

    Call `lock_versions` before reading the versions that these replace.
    """
    numbered = list(enumerate(pending, last_revision(connection) + 1))
    rows = [(revision, *new.version) for revision, new in numbered]
    if insert_new(connection, versions, rows) != len(rows):
        raise RuntimeError("A version's number is taken, though writers hold a lock.")
    latest_rows = [
        (new.version.kind, new.version.id, revision, new.advertiser, new.campaign, new.status)
        for revision, new in numbered
    ]
    bulk.insert(connection, latest, latest_rows, _UPSERT)
    enqueue(connection, [new.leaf for new in pending])
    if len(pending) >= _LARGE_APPEND:  # or the database might scan all ads to find a few
        refresh_statistics(connection, versions, latest)


class Filter(NamedTuple):
    """Which campaigns or ads to list. A field that is None matches all."""

    advertiser: str | None = None
    campaign: str | None = None
    status: str | None = None

    def conditions(self, kind: Kind) -> list[ColumnElement[bool]]:
        """Build the WHERE conditions, on the table of latest versions."""
        campaign = latest.c.campaign if kind == "ad" else latest.c.id
        pairs = zip((latest.c.advertiser, campaign, latest.c.status), self, strict=True)
        wanted = (column == value for column, value in pairs if value is not None)
        return [latest.c.kind == kind, *wanted]


class Page(NamedTuple):
    """One page of a list of versions."""

    versions: list[Version]
    next_cursor: str | None


def page(
    connection: Connection, kind: Kind, filters: Filter, limit: int, cursor: str | None
) -> Page:
    """List current versions in order of id, so that edits between pages repeat or skip nothing."""
    if cursor and not is_id(cursor):
        raise InvalidError.at("/cursor", _BAD_CURSOR)
    query = CURRENT.where(*filters.conditions(kind), latest.c.id > (cursor or ""))
    query = query.order_by(latest.c.id)
    found = [Version(*row) for row in connection.execute(query.limit(limit + 1)).all()]
    return Page(found[:limit], found[limit - 1].id if len(found) > limit else None)


class Names(NamedTuple):
    """The id of a campaign, an ad or a placement, and whose it is."""

    id: str
    advertiser: str
    campaign: str | None


def names(connection: Connection, kind: Kind, filters: Filter) -> list[Names]:
    """List all that match, in order of id, without reading their contents."""
    query = select(*latest.c[Names._fields]).where(*filters.conditions(kind))
    return [Names(*row) for row in connection.execute(query.order_by(latest.c.id)).all()]


def advertisers(connection: Connection) -> list[str]:
    """List the advertisers that have a campaign, in order."""
    query = select(latest.c.advertiser).where(latest.c.kind == "campaign").distinct()
    return sorted(connection.scalars(query).all())


def history(connection: Connection, kind: Kind, name: str, limit: int, cursor: str | None) -> Page:
    """List one page of the versions of a campaign or an ad, newest first."""
    if cursor and not re.fullmatch("[0-9]{1,18}", cursor):
        raise InvalidError.at("/cursor", _BAD_CURSOR)
    newest = fetch(connection, kind, name).version
    query = ALL.where(
        versions.c.kind == kind,
        versions.c.id == name,
        versions.c.version < int(cursor or newest + 1),
    ).order_by(versions.c.version.desc())
    found = [Version(*row) for row in connection.execute(query.limit(limit + 1)).all()]
    return Page(found[:limit], str(found[limit - 1].version) if len(found) > limit else None)
