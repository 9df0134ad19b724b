"""An archive's files and columns, and rows converted to and from them.

docs/reference/formats.md says what each file is for.

Released archives must open for ever: a change here needs a new FORMAT, and a reader for the old.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import Struct, structs

from app.auctions.record import Record, StoredSlot
from app.audit.models import DecodedOutcomes, SealedRows
from app.billing.tables import Entry
from app.campaigns.models import Version
from app.core import clock
from app.core.errors import MissingExtraError
from app.sealed_log.leaves import Leaf
from app.statements.tables import CreditRow, FinanceRow, PeriodRow, StatementRow

try:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.fs as pafs
    import pyarrow.parquet as pq
except ImportError:
    raise MissingExtraError("Archives need PyArrow", "archive") from None

__all__ = ["pa", "pafs", "pc", "pq"]

FORMAT = "clearslot-archive-2"
# This one has no `earlier_versions` or statements, and its log does not record the billing window.
FIRST_FORMAT = "clearslot-archive-1"
MANIFEST = "manifest.json"
CITED_ADS = "cited_ads.parquet"
NEARBY_HASHES = "margins.parquet"


class Manifest(Struct):
    """Describes an archive. It is written last, so a folder without it is incomplete."""

    format: str
    made_at: str
    checkpoint: str  # signed, if the archive was made with a key
    period_start: int  # in microseconds since 1970. An open end is ±2**62.
    period_end: int
    first_leaf: int
    end_leaf: int  # excluded
    parts: int
    event_window_days: float


_TEXT, _INTEGER, _TIME = pa.string(), pa.int64(), pa.timestamp("us", "UTC")
_JSON = pa.large_string()


def _columns(**types: object) -> pa.Schema:
    return pa.schema(types.items())


LEAVES = _columns(leaf=_INTEGER, text=_TEXT, sealed_at=_TIME, inherited=pa.bool_())
AUCTIONS = _columns(
    id=_TEXT,
    created_at=_TIME,
    currency=_TEXT,
    slot_count=_INTEGER,
    sold_count=_INTEGER,
    revenue_cpm=pa.float64(),
    seed=_INTEGER,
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
    price_micros=_INTEGER,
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
    amount_nanos=_INTEGER,
    predicted_nanoclicks=_INTEGER,
    occurred_at=_TIME,
    recorded_at=_TIME,
    ad=_TEXT,
    campaign=_TEXT,
    campaign_version=_INTEGER,
    budget_day=_TEXT,
    sequence=_INTEGER,
    waived_nanos=_INTEGER,
    product=_TEXT,
    placement=_TEXT,
    query=_TEXT,
    user_hash=_TEXT,
    repeat_window=_INTEGER,
    repeat_of_created_at=_TIME,
    repeat_of_auction=_TEXT,
    repeat_of_slot=_TEXT,
)
LATER_LEDGER_COLUMNS = LEDGER.names[LEDGER.names.index("product") :]  # not in the FIRST_FORMAT
VERSIONS = _columns(
    kind=_TEXT, id=_TEXT, version=_INTEGER, created_at=_TIME, key_id=_TEXT, content=_JSON
)
PERIODS = _columns(
    id=_TEXT,
    number=_INTEGER,
    until=_TIME,
    time_zone=_TEXT,
    closed_at=_TIME,
    key_id=_TEXT,
    checkpoint=_TEXT,
    log_size=_INTEGER,
    first_leaf=_INTEGER,
    first_statement=_INTEGER,
    statement_count=_INTEGER,
    totals=_JSON,
)
STATEMENTS = _columns(
    number=_INTEGER,
    period=_TEXT,
    until=_TEXT,
    advertiser=_TEXT,
    currency=_TEXT,
    lines=_JSON,
    total=_TEXT,
    brought_forward=_TEXT,
    due=_TEXT,
    carried=_TEXT,
    decimals=_INTEGER,
    checkpoint=_TEXT,
)
CREDITS = _columns(
    id=_TEXT,
    occurred_at=_TIME,
    advertiser=_TEXT,
    currency=_TEXT,
    campaign=_TEXT,
    amount_nanos=_INTEGER,
    reason=_TEXT,
    reverses=_TEXT,
    key_id=_TEXT,
)
BALANCES = _columns(campaign=_TEXT, period=_TEXT, sequence=_INTEGER, spent_nanos=pa.decimal128(38))
HASHES = _columns(hash=pa.binary())
ADS = VERSIONS.append(pa.field("part", _INTEGER))  # the part that ties each to the log
# The hashes of the leaves just outside the range. With no leaf, that of a subtree between them.
LEAF_HASHES = _columns(leaf=_INTEGER, hash=pa.binary())

# The tables of a `SealedRows`. A part has each twice: for its own rows, and for cited ones.
ROW_TABLES = {
    "leaves": LEAVES,
    "auctions": AUCTIONS,
    "ledger": LEDGER,
    "versions": VERSIONS,
    "periods": PERIODS,
    "statements": STATEMENTS,
    "credits": CREDITS,
}
# Each table is a folder, with a file for each part that has such rows.
TABLES = {
    **ROW_TABLES,
    **{f"cited_{name}": columns for name, columns in ROW_TABLES.items()},
    "earlier_versions": VERSIONS,
    "wins": WINS,
    "opening_balances": BALANCES,
    "hashes": HASHES,
}


def file_name(part: int) -> str:
    return f"{part:08d}.parquet"


def part_of(name: str) -> int:
    """The number of the part that a file in a table's folder is of, or -1 for any other name."""
    number = name.removesuffix(".parquet")
    return int(number) if number.isdecimal() and file_name(int(number)) == name else -1


