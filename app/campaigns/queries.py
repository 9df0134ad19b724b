"""Reading versions: the current ones, exact ones, and what has changed."""

from collections.abc import Iterable, Iterator

from sqlalchemy import ARRAY, Connection, Text, any_, bindparam, func, select

from app.campaigns.contents import Kind, Version
from app.campaigns.tables import latest, versions
from app.core.errors import NotFoundError
from app.core.names import is_id
from app.core.reading import quote

_AT_ONCE = 2000  # ids in one statement

ALL = select(*(versions.c[name] for name in Version._fields))
CURRENT = ALL.join_from(latest, versions, latest.c.revision == versions.c.revision)

_OF_KIND = CURRENT.where(latest.c.kind == bindparam("kind"))
_CURRENT_BY_ID = {  # psycopg is slow with many parameters
    "postgresql": _OF_KIND.where(latest.c.id == any_(bindparam("ids", type_=ARRAY(Text)))),
    "sqlite": _OF_KIND.where(latest.c.id.in_(bindparam("ids", expanding=True))),
}
_EXACT_BY_ID = ALL.where(
    versions.c.kind == bindparam("kind"),
    versions.c.version == bindparam("version"),
    versions.c.id.in_(bindparam("ids", expanding=True)),
)
_LAST_REVISION = select(func.max(versions.c.revision))


def current(connection: Connection, kind: Kind, ids: Iterable[str]) -> dict[str, Version]:
    """The newest version of each id that exists."""
    query = _CURRENT_BY_ID[connection.dialect.name]
    return {
        row[1]: Version(*row)
        for chunk in _chunks(ids)
        for row in connection.execute(query, {"kind": kind, "ids": chunk}).all()
    }


def fetch(connection: Connection, kind: Kind, name: str) -> Version:
    if found := current(connection, kind, [name]):
        return found[name]
    raise not_found(kind, name)


def not_found(kind: Kind, name: str) -> NotFoundError:
    return NotFoundError(f"No {kind} has the id {quote(name)}.")


def exact(
    connection: Connection, kind: Kind, pairs: Iterable[tuple[str, int]]
) -> dict[tuple[str, int], Version]:
    """Those of the (id, version) pairs that exist."""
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
    return connection.scalar(_LAST_REVISION) or 0


def changed(connection: Connection, kind: Kind, after: int, through: int) -> set[str]:
    """The ids with a version between two revisions."""
    # As one text, since a driver gives up the GIL for each row and has to wait for it again.
    query = select(func.aggregate_strings(versions.c.id, " ")).where(
        versions.c.revision > after, versions.c.revision <= through, versions.c.kind == kind
    )
    return set((connection.scalar(query) or "").split())


def _chunks(ids: Iterable[str]) -> Iterator[list[str]]:
    possible = sorted(filter(is_id, set(ids)))  # PostgreSQL would refuse some other texts
    for start in range(0, len(possible), _AT_ONCE):
        yield possible[start : start + _AT_ONCE]
