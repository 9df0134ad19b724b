"""Running totals for reports, and purchases. The ledger's entries so far are queued for them."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_ROW_ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
_QUARTER_HOUR = 900_000_000
_COUNTS = "impressions", "clicks", "repeat_clicks", "voids", "predicted_nanoclicks", "orders"
_AMOUNTS = [
    f"{name}_{part}" for name in ("spend", "waived", "sales") for part in ("units", "nanos")
]
_QUEUED_TEXTS = (
    *("advertiser", "currency", "campaign", "ad", "product", "placement", "slot", "query"),
    "budget_day",
)
_QUEUED_NUMBERS = (
    *("amount_nanos", "waived_nanos", "predicted_nanoclicks", "repeat_of_created_at"),
    "auction_created_at",
)


def upgrade() -> None:
    _create_purchases()
    _create_totals()
    _queue_the_ledger()
    op.execute(
        "INSERT INTO slot_totals SELECT quarter, currency, '', count(*), sum(slot_count),"
        f" sum(sold_count) FROM (SELECT created_at / {_QUARTER_HOUR} * {_QUARTER_HOUR} AS quarter,"
        " currency, slot_count, sold_count FROM auctions) AS dated GROUP BY quarter, currency"
    )


def _numbers(*names: str) -> list[sa.Column[int]]:
    return [sa.Column(name, sa.BigInteger, nullable=False) for name in names]


def _create_purchases() -> None:
    op.create_table(
        "purchases",
        sa.Column("id", _KEY, primary_key=True),
        *_numbers("occurred_at", "attribution_window"),
        sa.Column("user_hash", _KEY, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("items", sa.Text, nullable=False),
    )
    op.create_index("purchases_by_user", "purchases", ["user_hash", "occurred_at"])
    op.create_index("purchases_by_time", "purchases", ["occurred_at"])
    op.create_table(
        "attributions",
        sa.Column("purchase_id", _KEY, primary_key=True),
        sa.Column("purchased_at", sa.BigInteger, primary_key=True),
        sa.Column("auction_created_at", sa.BigInteger, primary_key=True),
        sa.Column("auction_id", _KEY, primary_key=True),
        sa.Column("slot", _KEY, primary_key=True),
        *_numbers("clicked_at", "sales_nanos"),
        sqlite_with_rowid=False,
    )
    op.create_index("attributions_by_time", "attributions", ["clicked_at"])


def _create_totals() -> None:
    op.create_table(
        "queued_totals",
        sa.Column("id", _ROW_ID, primary_key=True),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("entries", sa.Text, nullable=False),
        sa.Column("purchases", sa.Text, nullable=False),
    )
    op.create_table(
        "series",
        sa.Column("id", _ROW_ID, primary_key=True, autoincrement=False),
        sa.Column("rollup", sa.Integer, nullable=False),
        *(sa.Column(name, _KEY) for name in _QUEUED_TEXTS[:-1]),
    )
    op.create_index("series_by_advertiser", "series", ["rollup", "advertiser", "campaign"])
    op.create_table(
        "totals",
        sa.Column("level", sa.Integer, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("series", sa.BigInteger, primary_key=True),
        sa.Column("budget_day", _KEY, primary_key=True),
        *_numbers(*_COUNTS, *_AMOUNTS),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "slot_totals",
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("currency", _KEY, primary_key=True),
        sa.Column("placement", _KEY, primary_key=True),
        *_numbers("auctions", "offered", "sold"),
        sqlite_with_rowid=False,
    )


def _queue_the_ledger() -> None:
    """Each row gets 1,000 entries. The casts are for SQLite, where an edit may leave any type."""
    cells = [
        *(f"CAST({name} AS TEXT)" for name in _QUEUED_TEXTS),
        "CAST(occurred_at AS BIGINT), CAST(type AS TEXT)",
        *(f"CAST({name} AS BIGINT)" for name in _QUEUED_NUMBERS),
        "CAST(auction_id AS TEXT)",
    ]
    if op.get_bind().dialect.name == "sqlite":
        entry, joined = f"json_array({', '.join(cells)})", "group_concat(entry, ',')"
    else:
        entry, joined = f"json_build_array({', '.join(cells)})::text", "string_agg(entry, ',')"
    op.execute(
        f"INSERT INTO queued_totals (size, entries, purchases)"
        f" SELECT count(*), '[' || {joined} || ']', '[]' FROM (SELECT {entry} AS entry,"
        " row_number() OVER (ORDER BY auction_created_at) / 1000 AS batch FROM ledger) AS numbered"
        " GROUP BY batch ORDER BY batch"
    )
