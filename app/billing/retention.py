"""Prunes old auctions, without touching the ledger or anything that can still be billed.

A prune must not be a way to hide a deletion. So it takes only auctions that have been in the log
for a billing window, and adds a leaf that names them.

Auctions that are older than the log need no such wait. If a last event meets the prune of its
auction, either it is billed and sealed first, or it is `unknown`. No other event fails for that.
"""

import time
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
_AUCTIONS = select(auctions.c.created_at, auctions.c.id, auctions.c.digest)


class PrunedBatch(NamedTuple):
    """How many auctions one batch of a prune deleted, and how many it had to keep."""

    deleted: int
    kept: int  # because they were not sealed, or not for long enough


def latest_prunable(before: int, event_window: int) -> int:
    """Moves a cutoff back, if need be, so that it spares auctions that can still be billed."""
    return min(before, clock.now() - event_window)


def prune(database: Database, before: int, event_window: int) -> Iterator[PrunedBatch]:
    """Deletes the auctions created before a moment, and yields what became of each batch."""
    began_at, last = clock.now(), None
    while rows := database.read(partial(_oldest, before=before, after=last), LONG_SECONDS):
        last = rows[-1]
        query = partial(_sealed_by, rows=rows, moment=began_at - event_window)
        prunable = database.read(query, LONG_SECONDS)
        if prunable:  # an event that arrived just in time may still be on its way to the ledger
            closed = max(a.created_at for a in prunable.values()) + event_window
            time.sleep(max(database.timeout - (clock.now() - closed) / clock.SECOND, 0))
        work = partial(_delete, prunable=prunable, began_at=began_at)
        deleted = database.write(work, LONG_SECONDS) if prunable else 0
        yield PrunedBatch(deleted, len(rows) - len(prunable))
        if deleted:
            database.let_others_write()


def _oldest(connection: Connection, before: int, after: AnyRow | None) -> Sequence[AnyRow]:
    order = auctions.c.created_at, auctions.c.id
    query = _AUCTIONS.where(auctions.c.created_at < before)
    if after is not None:
        query = query.where(tuple_(*order) > (after.created_at, after.id))
    return connection.execute(query.order_by(*order).limit(_BATCH)).all()


def _sealed_by(
    connection: Connection, rows: Sequence[AnyRow], moment: int
) -> dict[str, PrunedAuction]:
    """Those of these auctions that were in the log by a moment, by the text of their leaves."""
    by_leaf = {auction_leaf(row.id, row.digest): row for row in rows}
    return {
        leaf.text: PrunedAuction(leaf.index, row.id, row.created_at)
        for leaf in tree.find_leaves(connection, [row.id for row in rows])
        if (row := by_leaf.get(leaf.text)) and leaf.index is not None
        if leaf.inherited or leaf.sealed_at <= moment
    }


def _delete(connection: Connection, prunable: dict[str, PrunedAuction], began_at: int) -> int:
    """Deletes those of these auctions that are still there, and seals a leaf that names them."""
    sealing.lock(connection)  # which also keeps out another prune
    rows = connection.execute(_AUCTIONS.where(auctions.c.id.in_([a.id for a in prunable.values()])))
    gone = sorted(filter(None, (prunable.get(auction_leaf(row.id, row.digest)) for row in rows)))
    if gone:
        store.remove(connection, [auction.id for auction in gone])
        # Only now, since the deletion has waited for any event that was billing these auctions.
        while sealing.seal_queued(connection)[1]:  # an entry sealed after its prune is a finding
            pass
        sealing.append(connection, sealing.lock(connection), [prune_leaf(began_at, gone)])
    return len(gone)
