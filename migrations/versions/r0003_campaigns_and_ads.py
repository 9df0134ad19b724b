"""The append-only versions of campaigns and ads, and an index of the current ones."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "versions",
        sa.Column("revision", _ROW_ID, primary_key=True, autoincrement=False),
        sa.Column("kind", _KEY, nullable=False),
        sa.Column("id", _KEY, nullable=False),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("key_id", sa.Text),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_index("versions_by_id", "versions", ["id", "kind", "version"], unique=True)
    _refuse_changes()
    op.create_table(
        "latest_versions",
        sa.Column("kind", _KEY, primary_key=True),
        sa.Column("id", _KEY, primary_key=True),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("advertiser", _KEY, nullable=False),
        sa.Column("campaign", _KEY),
        sa.Column("status", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("latest_by_advertiser", "latest_versions", ["advertiser", "kind", "id"])
    op.create_index("latest_by_campaign", "latest_versions", ["campaign", "id"])


def _refuse_changes() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for change in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER versions_refuse_{change} BEFORE {change} ON versions "
                "BEGIN SELECT RAISE(ABORT, 'versions are append-only'); END"
            )
        return
    op.execute(
        "CREATE FUNCTION refuse_version_change() RETURNS trigger LANGUAGE plpgsql "
        "AS $$ BEGIN RAISE EXCEPTION 'versions are append-only'; END $$"
    )
    op.execute(
        "CREATE TRIGGER versions_refuse_change BEFORE UPDATE OR DELETE OR TRUNCATE ON versions "
        "FOR EACH STATEMENT EXECUTE FUNCTION refuse_version_change()"
    )
