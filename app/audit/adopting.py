"""Taking rows that have no leaf into the log, on an operator's word that they are honest."""

from collections.abc import Iterator

from app.audit.gathering import Snapshot
from app.audit.matching import leaves_of


def strays(snapshot: Snapshot) -> Iterator[list[str]]:
    """The leaves that the period's rows lack. A row that differs from its leaf is no stray."""
    for part in snapshot.parts(sealed_only=True):
        if not part.own.leaves:
            yield [leaf for leaf in leaves_of(part.own) if leaf.isprintable()]
