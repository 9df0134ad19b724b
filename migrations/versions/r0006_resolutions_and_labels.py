"""How stored ads stood in an auction, and the index of auctions by label."""

import hashlib
from collections.abc import Iterator
from typing import Any

import msgspec
import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_AT_ONCE = 200


class _OnlyLabels(msgspec.Struct):
    labels: dict[str, str | int] | None = None


def upgrade() -> None:
    op.add_column("auctions", sa.Column("resolution", sa.LargeBinary))
    labelled = op.create_table(
        "labelled",
        sa.Column("label", sa.BigInteger, primary_key=True),
        sa.Column("created_at", sa.BigInteger, primary_key=True),
        sa.Column("auction_id", _KEY, primary_key=True),
        sqlite_with_rowid=False,
    )
    query = sa.text(
        "SELECT id, created_at, request FROM auctions WHERE id > :after"
        f" ORDER BY id LIMIT {_AT_ONCE}"
    )
    after = ""
    while auctions := op.get_bind().execute(query, {"after": after}).all():
        if rows := [row for auction in auctions for row in _index_rows(*auction)]:
            op.bulk_insert(labelled, rows)
        after = auctions[-1].id


def _index_rows(auction_id: str, created_at: int, request: Any) -> Iterator[dict[str, Any]]:
    try:
        labels = msgspec.json.decode(request, type=_OnlyLabels).labels or {}
    except (msgspec.DecodeError, UnicodeError, RecursionError, TypeError):
        return  # a damaged record is for an audit to report
    for key, text in labels.items():
        digest = hashlib.sha256(f"{len(key)} {key}{text}".encode(errors="replace")).digest()
        label = int.from_bytes(digest[:8], signed=True)
        yield {"label": label, "created_at": created_at, "auction_id": auction_id}
