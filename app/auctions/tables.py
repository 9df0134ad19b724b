"""The tables of auctions."""

from sqlalchemy import BigInteger, Column, Double, Index, Integer, Table, Text

from app.storage.tables import Blob, metadata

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
