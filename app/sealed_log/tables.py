"""The tables of the sealed log."""

from sqlalchemy import BigInteger, Boolean, Column, Index, Integer, Table, Text

from app.storage.tables import Blob, metadata

# One row. Whoever holds its lock may append to the log.
head = Table(
    "log_head",
    metadata,
    Column("origin", Text, primary_key=True),
    Column("size", BigInteger, nullable=False),
    Column("peaks", Blob, nullable=False),  # the hashes of the tree's full subtrees, largest first
)

# Leaves that wait to be sealed, one to a line. Their rows' own transactions put them here.
queue = Table(
    "log_queue",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("leaves", Text, nullable=False),
)

# The keys of the rows that were there before the log was, until they are sealed.
backlog = Table(
    "log_backlog",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("auction_id", Text, nullable=False),
    # These three are NULL for an auction, and complete the key of a ledger entry.
    Column("auction_created_at", BigInteger),
    Column("slot", Text),
    Column("type", Text),
)

# Sealed leaves, one to a line. A row for each would take twice the room and the time.
blocks = Table(
    "log_blocks",
    metadata,
    Column("start", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("sealed_at", BigInteger, nullable=False),
    Column("inherited", Boolean, nullable=False),  # whether its rows came from the backlog
    # The span of its entries' `occurred_at`, by which an archive finds those of a period.
    Column("earliest", BigInteger),
    Column("latest", BigInteger),
    Column("leaves", Text, nullable=False),
    Index("log_blocks_by_time", "sealed_at"),
)

# The hashes of full subtrees, above the lowest levels. Proofs are made of them.
nodes = Table(
    "log_nodes",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("hash", Blob, nullable=False),
)

# An index: the blocks that have a leaf about each subject (see `leaves.subjects_of`).
mentions = Table(
    "log_mentions",
    metadata,
    Column("subject", Text, primary_key=True),
    Column("block", BigInteger, primary_key=True),
)
