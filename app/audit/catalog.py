"""Whether the versions that the service treats as current are the newest ones."""

from collections.abc import Iterator

from sqlalchemy import Connection, and_, exists, select

from app.audit.parts import Finding
from app.campaigns.tables import latest, versions

_WRONG = "The table latest_versions does not point at its newest version."


def against_current(connection: Connection) -> Iterator[Finding]:
    """No leaf covers that table, and it decides which bid and budget hold."""
    later = versions.alias()
    same = and_(later.c.id == versions.c.id, later.c.kind == versions.c.kind)
    is_newest = ~exists().where(same, later.c.version > versions.c.version)
    points = and_(*(latest.c[name] == versions.c[name] for name in ("kind", "id", "revision")))
    for query in (
        select(versions.c.kind, versions.c.id).where(is_newest, ~exists().where(points)),
        select(latest.c.kind, latest.c.id).where(~exists().where(points)),
    ):
        with connection.execute(query, execution_options={"yield_per": 1000}) as rows:
            yield from (Finding(f"{kind} {name}", "current", _WRONG) for kind, name in rows)
