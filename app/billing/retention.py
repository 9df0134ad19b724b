"""Deleting old auctions, without touching the ledger or anything that can still be billed.

A prune must not be a way to hide a deletion. So it takes only auctions that have been in the log
for a billing window, and adds a leaf that names them.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection, select, tuple_

from app.auctions import store
from app.auctions.tables import auctions
from app.core import clock
from app.sealed_log import sealing, tree
from app.sealed_log.leaves import PrunedAuction, auction_leaf, prune_leaf
from app.sealed_log.tree import AnyRow
from app.storage.database import LONG_SECONDS, Database

_BATCH = 200  # small, so that auctions being served wait little for the database


class Progress(NamedTuple):
    deleted: int
    kept: int  # as not sealed, or not for long enough


def latest_prunable(before: int, event_window: int) -> int:
    return min(before, clock.now() - event_window)


def prune(database: Database, before: int, event_window: int) -> Iterator[Progress]:
    """Delete the auctions created before a moment, yielding what became of each batch."""
    began_at, last = clock.now(), None
    while rows := database.read(partial(_oldest, before=before, after=last), LONG_SECONDS):
        last = rows[-1]
        ripe = database.read(partial(_ripe, rows=rows, by=began_at - event_window), LONG_SECONDS)
        work = partial(_delete, ripe=ripe, began_at=began_at)
        deleted = database.write(work, LONG_SECONDS) if ripe else 0
        yield Progress(deleted, len(rows) - len(ripe))
        if deleted:
            database.let_others_write()


def _oldest(connection: Connection, before: int, after: AnyRow | None) -> Sequence[AnyRow]:
    order = auctions.c.created_at, auctions.c.id
    query = select(*order, auctions.c.digest).where(auctions.c.created_at < before)
    if after is not None:
        query = query.where(tuple_(*order) > (after.created_at, after.id))
    return connection.execute(query.order_by(*order).limit(_BATCH)).all()


def _ripe(connection: Connection, rows: Sequence[AnyRow], by: int) -> dict[str, int]:
    """The places of the leaves, by their text, that were sealed early enough."""
    wanted = {auction_leaf(row.id, row.digest) for row in rows}
    return {
        leaf.text: leaf.index
        for leaf in tree.about(connection, [row.id for row in rows])
        if leaf.text in wanted and leaf.index is not None
        if leaf.inherited or leaf.sealed_at <= by
    }


def _delete(connection: Connection, ripe: dict[str, int], began_at: int) -> int:
    peaks = sealing.lock(connection)  # which also keeps out another prune
    query = select(auctions.c.id, auctions.c.digest, auctions.c.created_at)
    found = connection.execute(query.where(auctions.c.id.in_([t.split(" ")[1] for t in ripe])))
    rows = {ripe[text]: row for row in found if (text := auction_leaf(row.id, row.digest)) in ripe}
    if not rows:
        return 0
    store.remove(connection, [row.id for row in rows.values()])
    gone = sorted(PrunedAuction(place, row.id, row.created_at) for place, row in rows.items())
    sealing.append(connection, peaks, [prune_leaf(began_at, gone)])
    return len(gone)
