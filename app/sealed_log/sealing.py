"""Adds leaves to the sealed log.

A row's transaction puts its leaf in a queue, with `enqueue`. Later a worker seals it: it locks the
log's head, and moves a batch from the queue into the Merkle tree. Rows that are older than the log
are called inherited, and wait in a backlog instead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from more_itertools import flatten, sliced
from sqlalchemy import (
    Column,
    Connection,
    MetaData,
    Table,
    Text,
    cast,
    delete,
    exists,
    func,
    select,
    text,
    update,
)

from app.core import clock
from app.core.errors import ClearslotError
from app.sealed_log.leaves import auction_leaf, entry_times, ledger_row_leaf, subjects_of
from app.sealed_log.merkle import Peaks, hash_leaf
from app.sealed_log.tables import backlog, blocks, head, mentions, nodes, queue
from app.sealed_log.tree import LOWEST_STORED, node_id, read_head
from app.storage import bulk
from app.storage.database import LONG_SECONDS, Database, DatabaseError

_LEAVES_PER_ROW = 1000  # of the queue
_BLOCK_LEAVES = 256  # a proof reads two or three blocks
_BATCH_ROWS = 2000  # of the queue, sealed in one transaction
_BATCH_BYTES = 2**19  # on SQLite, auctions wait while a batch is sealed
_BACKLOG_ROWS = 1000

_QUEUE_WITHOUT_ID = Table(queue.name, MetaData(), Column("leaves", Text))  # it numbers itself


# These are plain SQL, since this package may not import the features that own the tables.
_BACKLOG_IDS = text(
    f"SELECT id FROM log_backlog WHERE id > :after ORDER BY id LIMIT {_BACKLOG_ROWS}"
)
_BACKLOG_AUCTIONS = text(
    "SELECT b.id, a.id, a.digest FROM log_backlog b JOIN auctions a ON a.id = b.auction_id"
    " WHERE b.id > :after AND b.id <= :last AND b.type IS NULL"
)
_BACKLOG_ENTRIES = text(
    "SELECT b.id AS backlog_id, e.* FROM log_backlog b JOIN ledger e"
    " USING (auction_created_at, auction_id, slot, type) WHERE b.id > :after AND b.id <= :last"
)

# The queue's oldest rows, up to the limits of a batch.
_sizes = select(queue.c.id, func.length(queue.c.leaves).label("size"))
_oldest = _sizes.order_by(queue.c.id).limit(_BATCH_ROWS).subquery()
_before = func.sum(_oldest.c.size).over(order_by=_oldest.c.id) - _oldest.c.size
_running = select(_oldest.c.id, _before.label("before")).subquery()
# They come as one text, since a driver gives up the GIL for each row and must wait for it again.
_NEXT_BATCH = select(
    func.aggregate_strings(cast(queue.c.id, Text) + "\n" + queue.c.leaves, "\t")
).where(queue.c.id.in_(select(_running.c.id).where(_running.c.before < _BATCH_BYTES)))
_WAITING = select(exists(select(queue.c.id)), exists(select(backlog.c.id)))


class BacklogBatch(NamedTuple):
    """The leaves of some inherited rows."""

    last: int  # the id of its last row in the backlog
    leaves: list[str]


def enqueue(connection: Connection, leaves: Sequence[str]) -> None:
    """Queues leaves, to be sealed in this order.

    Call it in the transaction that inserts their rows, so that neither exists without the other. No
    trigger does this job, since a trigger would also seal a row inserted behind the service's back.
    """
    rows = [("\n".join(group),) for group in sliced(leaves, _LEAVES_PER_ROW)]
    bulk.insert(connection, _QUEUE_WITHOUT_ID, rows)


def waiting(connection: Connection) -> tuple[bool, bool]:
    """Whether any leaves wait in the queue, and whether any rows wait in the backlog."""
    queued, inherited = connection.execute(_WAITING).one()
    return bool(queued), bool(inherited)


def lock(connection: Connection) -> Peaks:
    """Waits for the right to append, which lasts until the commit. Returns the tree's peaks."""
    return read_head(connection.execute(select(head).with_for_update()).first())[1]


