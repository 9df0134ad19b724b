"""An archive's files and columns, and rows converted to and from them."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from msgspec import Struct

from app.auctions.record import Record, StoredSlot
from app.audit.models import Rows, as_moment, as_text
from app.campaigns.models import Version
from app.core.errors import ClearslotError, DamagedRecordError
from app.sealed_log.leaves import Leaf

try:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.fs as pafs
    import pyarrow.parquet as pq
except ImportError:
    raise ClearslotError("Archives need PyArrow: pip install 'clearslot[archive]'") from None

__all__ = ["pa", "pafs", "pc", "pq"]


# An archive's files and their columns. docs/archives.md describes them.
#
# Released archives must open for ever: a change here needs a new FORMAT, and a reader for the old.

FORMAT = "clearslot-archive-1"
MANIFEST = "manifest.json"
CITED_ADS = "cited_ads.parquet"
MARGINS = "margins.parquet"


class Manifest(Struct):
    """Written last, so a folder without it is no archive."""

    format: str
    made_at: str
    checkpoint: str  # signed, if the archive was made with a key
    period_start: int  # in microseconds since 1970. An open end is ±2**62.
    period_end: int
    first_leaf: int
    end_leaf: int  # excluded
    parts: int
    event_window_days: float


_TEXT, _WHOLE, _TIME = pa.string(), pa.int64(), pa.timestamp("us", "UTC")
_JSON = pa.large_string()


def _columns(**types: object) -> pa.Schema:
    return pa.schema(types.items())


LEAVES = _columns(leaf=_WHOLE, text=_TEXT, sealed_at=_TIME, inherited=pa.bool_())
AUCTIONS = _columns(
    id=_TEXT,
    created_at=_TIME,
    currency=_TEXT,
    slot_count=_WHOLE,
    sold_count=_WHOLE,
    revenue_cpm=pa.float64(),
    seed=_WHOLE,
    digest=_TEXT,
    format=_TEXT,
    engine=_TEXT,
    outcome=_JSON,
    request=_JSON,
    resolution=_JSON,
)
WINS = _columns(
    auction_id=_TEXT,
    created_at=_TIME,
    currency=_TEXT,
    slot=_TEXT,
    price_cpm=pa.float64(),
    advertiser=_TEXT,
    ad=_TEXT,
    campaign=_TEXT,
    pricing=_TEXT,
    price_micros=_WHOLE,
    ctr=pa.float64(),
)
LEDGER = _columns(
    auction_created_at=_TIME,
    auction_id=_TEXT,
    slot=_TEXT,
    type=_TEXT,
    advertiser=_TEXT,
    pricing=_TEXT,
    currency=_TEXT,
    amount_nanos=_WHOLE,
    predicted_nanoclicks=_WHOLE,
    occurred_at=_TIME,
    recorded_at=_TIME,
    ad=_TEXT,
    campaign=_TEXT,
    campaign_version=_WHOLE,
    budget_day=_TEXT,
    sequence=_WHOLE,
    waived_nanos=_WHOLE,
)
VERSIONS = _columns(
    kind=_TEXT, id=_TEXT, version=_WHOLE, created_at=_TIME, key_id=_TEXT, content=_JSON
)
BALANCES = _columns(campaign=_TEXT, period=_TEXT, sequence=_WHOLE, spent_nanos=pa.decimal128(38))
HASHES = _columns(hash=pa.binary())
ADS = VERSIONS.append(pa.field("part", _WHOLE))  # the part that ties each to the log
MARGIN_HASHES = _columns(leaf=_WHOLE, hash=pa.binary())  # no leaf: a hash of what lies between

_ROWS = {"leaves": LEAVES, "auctions": AUCTIONS, "ledger": LEDGER, "versions": VERSIONS}
# A folder for each, with a file for each part that has such rows.
TABLES = {
    **_ROWS,
    **{f"cited_{name}": columns for name, columns in _ROWS.items()},
    "wins": WINS,
    "opening_balances": BALANCES,
    "hashes": HASHES,
}


def file_name(part: int) -> str:
    return f"{part:08d}.parquet"


_RECORD_COLUMNS = [name for name in Record.__struct_fields__ if name != "contents"]
_UNFIT = (pa.ArrowException, TypeError, ValueError, OverflowError)


def to_table(rows: Iterable[Sequence[Any]], schema: pa.Schema) -> pa.Table:
    columns = list(zip(*rows, strict=True)) or [()] * len(schema)
    arrays = [_array(values, field.type) for values, field in zip(columns, schema, strict=True)]
    return pa.Table.from_arrays(arrays, schema=schema)


def to_rows(table: pa.Table) -> list[tuple[Any, ...]]:
    return list(zip(*to_columns(table), strict=True))


def to_columns(table: pa.Table) -> list[list[Any]]:
    """Times come as microseconds, and JSON as the bytes that were hashed."""
    return [*map(_values, table.columns)]


def from_rows(rows: Rows) -> dict[str, pa.Table]:
    auctions, wins = auctions_and_wins(rows.auctions)
    entries = ([row[name] for name in LEDGER.names] for row in rows.entries)
    return {
        "leaves": to_table(rows.leaves, LEAVES),
        "auctions": auctions,
        "wins": wins,
        "ledger": to_table(entries, LEDGER),
        "versions": to_table(rows.versions, VERSIONS),
    }


def as_rows(leaves: pa.Table, auctions: pa.Table, ledger: pa.Table, versions: pa.Table) -> Rows:
    names = LEDGER.names
    return Rows(
        # An archive has nothing that waits, so a leaf with no place is no leaf.
        [
            Leaf(n, t or "", at or 0, bool(old))
            for n, t, at, old in to_rows(leaves)
            if n is not None
        ],
        as_records(auctions),
        [dict(zip(names, row, strict=True)) for row in to_rows(ledger)],
        [Version(*row) for row in to_rows(versions)],
    )


def as_records(auctions: pa.Table) -> list[Record]:
    records = [Record(*row) for row in to_rows(auctions.select(_RECORD_COLUMNS))]
    for record in records:
        record.created_at = as_text(record.created_at)
    return records


def auctions_and_wins(records: Iterable[Record]) -> tuple[pa.Table, pa.Table]:
    """For queries, both spell out what is in the outcome."""
    auctions, wins = [], []
    for r in records:
        slots: list[StoredSlot] = []
        with suppress(DamagedRecordError):
            slots = r.slots()
        head = r.id, as_moment(r.created_at), r.currency
        won = [
            (
                *head,
                s.id,
                s.price_cpm,
                w.advertiser,
                w.ad,
                w.campaign,
                w.pricing,
                w.price_micros,
                w.ctr,
            )
            for s in slots
            if (w := s.winner)
        ]
        sales = len(slots), len(won), math.fsum([win[4] for win in won])
        texts = r.outcome, r.request, r.resolution or None
        auctions.append((*head, *sales, r.seed, r.digest, r.format, r.engine, *texts))
        wins += won
    return to_table(auctions, AUCTIONS), to_table(wins, WINS)


def _array(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    """What does not fit its column, after an edit in SQLite, is left NULL for the audit to find."""
    try:
        return pa.array(values, kind)
    except _UNFIT:
        return pa.array([value if _fits(value, kind) else None for value in values], kind)


def _fits(value: Any, kind: pa.DataType) -> bool:
    with suppress(*_UNFIT):
        return len(pa.array([value], kind)) == 1
    return False


def _values(column: pa.ChunkedArray) -> list[Any]:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.int64())
    elif pa.types.is_large_string(column.type):
        column = column.cast(pa.large_binary()).fill_null(b"")
    return list(column.to_pylist())