_FINANCE_RECORDS: dict[str, type[FinanceRow]] = {
    "periods": PeriodRow,
    "statements": StatementRow,
    "credits": CreditRow,
}
_RECORD_COLUMNS = [name for name in Record.__struct_fields__ if name != "contents"]
_WINNER_COLUMNS = "advertiser", "ad", "campaign", "pricing", "price_micros", "ctr"
_DOES_NOT_FIT = (pa.ArrowException, TypeError, ValueError, OverflowError)


def to_table(rows: Iterable[Sequence[Any]], schema: pa.Schema) -> pa.Table:
    columns = list(zip(*rows, strict=True)) or [()] * len(schema)
    return _from_columns(dict(zip(schema.names, columns, strict=True)), schema)


def to_rows(table: pa.Table) -> list[tuple[Any, ...]]:
    return list(zip(*to_columns(table), strict=True))


def to_columns(table: pa.Table) -> list[list[Any]]:
    """A table's values, with times as microseconds, and JSON as the bytes that were hashed."""
    return [*map(_values, table.columns)]


def to_tables(rows: SealedRows) -> dict[str, pa.Table]:
    """Converts rows to the `ROW_TABLES`, and to the table `wins`."""
    auctions, wins = auctions_and_wins(rows.auctions)
    return {
        "leaves": to_table(map(structs.astuple, rows.leaves), LEAVES),
        "auctions": auctions,
        "wins": wins,
        "ledger": to_table(map(structs.astuple, rows.entries), LEDGER),
        "versions": to_table(rows.versions, VERSIONS),
        **{
            name: to_table(
                (structs.astuple(row) for row in rows.finance if type(row) is record), TABLES[name]
            )
            for name, record in _FINANCE_RECORDS.items()
        },
    }


def to_sealed_rows(
    leaves: pa.Table, auctions: pa.Table, ledger: pa.Table, versions: pa.Table, *finance: pa.Table
) -> SealedRows:
    """The rows of the `ROW_TABLES`, given in their order."""
    records = zip(_FINANCE_RECORDS.values(), finance, strict=True)
    return SealedRows(
        to_leaves(leaves),
        to_records(auctions),
        [*map(Entry, *to_columns(ledger))],
        [*map(Version, *to_columns(versions))],
        [record(*row) for record, table in records for row in to_rows(table)],
    )


def to_leaves(leaves: pa.Table) -> list[Leaf]:
    return [
        Leaf(index, text or "", sealed_at or 0, bool(inherited))
        for index, text, sealed_at, inherited in zip(*to_columns(leaves), strict=True)
        if index is not None  # an archive has no leaf that waits
    ]


def to_records(auctions: pa.Table) -> list[Record]:
    records = [*map(Record, *to_columns(auctions.select(_RECORD_COLUMNS)))]
    for record in records:
        record.created_at = clock.to_stored_text(record.created_at)
    return records


def auctions_and_wins(records: Sequence[Record]) -> tuple[pa.Table, pa.Table]:
    """Converts records to the tables `auctions` and `wins`."""
    columns = {name: [getattr(record, name) for record in records] for name in _RECORD_COLUMNS}
    columns["created_at"] = [*map(clock.from_stored_text, columns["created_at"])]
    columns["resolution"] = [resolution or None for resolution in columns["resolution"]]
    stored = _from_columns(columns, pa.schema(AUCTIONS.field(name) for name in _RECORD_COLUMNS))
    outcomes = DecodedOutcomes()
    return with_derived_columns(stored, [outcomes[record.outcome] or [] for record in records])


def with_derived_columns(
    auctions: pa.Table, outcomes: list[list[StoredSlot]]
) -> tuple[pa.Table, pa.Table]:
    """The tables `auctions` and `wins`, given the records' own columns and each one's slots.

    The other columns spell out what is in the outcomes, so that a query need not parse JSON.
    """
    sold = [[slot for slot in slots if slot.winner is not None] for slots in outcomes]
    columns: dict[str, Any] = {name: auctions[name] for name in _RECORD_COLUMNS}
    columns["slot_count"], columns["sold_count"] = [*map(len, outcomes)], [*map(len, sold)]
    columns["revenue_cpm"] = [math.fsum([slot.price_cpm for slot in slots]) for slots in sold]

    slots = [*chain.from_iterable(sold)]
    winners = [slot.winner for slot in slots]
    auction_of_slot = np.repeat(np.arange(len(sold)), columns["sold_count"] or 0)
    wins = {
        "auction_id": auctions["id"].take(auction_of_slot),
        "created_at": auctions["created_at"].take(auction_of_slot),
        "currency": auctions["currency"].take(auction_of_slot),
        "slot": [slot.id for slot in slots],
        "price_cpm": [slot.price_cpm for slot in slots],
        **{name: [*map(attrgetter(name), winners)] for name in _WINNER_COLUMNS},
    }
    return _from_columns(columns, AUCTIONS), _from_columns(wins, WINS)


def _from_columns(columns: Mapping[str, Any], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_arrays([_array(columns[f.name], f.type) for f in schema], schema=schema)


def _array(values: Any, kind: pa.DataType) -> Any:
    """Makes a column. A value that does not fit it becomes NULL, which an audit reports."""
    if isinstance(values, pa.ChunkedArray):
        return values
    try:
        return pa.array(values, kind)
    except _DOES_NOT_FIT:
        return pa.array([value if _fits(value, kind) else None for value in values], kind)


def _fits(value: Any, kind: pa.DataType) -> bool:
    with suppress(*_DOES_NOT_FIT):
        return len(pa.array([value], kind)) == 1
    return False


def _values(column: pa.ChunkedArray) -> list[Any]:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.int64())
    elif pa.types.is_large_string(column.type):
        column = column.cast(pa.large_binary()).fill_null(b"")
    values: list[Any] = column.to_pylist()
    return values
