"""The sealed log, with a backlog that lists the rows which are already there."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_NUMBER = sa.BigInteger().with_variant(sa.Integer, "sqlite")  # which makes a key SQLite's rowid


def upgrade() -> None:
    head = op.create_table(
        "log_head",
        sa.Column("origin", sa.Text, primary_key=True),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("peaks", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "log_queue",
        sa.Column("id", _NUMBER, primary_key=True),
        sa.Column("leaves", sa.Text, nullable=False),
    )
    op.create_table(
        "log_backlog",
        sa.Column("id", _NUMBER, primary_key=True),
        sa.Column("auction_id", _KEY, nullable=False),
        sa.Column("auction_created_at", sa.BigInteger),
        sa.Column("slot", _KEY),
        sa.Column("type", sa.Text),
    )
    op.create_table(
        "log_blocks",
        sa.Column("start", _NUMBER, primary_key=True, autoincrement=False),
        sa.Column("sealed_at", sa.BigInteger, nullable=False),
        sa.Column("inherited", sa.Boolean, nullable=False),
        sa.Column("earliest", sa.BigInteger),
        sa.Column("latest", sa.BigInteger),
        sa.Column("leaves", sa.Text, nullable=False),
    )
    op.create_index("log_blocks_by_time", "log_blocks", ["sealed_at"])
    op.create_table(
        "log_nodes",
        sa.Column("id", _NUMBER, primary_key=True, autoincrement=False),
        sa.Column("hash", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "log_mentions",
        sa.Column("subject", _KEY, primary_key=True),
        sa.Column("block", sa.BigInteger, primary_key=True),
        sqlite_with_rowid=False,
    )
    # A kept checkpoint has the origin, so nobody can later pass more rows off as this old.
    inherited = _fill_backlog()
    origin = f"clearslot/{secrets.token_hex(8)}" + (f"/after-{inherited}" if inherited else "")
    op.bulk_insert(head, [{"origin": origin, "size": 0, "peaks": b""}])


def _fill_backlog() -> int:
    """Keys alone, which is quick. In order of time, so that a period's leaves lie together."""
    op.execute(
        "INSERT INTO log_backlog (auction_id, auction_created_at, slot, type)"
        " SELECT auction_id, auction_created_at, slot, type FROM ("
        "  SELECT auction_id, auction_created_at, slot, type, recorded_at AS moment FROM ledger"
        "  UNION ALL SELECT id, NULL, NULL, NULL, created_at FROM auctions"
        " ) AS old ORDER BY moment, auction_id, COALESCE(type, '')"
    )
    return int(op.get_bind().exec_driver_sql("SELECT count(*) FROM log_backlog").scalar_one())
