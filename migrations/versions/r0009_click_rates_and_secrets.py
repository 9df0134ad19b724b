"""The sums from which click rates are learned, and the secret that hides shoppers' ids."""

from secrets import token_bytes

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_table(
        "rate_sums",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("advertiser", sa.Text, primary_key=True),
        sa.Column("kind", sa.Text, primary_key=True),
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("sold", sa.Double, nullable=False),
        sa.Column("paid", sa.Double, nullable=False),
        sa.Column("shown", sa.Double, nullable=False),
        sa.Column("updated_at", sa.BigInteger, nullable=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
    )
    op.create_index("rate_sums_by_stamp", "rate_sums", ["stamp"])
    secrets = op.create_table(
        "secrets",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.LargeBinary, nullable=False),
    )
    op.bulk_insert(secrets, [{"name": "users", "value": token_bytes(32)}])
