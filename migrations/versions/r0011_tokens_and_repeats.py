"""The secret of tokens, and the ledger's columns for searches, shoppers and repeat clicks."""

from secrets import token_bytes

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_HAS_USER = sa.text("user_hash IS NOT NULL")


def upgrade() -> None:
    statement = sa.text("INSERT INTO secrets (name, value) VALUES ('tokens', :value)")
    op.get_bind().execute(statement, {"value": token_bytes(32)})
    for name in ("product", "placement", "query", "user_hash"):
        op.add_column("ledger", sa.Column(name, _KEY))
    for name in ("repeat_window", "repeat_of_created_at"):
        op.add_column("ledger", sa.Column(name, sa.BigInteger))
    for name in ("repeat_of_auction", "repeat_of_slot"):
        op.add_column("ledger", sa.Column(name, _KEY))
    op.create_index(
        "ledger_by_user",
        "ledger",
        ["user_hash", "occurred_at"],
        sqlite_where=_HAS_USER,
        postgresql_where=_HAS_USER,
    )