def seal_queued(connection: Connection) -> tuple[int, bool]:
    """Seals a batch from the queue. Returns its number of leaves, and whether more may wait.

    Rows leave the queue by their ids and not up to a mark, since ids commit out of order.
    """
    peaks = lock(connection)
    text = connection.scalar(_NEXT_BATCH) or ""
    groups = [group.split("\n") for group in text.split("\t") if group]
    groups.sort(key=lambda group: int(group[0]))
    leaves = [leaf for group in groups for leaf in group[1:]]
    if groups:
        ids = ",".join(str(int(group[0])) for group in groups)
        connection.exec_driver_sql(f"DELETE FROM {queue.name} WHERE id IN ({ids})")
        append(connection, peaks, leaves)
    return len(leaves), len(groups) == _BATCH_ROWS or len(text) >= _BATCH_BYTES


def next_backlog_batch(connection: Connection, after: int = 0) -> BacklogBatch | None:
    """Makes the leaves of the backlog's next rows, or returns None if there are none.

    Batches always end at the same ids, so two workers' batches never partly overlap.
    """
    ids = connection.scalars(_BACKLOG_IDS, {"after": after}).all()
    if not ids:
        return None
    span = {"after": after, "last": ids[-1]}
    leaves = {
        n: auction_leaf(*receipt) for n, *receipt in connection.execute(_BACKLOG_AUCTIONS, span)
    }
    for row in connection.execute(_BACKLOG_ENTRIES, span).mappings():
        entry = dict(row)
        place = entry.pop("backlog_id")
        leaves[place] = ledger_row_leaf(entry)
    # A row so damaged that its leaf is not one line stays out, and the audit names it.
    return BacklogBatch(ids[-1], [leaves[n] for n in sorted(leaves) if leaves[n].isprintable()])


def seal_inherited(connection: Connection, batch: BacklogBatch) -> int:
    """Seals a batch of the backlog, unless another worker has done so since it was read."""
    peaks = lock(connection)
    if not connection.execute(delete(backlog).where(backlog.c.id <= batch.last)).rowcount:
        return 0
    append(connection, peaks, batch.leaves, from_backlog=True)
    return len(batch.leaves)


def seal_all(database: Database) -> int:
    """Seals all that waits now, for a command that may have no service running beside it."""
    sealed = 0
    more, _ = database.read(waiting)
    while more:
        count, more = database.write(seal_queued, LONG_SECONDS)
        sealed += count
    while batch := database.read(next_backlog_batch, LONG_SECONDS):
        sealed += database.write(lambda c: seal_inherited(c, batch), LONG_SECONDS)
    return sealed


def seal_all_if_writable(database: Database) -> None:
    """Like `seal_all`, but carries on without sealing if the database is read-only to us.

    It still fails if the backlog is not empty, since sealed rows may refer to rows in it.
    """
    try:
        seal_all(database)
    except DatabaseError:
        if database.read(waiting)[1]:
            raise ClearslotError(
                "Rows from before the upgrade are still being sealed, and this command cannot "
                "write to the database. Try again later."
            ) from None


def append(
    connection: Connection, peaks: Peaks, leaves: Sequence[str], *, from_backlog: bool = False
) -> None:
    """Appends leaves to the tree. `peaks` must come from `lock`, in this transaction."""
    now, size = clock.now(), peaks.size
    new_blocks: list[tuple[Any, ...]] = []
    mentioned: list[tuple[str, int]] = []
    for offset in range(0, len(leaves), _BLOCK_LEAVES):
        start, block = size + offset, leaves[offset : offset + _BLOCK_LEAVES]
        times = entry_times(block)
        span = min(times, default=None), max(times, default=None)
        new_blocks.append((start, now, from_backlog, *span, "\n".join(block)))
        mentioned += [(subject, start) for subject in set(flatten(map(subjects_of, block)))]
    levels = peaks.extend(list(map(hash_leaf, leaves)))
    new_nodes = [
        (node_id(place << height, height), node)
        for height in range(LOWEST_STORED, len(levels))
        for place, node in enumerate(levels[height], size >> height)
    ]
    if bulk.insert_new(connection, blocks, new_blocks) < len(new_blocks):
        raise RuntimeError("log_blocks has leaves past the size in log_head")
    bulk.insert_new(connection, nodes, new_nodes)
    bulk.insert_new(connection, mentions, mentioned)
    connection.execute(update(head), {"size": peaks.size, "peaks": b"".join(peaks.hashes)})
