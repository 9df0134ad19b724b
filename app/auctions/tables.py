"""The tables of auctions."""

import hashlib

from sqlalchemy import BigInteger, Column, Double, Index, Integer, Table, Text

from app.auctions.packing import Packed
from app.storage.tables import metadata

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
    Column("outcome", Packed, nullable=False),
    Column("request", Packed, nullable=False),
    Column("resolution", Packed),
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

# The same, by label.
labelled = Table(
    "labelled",
    metadata,
    Column("label", BigInteger, primary_key=True),  # from `label_number`
    Column("created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
)


def label_number(key: str, text: str) -> int:
    """A label's hash, since its text may be long, and may have what PostgreSQL refuses."""
    spelt = f"{len(key)} {key}{text}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(spelt).digest()[:8], signed=True)
