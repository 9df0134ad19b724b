"""The tables of auctions, whose large columns are stored compressed."""

import hashlib
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import zstandard
from sqlalchemy import BigInteger, Column, ColumnElement, Double, Index, Integer, Table, Text, func
from sqlalchemy.engine import Dialect

from app.storage.tables import Blob, metadata

_WORTH_COMPRESSING = 768  # bytes
_LARGEST = 2**30  # a damaged frame may claim any size


class _Codecs(threading.local):
    """One thread's compressor and decompressor, since threads cannot share them."""

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def compress_all(parts: Sequence[bytes]) -> list[bytes]:
    """Compresses the large parts, in one call, since each call has to wait for the GIL again."""
    large: list[Any] = [part for part in parts if len(part) >= _WORTH_COMPRESSING]
    if large and "multi_compress_to_buffer" in zstandard.backend_features:
        frames = _codecs.compressor.multi_compress_to_buffer(large)
        compressed = iter([frames[place].tobytes() for place in range(len(large))])
    else:  # that call is experimental, and not every build has it
        compressed = map(_codecs.compressor.compress, large)
    return [next(compressed) if len(part) >= _WORTH_COMPRESSING else part for part in parts]


def decompressed(stored: bytes) -> bytes:
    """The plain bytes of a stored part. A damaged one comes back as it is, for replay to report."""
    try:
        if stored[:4] == zstandard.FRAME_HEADER and zstandard.frame_content_size(stored) < _LARGEST:
            return _codecs.decompressor.decompress(stored, allow_extra_data=False)
    except zstandard.ZstdError:
        pass
    return stored


class Compressed(Blob):
    """A column that reads as the plain bytes, and NULL as none."""

    cache_ok = True

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[Any], bytes]:
        as_bytes = super().result_processor(dialect, coltype)
        return lambda value: b"" if value is None else decompressed(as_bytes(value))


def size_columns(column: ColumnElement[bytes]) -> tuple[ColumnElement[Any], ColumnElement[Any]]:
    """What `plain_size` needs of a compressed column."""
    return func.length(column), func.substr(column, 1, 18)


def plain_size(stored: int | None, start: object) -> int:
    """A part's size once it is decompressed, from its stored length and its first bytes."""
    if isinstance(start, bytes) and start.startswith(zstandard.FRAME_HEADER):
        with suppress(zstandard.ZstdError):
            return max(zstandard.frame_content_size(start), stored or 0)
    return stored or 0


auctions = Table(
    "auctions",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created_at", BigInteger, nullable=False),
    Column("format", Text, nullable=False),
    Column("engine", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("seed", BigInteger, nullable=False),
    Column("digest", Text, nullable=False),
    # These three repeat the outcome for the console's charts. No answer or charge reads them.
    Column("slot_count", Integer, nullable=False),
    Column("sold_count", Integer, nullable=False),
    Column("revenue_cpm", Double, nullable=False),
    Column("outcome", Compressed, nullable=False),
    Column("request", Compressed, nullable=False),
    Column("resolution", Compressed),
    Index(
        "auctions_by_time",
        "created_at",
        "id",
        "currency",
        "slot_count",
        "sold_count",
        "revenue_cpm",
    ),
)

# An index of auctions by winner. No answer or charge reads it.
wins = Table(
    "wins",
    metadata,
    Column("advertiser", Text, primary_key=True),
    Column("created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
)

# The auctions that `wins` does not have yet. See wins_index.py.
queued_wins = Table(
    "queued_wins",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("auctions", Text, nullable=False),  # a JSON list of wins_index._QueuedAuction
)

# How many slots were offered and sold in each quarter hour. It is added to with `wins`.
slot_totals = Table(
    "slot_totals",
    metadata,
    Column("start", BigInteger, primary_key=True),
    Column("currency", Text, primary_key=True),
    Column("placement", Text, primary_key=True),  # empty with none
    Column("auctions", BigInteger, nullable=False),
    Column("offered", BigInteger, nullable=False),
    Column("sold", BigInteger, nullable=False),
)

# How often each search sold no slot, by quarter hour. It too is added to with `wins`.
no_ad_searches = Table(
    "no_ad_searches",
    metadata,
    Column("query", Text, primary_key=True),
    Column("placement", Text, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("searches", BigInteger, nullable=False),
)

# The same by day in UTC, to find the commonest without reading the rest.
no_ad_days = Table(
    "no_ad_days",
    metadata,
    Column("start", BigInteger, primary_key=True),
    Column("query", Text, primary_key=True),
    Column("placement", Text, primary_key=True),
    Column("searches", BigInteger, nullable=False),
    Index("no_ad_days_by_searches", "start", "searches"),
)

# An index of auctions by label, and by `placement_label`.
labelled = Table(
    "labelled",
    metadata,
    Column("label", BigInteger, primary_key=True),  # from `label_number`
    Column("created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
)


def placement_label(placement: str) -> tuple[str, str]:
    """The label that finds a placement's auctions, once `WinsIndexer` has caught up."""
    return "\0placement", placement


def label_number(key: str, text: str) -> int:
    """Hashes a label, since its text may be long, and may have what PostgreSQL refuses."""
    spelt = f"{len(key)} {key}{text}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(spelt).digest()[:8], signed=True)
