"""Counts of the searches that found no ad. No release had searches, so they start empty."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.create_table(
        "no_ad_searches",
        sa.Column("query", sa.Text, primary_key=True),
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("searches", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "no_ad_days",
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("query", sa.Text, primary_key=True),
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("searches", sa.BigInteger, nullable=False),
    )
    op.create_index("no_ad_days_by_searches", "no_ad_days", ["start", "searches"])
