"""What each version of a campaign or an ad changed."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.campaigns import store
from app.campaigns.models import Kind, Version
from app.console.campaigns.boxes import LABELS, boxes_of, differences

_VERSIONS_ON_A_PAGE = 10


class Revision(NamedTuple):
    version: Version
    changes: dict[str, tuple[str, str]]  # by label: before and after


class History(NamedTuple):
    revisions: list[Revision]
    next_cursor: str | None


def history_of(connection: Connection, kind: Kind, name: str, cursor: str | None) -> History:
    page = store.history(connection, kind, name, _VERSIONS_ON_A_PAGE, cursor)
    return History(revisions(connection, kind, page.versions), page.next_cursor)


def revisions(connection: Connection, kind: Kind, versions: Sequence[Version]) -> list[Revision]:
    earlier = store.exact(connection, kind, [(v.id, v.version - 1) for v in versions])

    def revision(version: Version) -> Revision:
        before = earlier.get((version.id, version.version - 1))
        changed = differences(boxes_of(before) if before else {}, boxes_of(version))
        return Revision(version, {LABELS[kind][name]: pair for name, pair in changed.items()})

    return list(map(revision, versions))
