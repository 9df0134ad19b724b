"""The append-only ledger, and API keys."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "ledger",
        sa.Column("auction_created_at", sa.BigInteger, primary_key=True),
        sa.Column("auction_id", _KEY, primary_key=True),
        sa.Column("slot", _KEY, primary_key=True),
        sa.Column("type", sa.Text, primary_key=True),
        sa.Column("advertiser", _KEY, nullable=False),
        sa.Column("pricing", sa.Text, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("amount_nanos", sa.BigInteger, nullable=False),
        sa.Column("predicted_nanoclicks", sa.BigInteger, nullable=False),
        sa.Column("occurred_at", sa.BigInteger, nullable=False),
        sa.Column("recorded_at", sa.BigInteger, nullable=False),
        sa.CheckConstraint(
            "CASE WHEN type = 'void' THEN amount_nanos <= 0"
            " WHEN type = CASE pricing WHEN 'cpc' THEN 'click' ELSE 'impression' END"
            " THEN amount_nanos >= 0"
            " ELSE amount_nanos = 0 END",
            name="only_the_paid_event_charges",
        ),
        sqlite_with_rowid=False,
    )
    op.create_index("ledger_by_time", "ledger", ["occurred_at"])
    if op.get_bind().dialect.name == "sqlite":
        for change in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER ledger_refuses_{change} BEFORE {change} ON ledger "
                "BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END"
            )
    else:
        op.execute(
            "CREATE FUNCTION refuse_ledger_change() RETURNS trigger LANGUAGE plpgsql "
            "AS $$ BEGIN RAISE EXCEPTION 'the ledger is append-only'; END $$"
        )
        op.execute(
            "CREATE TRIGGER ledger_refuses_change BEFORE UPDATE OR DELETE OR TRUNCATE ON ledger "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_ledger_change()"
        )
    op.create_table(
        "api_keys",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("key_hash", sa.Text, nullable=False),
        sa.Column("roles", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("revoked_at", sa.BigInteger),
    )
