"""The tables as queries see them. The migrations create them, and a test keeps the two in step."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator


class Blob(TypeDecorator[bytes]):
    """Bytes, even after an edit in SQLite has left text in the column. Replay must read those."""

    impl = LargeBinary
    cache_ok = True

    def result_processor(self, dialect: Dialect, coltype: Any) -> Any:
        return lambda value: value if isinstance(value, bytes) else str(value).encode()


metadata = MetaData()

auctions = Table(
    "auctions",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created_at", BigInteger, nullable=False),
    Column("format", Text, nullable=False),
    Column("engine", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("seed", BigInteger, nullable=False),
    Column("digest", Text, nullable=False),
    # These three repeat the outcome for the console's charts. No answer or charge reads them.
    Column("slot_count", Integer, nullable=False),
    Column("sold_count", Integer, nullable=False),
    Column("revenue_cpm", Double, nullable=False),
    Column("outcome", Blob, nullable=False),
    Column("request", Blob, nullable=False),  # last, so that SQLite need not read through it
    Index(
        "auctions_by_time",
        "created_at",
        "id",
        "currency",
        "slot_count",
        "sold_count",
        "revenue_cpm",
    ),
)

# An index of auctions by winner, and no more than that.
wins = Table(
    "wins",
    metadata,
    Column("advertiser", Text, primary_key=True),
    Column("created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
)

# The primary key charges a win at most once. It has the auction's time because the ledger outlives
# pruned auctions, whose ids may then come again.
ledger = Table(
    "ledger",
    metadata,
    Column("auction_created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
    Column("slot", Text, primary_key=True),
    Column("type", Text, primary_key=True),
    Column("advertiser", Text, nullable=False),
    Column("pricing", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("amount_nanos", BigInteger, nullable=False),
    Column("predicted_nanoclicks", BigInteger, nullable=False),
    Column("occurred_at", BigInteger, nullable=False),
    Column("recorded_at", BigInteger, nullable=False),
    Index("ledger_by_time", "occurred_at"),
)

# Revoked keys stay, so that revoking them all does not reopen the service.
api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    Column("key_hash", Text, nullable=False),
    Column("roles", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("created_at", BigInteger, nullable=False),
    Column("revoked_at", BigInteger),
)
