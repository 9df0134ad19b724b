"""The leaves of rows that were there before the log was."""

from typing import NamedTuple

from sqlalchemy import Connection, text

from app.log.leaves import auction_leaf, entry_leaf

_BATCH = 1000

# In plain SQL, since the log lies below the features that own these tables.
_KEYS = text(f"SELECT id FROM log_backlog WHERE id > :after ORDER BY id LIMIT {_BATCH}")
_AUCTIONS = text(
    "SELECT b.id, a.id, a.digest FROM log_backlog b JOIN auctions a ON a.id = b.auction_id"
    " WHERE b.id > :after AND b.id <= :last AND b.type IS NULL"
)
_ENTRIES = text(
    "SELECT b.id AS backlog_id, e.* FROM log_backlog b JOIN ledger e"
    " USING (auction_created_at, auction_id, slot, type) WHERE b.id > :after AND b.id <= :last"
)


class Batch(NamedTuple):
    last: int  # the id of its last row in the backlog
    leaves: list[str]


def next_batch(connection: Connection, after: int = 0) -> Batch | None:
    """Batches always end at the same ids, so of two workers' batches one is wholly sealed."""
    ids = connection.scalars(_KEYS, {"after": after}).all()
    if not ids:
        return None
    span = {"after": after, "last": ids[-1]}
    leaves = {n: auction_leaf(*receipt) for n, *receipt in connection.execute(_AUCTIONS, span)}
    for row in connection.execute(_ENTRIES, span).mappings():
        entry = dict(row)
        place = entry.pop("backlog_id")
        leaves[place] = entry_leaf(entry)
    # A row so damaged that its leaf is not one line stays out, and the audit names it.
    return Batch(ids[-1], [leaves[n] for n in sorted(leaves) if leaves[n].isprintable()])
