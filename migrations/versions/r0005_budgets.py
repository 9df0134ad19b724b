"""Budgets: what a ledger entry says of its campaign, running totals, and pacing."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    for name, kind in (
        ("ad", _KEY),
        ("campaign", _KEY),
        ("campaign_version", sa.BigInteger()),
        ("budget_day", _KEY),
        ("sequence", sa.BigInteger()),
        ("waived_nanos", sa.BigInteger()),
    ):
        op.add_column("ledger", sa.Column(name, kind))
    in_sequence = sa.text("sequence IS NOT NULL")
    op.create_index(
        "ledger_by_sequence",
        "ledger",
        ["campaign", "sequence"],
        unique=True,
        sqlite_where=in_sequence,
        postgresql_where=in_sequence,
    )
    op.create_table(
        "balances",
        sa.Column("campaign", _KEY, primary_key=True),
        sa.Column("period", _KEY, primary_key=True),
        sa.Column("entries", sa.BigInteger, nullable=False),
        sa.Column("spent_nanos", sa.Text, nullable=False),
        sa.Column("asked_nanos", sa.Text, nullable=False),
        sa.Column("delay", sa.BigInteger, nullable=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("balances_by_stamp", "balances", ["stamp"])
    op.create_table(
        "pacing_plans",
        sa.Column("campaign", _KEY, primary_key=True),
        sa.Column("plan", sa.Text, nullable=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("pacing_plans_by_stamp", "pacing_plans", ["stamp"])
