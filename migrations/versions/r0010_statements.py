"""Closed periods, their statements, and credits. All three are append-only."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_NUMBER = sa.BigInteger().with_variant(sa.Integer, "sqlite")  # which makes a key SQLite's rowid
_TABLES = "periods", "statements", "credits"


def upgrade() -> None:
    op.create_table(
        "periods",
        sa.Column("id", _KEY, primary_key=True),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("time_zone", sa.Text, nullable=False),
        sa.Column("closed_at", sa.BigInteger, nullable=False),
        sa.Column("key_id", sa.Text),
        sa.Column("checkpoint", sa.Text, nullable=False),
        sa.Column("log_size", sa.BigInteger, nullable=False),
        sa.Column("first_leaf", sa.BigInteger, nullable=False),
        sa.Column("first_statement", sa.BigInteger, nullable=False),
        sa.Column("statement_count", sa.BigInteger, nullable=False),
        sa.Column("totals", sa.LargeBinary, nullable=False),
    )
    op.create_index("periods_by_number", "periods", ["number"], unique=True)
    op.create_table(
        "statements",
        sa.Column("number", _NUMBER, primary_key=True, autoincrement=False),
        sa.Column("period", _KEY, nullable=False),
        sa.Column("until", sa.Text, nullable=False),
        sa.Column("advertiser", _KEY, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("lines", sa.LargeBinary, nullable=False),
        sa.Column("total", sa.Text, nullable=False),
        sa.Column("brought_forward", sa.Text, nullable=False),
        sa.Column("due", sa.Text, nullable=False),
        sa.Column("carried", sa.Text, nullable=False),
        sa.Column("decimals", sa.BigInteger, nullable=False),
        sa.Column("checkpoint", sa.Text, nullable=False),
    )
    op.create_index("statements_by_period", "statements", ["period", "number"])
    op.create_index("statements_by_advertiser", "statements", ["advertiser", "currency", "number"])
    op.create_table(
        "credits",
        sa.Column("id", _KEY, primary_key=True),
        sa.Column("occurred_at", sa.BigInteger, nullable=False),
        sa.Column("advertiser", _KEY, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("campaign", _KEY),
        sa.Column("amount_nanos", sa.BigInteger, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("reverses", _KEY),
        sa.Column("key_id", sa.Text),
    )
    op.create_index("credits_by_time", "credits", ["occurred_at", "id"])
    op.create_index("credits_by_reversed", "credits", ["reverses"], unique=True)
    _refuse_changes()


def _refuse_changes() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for table in _TABLES:
            for change in ("update", "delete"):
                op.execute(
                    f"CREATE TRIGGER {table}_refuse_{change} BEFORE {change} ON {table} "
                    f"BEGIN SELECT RAISE(ABORT, '{table} are append-only'); END"
                )
        return
    op.execute(
        "CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql "
        "AS $$ BEGIN RAISE EXCEPTION USING MESSAGE = TG_TABLE_NAME || ' are append-only'; END $$"
    )
    for table in _TABLES:
        op.execute(
            f"CREATE TRIGGER {table}_refuse_change BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )
