"""Queues leaves and appends them to the log. The lock on its head decides which worker does so."""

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
from app.sealed_log.leaves import auction_leaf, ledger_row_leaf, occurrences, subjects_of
from app.sealed_log.merkle import Peaks, hash_leaf
from app.sealed_log.tables import backlog, blocks, head, mentions, nodes, queue
from app.sealed_log.tree import LOWEST_STORED, node_id, read_head
from app.storage import bulk
from app.storage.bulk import insert_new
from app.storage.database import LONG_SECONDS, Database, DatabaseError

_LEAVES_PER_ROW = 1000
_WITHOUT_ID = Table(queue.name, MetaData(), Column("leaves", Text))  # the database numbers them


def enqueue(connection: Connection, leaves: Sequence[str]) -> None:
    """Call it in the transaction that inserts the leaves' rows, so that neither is ever alone.

    They are sealed in this order. No trigger does this job, since a trigger would also seal a row
    that was inserted behind the service's back.
    """
    rows = [("\n".join(group),) for group in sliced(leaves, _LEAVES_PER_ROW)]
    bulk.insert(connection, _WITHOUT_ID, rows)


_BACKLOG_ROWS = 1000

# In plain SQL, since the log lies below the features that own these tables.
_KEYS = text(f"SELECT id FROM log_backlog WHERE id > :after ORDER BY id LIMIT {_BACKLOG_ROWS}")
_AUCTIONS = text(
    "SELECT b.id, a.id, a.digest FROM log_backlog b JOIN auctions a ON a.id = b.auction_id"
    " WHERE b.id > :after AND b.id <= :last AND b.type IS NULL"
)
_ENTRIES = text(
    "SELECT b.id AS backlog_id, e.* FROM log_backlog b JOIN ledger e"
    " USING (auction_created_at, auction_id, slot, type) WHERE b.id > :after AND b.id <= :last"
)


class BacklogBatch(NamedTuple):
    last: int  # the id of its last row in the backlog
    leaves: list[str]


def next_backlog_batch(connection: Connection, after: int = 0) -> BacklogBatch | None:
    """Batches always end at the same ids, so of two workers' batches one is wholly sealed."""
    ids = connection.scalars(_KEYS, {"after": after}).all()
    if not ids:
        return None
    span = {"after": after, "last": ids[-1]}
    leaves = {n: auction_leaf(*receipt) for n, *receipt in connection.execute(_AUCTIONS, span)}
    for row in connection.execute(_ENTRIES, span).mappings():
        entry = dict(row)
        place = entry.pop("backlog_id")
        leaves[place] = ledger_row_leaf(entry)
    # A row so damaged that its leaf is not one line stays out, and the audit names it.
    return BacklogBatch(ids[-1], [leaves[n] for n in sorted(leaves) if leaves[n].isprintable()])


_BLOCK_LEAVES = 256  # a proof reads two or three blocks
_BATCH_ROWS = 2000
_BATCH_BYTES = 2**19  # on SQLite, auctions wait while a batch is sealed

_sizes = select(queue.c.id, func.length(queue.c.leaves).label("size"))
_oldest = _sizes.order_by(queue.c.id).limit(_BATCH_ROWS).subquery()
_before = func.sum(_oldest.c.size).over(order_by=_oldest.c.id) - _oldest.c.size
_running = select(_oldest.c.id, _before.label("before")).subquery()
# As one text, since a driver gives up the GIL for each row and has to wait for it again.
_NEXT_BATCH = select(
    func.aggregate_strings(cast(queue.c.id, Text) + "\n" + queue.c.leaves, "\t")
).where(queue.c.id.in_(select(_running.c.id).where(_running.c.before < _BATCH_BYTES)))
_WAITING = select(exists(select(queue.c.id)), exists(select(backlog.c.id)))


def waiting(connection: Connection) -> tuple[bool, bool]:
    """Whether the queue has anything, and whether the backlog has."""
    queued, old = connection.execute(_WAITING).one()
    return bool(queued), bool(old)


def lock(connection: Connection) -> Peaks:
    """Wait for the right to append, which lasts until the transaction ends."""
    return read_head(connection.execute(select(head).with_for_update()).first())[1]


def seal_queued(connection: Connection) -> tuple[int, bool]:
    """Seal a batch. Returns how many leaves it had, and whether it was a full one.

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


def seal_inherited(connection: Connection, batch: BacklogBatch) -> int:
    """Seal a batch of the backlog, unless another worker has done so since it was read."""
    peaks = lock(connection)
    if not connection.execute(delete(backlog).where(backlog.c.id <= batch.last)).rowcount:
        return 0
    append(connection, peaks, batch.leaves, from_backlog=True)
    return len(batch.leaves)


def seal_all(database: Database) -> int:
    """Seal all that waits now, for a command that may have no service beside it."""
    sealed = 0
    more, _ = database.read(waiting)
    while more:
        count, more = database.write(seal_queued, LONG_SECONDS)
        sealed += count
    while batch := database.read(next_backlog_batch, LONG_SECONDS):
        sealed += database.write(lambda c: seal_inherited(c, batch), LONG_SECONDS)
    return sealed


def catch_up(database: Database) -> None:
    """Like `seal_all`, for a command that may have read-only access, and can do with the service's
    sealing. The backlog must be done, since sealed rows may refer to it.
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
    """`peaks` must come from `lock`, in this transaction."""
    now, size = clock.now(), peaks.size
    new_blocks: list[tuple[Any, ...]] = []
    mentioned: list[tuple[str, int]] = []
    for offset in range(0, len(leaves), _BLOCK_LEAVES):
        start, block = size + offset, leaves[offset : offset + _BLOCK_LEAVES]
        times = occurrences(block)
        span = min(times, default=None), max(times, default=None)
        new_blocks.append((start, now, from_backlog, *span, "\n".join(block)))
        mentioned += [(subject, start) for subject in set(flatten(map(subjects_of, block)))]
    levels = peaks.extend(list(map(hash_leaf, leaves)))
    new_nodes = [
        (node_id(place << height, height), node)
        for height in range(LOWEST_STORED, len(levels))
        for place, node in enumerate(levels[height], size >> height)
    ]
    if insert_new(connection, blocks, new_blocks) < len(new_blocks):
        raise RuntimeError("log_blocks has leaves past the size in log_head")
    insert_new(connection, nodes, new_nodes)
    insert_new(connection, mentions, mentioned)
    connection.execute(update(head), {"size": peaks.size, "peaks": b"".join(peaks.hashes)})
