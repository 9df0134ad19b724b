"""The ledger's table."""

from sqlalchemy import BigInteger, Column, Index, Table, Text, text

from app.storage.tables import metadata

_IN_SEQUENCE = text("sequence IS NOT NULL")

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
    # The first release's entries have none of the rest. docs/budgets.md says what they mean.
    Column("ad", Text),
    Column("campaign", Text),
    Column("campaign_version", BigInteger),
    Column("budget_day", Text),
    Column("sequence", BigInteger),
    Column("waived_nanos", BigInteger),
    Index("ledger_by_time", "occurred_at"),
    # Should a lock ever fail, two charges would take one place, and the second be refused.
    Index(
        "ledger_by_sequence",
        "campaign",
        "sequence",
        unique=True,
        sqlite_where=_IN_SEQUENCE,
        postgresql_where=_IN_SEQUENCE,
    ),
)
