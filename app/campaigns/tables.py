"""The tables of campaigns and ads: every version, and which of them is the current one."""

from sqlalchemy import BigInteger, Column, Index, Table, Text

from app.storage.tables import Blob, metadata

# Append-only. Revisions count up in the order of commits, so a reader that has seen one revision
# has seen all before it.
versions = Table(
    "versions",
    metadata,
    Column("revision", BigInteger, primary_key=True, autoincrement=False),
    Column("kind", Text, nullable=False),
    Column("id", Text, nullable=False),
    Column("version", BigInteger, nullable=False),
    Column("created_at", BigInteger, nullable=False),
    Column("key_id", Text),
    Column("content", Blob, nullable=False),
    Index("versions_by_id", "id", "kind", "version", unique=True),
)

# Only an index into `versions`: all that it holds can be worked out from there.
latest = Table(
    "latest_versions",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("advertiser", Text, nullable=False),
    Column("campaign", Text),  # of an ad
    Column("status", Text, nullable=False),
    Index("latest_by_advertiser", "advertiser", "kind", "id"),
    Index("latest_by_campaign", "campaign", "id"),
)
