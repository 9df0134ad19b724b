"""The ledger's table."""

from sqlalchemy import BigInteger, Column, Index, Table, Text

from app.storage.tables import metadata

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
