"""Large parts of a record are stored compressed. The digest is always of the plain bytes."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import zstandard
from sqlalchemy import ColumnElement, func
from sqlalchemy.engine import Dialect

from app.storage.tables import Blob

_WORTH_PACKING = 768  # bytes
_LARGEST = 2**30  # a damaged frame may claim any size


class _Codecs(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def pack_all(parts: Sequence[bytes]) -> list[bytes]:
    """In one call, since each gives up the GIL and has to wait for it again."""
    large: list[Any] = [part for part in parts if len(part) >= _WORTH_PACKING]
    if large and "multi_compress_to_buffer" in zstandard.backend_features:
        frames = _codecs.compressor.multi_compress_to_buffer(large)
        packed = iter([frames[place].tobytes() for place in range(len(large))])
    else:  # that call is experimental, and not every build has it
        packed = map(_codecs.compressor.compress, large)
    return [next(packed) if len(part) >= _WORTH_PACKING else part for part in parts]


def unpacked(stored: bytes) -> bytes:
    """No JSON starts as a frame does. A damaged frame comes back as it is, for replay to report."""
    try:
        if stored[:4] == zstandard.FRAME_HEADER and zstandard.frame_content_size(stored) < _LARGEST:
            return _codecs.decompressor.decompress(stored, allow_extra_data=False)
    except zstandard.ZstdError:
        pass
    return stored


class Packed(Blob):
    """A column that reads as the plain bytes, and NULL as none."""

    cache_ok = True

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[Any], bytes]:
        as_bytes = super().result_processor(dialect, coltype)
        return lambda value: b"" if value is None else unpacked(as_bytes(value))


def size_columns(column: ColumnElement[bytes]) -> tuple[ColumnElement[Any], ColumnElement[Any]]:
    """What `plain_size` needs of a packed column."""
    return func.length(column), func.substr(column, 1, 18)


def plain_size(stored: int | None, start: object) -> int:
    """A frame says in its first bytes how large it will be."""
    if isinstance(start, bytes) and start.startswith(zstandard.FRAME_HEADER):
        with suppress(zstandard.ZstdError):
            return max(zstandard.frame_content_size(start), stored or 0)
    return stored or 0
