"""Rows to Arrow tables and back."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from app.archives import layout
from app.archives.arrow import pa
from app.auctions.record import Record, StoredSlot
from app.audit.parts import Rows, as_moment, as_text
from app.campaigns.contents import Version
from app.core.errors import DamagedRecordError
from app.log.leaves import Leaf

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
    entries = ([row[name] for name in layout.LEDGER.names] for row in rows.entries)
    return {
        "leaves": to_table(rows.leaves, layout.LEAVES),
        "auctions": auctions,
        "wins": wins,
        "ledger": to_table(entries, layout.LEDGER),
        "versions": to_table(rows.versions, layout.VERSIONS),
    }


def as_rows(leaves: pa.Table, auctions: pa.Table, ledger: pa.Table, versions: pa.Table) -> Rows:
    names = layout.LEDGER.names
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
    return to_table(auctions, layout.AUCTIONS), to_table(wins, layout.WINS)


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
