"""Compressed request bodies. Only gzip is taken."""

import zlib
from collections.abc import Iterator

from starlette.datastructures import Headers

from app.core.errors import MalformedError, UnsupportedEncodingError
from app.core.wording import quote

GZIP_MARK = b"\x1f\x8b"  # no JSON, CSV or form starts so

_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_STEP = 64 * 1024
_MOST_MEMBERS = 4096  # gzip files joined end to end, each of which costs time even if it is empty


def declares_gzip(headers: Headers) -> bool:
    declared = ",".join(headers.getlist("content-encoding"))
    if not declared:
        return False
    names = [name.strip() for name in declared.lower().split(",")]
    codings = [name for name in names if name not in ("", "identity")]
    if codings not in ([], ["gzip"], ["x-gzip"]):
        raise UnsupportedEncodingError(
            f"The Content-Encoding {quote(declared)} is not supported. "
            "Compress the body once with gzip, or send it as it is without this header."
        )
    return bool(codings)


def gunzip(packed: bytes) -> Iterator[bytes]:
    """The decoded body in small pieces, so that the caller can stop at its limit."""
    member, members = zlib.decompressobj(_GZIP_FORMAT), 1
    try:
        for start in range(0, len(packed), _STEP):
            rest = packed[start : start + _STEP]
            while rest:
                if member.eof:
                    member, members = zlib.decompressobj(_GZIP_FORMAT), members + 1
                if members > _MOST_MEMBERS:
                    raise MalformedError(
                        f"The gzip body has over {_MOST_MEMBERS:,} parts. Compress it as one."
                    )
                yield member.decompress(rest, _STEP)
                rest = member.unused_data if member.eof else member.unconsumed_tail
    except zlib.error:
        raise MalformedError(
            "The body is not valid gzip. Send a compressed body as binary (curl: --data-binary), "
            "and a plain one without Content-Encoding."
        ) from None
    if not member.eof:
        raise MalformedError(
            "The gzip body is cut short. Close the compressor before sending, and send all of it."
        )
