"""Auctions, and their index by winner."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

# Compared byte by byte, as in SQLite, so that both databases page in the same order.
_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "auctions",
        sa.Column("id", _KEY, primary_key=True),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("format", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("seed", sa.BigInteger, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("slot_count", sa.Integer, nullable=False),
        sa.Column("sold_count", sa.Integer, nullable=False),
        sa.Column("revenue_cpm", sa.Double, nullable=False),
        sa.Column("outcome", sa.LargeBinary, nullable=False),
        sa.Column("request", sa.LargeBinary, nullable=False),
    )
    op.create_index(
        "auctions_by_time",
        "auctions",
        ["created_at", "id", "currency", "slot_count", "sold_count", "revenue_cpm"],
    )
    op.create_table(
        "wins",
        sa.Column("advertiser", _KEY, primary_key=True),
        sa.Column("created_at", sa.BigInteger, primary_key=True),
        sa.Column("auction_id", _KEY, primary_key=True),
        sqlite_with_rowid=False,
    )
