"""Reads request bodies, plain or gzipped, and writes JSON answers.

The size limit holds for the decompressed bytes too. Answers are not compressed.
"""

import asyncio
import zlib
from collections.abc import Iterator
from typing import Any

import msgspec
from fastapi import Request, Response
from starlette.datastructures import Headers

from app.core.errors import (
    BodyTooLargeError,
    ClearslotError,
    MalformedError,
    OverloadedError,
    SlowBodyError,
    UnsupportedEncodingError,
)
from app.core.text import quote
from app.web.worker import worker_of

PROBLEM_TYPE = "application/problem+json"
HEADERS = "headers_by_name"  # in a request's scope: the first value of each header, in bytes
ARRIVED = "body_arrived"  # in a scope whose body is whole, and so needs no timer

_BODY_SECONDS = 30
_JSON_TYPE = (b"content-type", b"application/json")
_GZIP_MARK = b"\x1f\x8b"  # no JSON, CSV or form starts so
_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_GZIP_STEP = 64 * 1024
_MOST_MEMBERS = 4096  # gzip files joined end to end, each of which costs time even if it is empty


_encode = msgspec.json.Encoder().encode


async def read_body(request: Request, limit: int | None = None) -> bytes:
    """The decoded body, whatever its Content-Type says. The limit holds as sent and as decoded."""
    scope = request.scope
    limit = limit or scope["state"]["worker"].settings.max_body_bytes
    gzipped = b"content-encoding" in scope[HEADERS] and _declares_gzip(request.headers)
    if int(scope[HEADERS].get(b"content-length", 0)) > limit:
        raise _too_large(limit)
    if ARRIVED in scope:
        body = await _receive(request, limit)
    else:
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                body = await _receive(request, limit)
        except TimeoutError:
            raise SlowBodyError(
                f"The body did not arrive within {_BODY_SECONDS} seconds."
            ) from None
    if body and (gzipped or body.startswith(_GZIP_MARK)):
        return await _decompress(request, body, limit)
    return body


async def _receive(request: Request, limit: int) -> bytes:
    """Reads a body as it was sent. One that is too large is not read to its end."""
    chunks, size, more = [], 0, True
    while more:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise MalformedError("The connection closed before the body ended.")
        chunks.append(chunk := message.get("body", b""))
        size, more = size + len(chunk), message.get("more_body", False)
        if size > limit:
            raise _too_large(limit)
        _reserve_bytes(request, len(chunk))
    return b"".join(chunks)


async def _decompress(request: Request, body: bytes, limit: int) -> bytes:
    pieces, size = [], 0
    for piece in _gunzip(body):
        size += len(piece)
        if size > limit:
            raise _too_large(limit, " once it is decompressed")
        _reserve_bytes(request, len(piece))
        pieces.append(piece)
        await asyncio.sleep(0)  # a few kilobytes can hold many megabytes, so others get a turn
    return b"".join(pieces)


def _reserve_bytes(request: Request, size: int) -> None:
    """Counts bytes against the limit on all bodies in flight together."""
    worker, scope = worker_of(request), request.scope
    if size > worker.free_body_bytes:
        raise OverloadedError
    worker.free_body_bytes -= size  # the middleware gives it back after the answer
    scope["body_bytes"] = scope.get("body_bytes", 0) + size


def release_body(request: Request) -> int:
    """Gives a body's bytes back, for a request that is about to wait. Returns how many."""
    size: int = request.scope.pop("body_bytes", 0)
    worker_of(request).free_body_bytes += size
    return size


def _declares_gzip(headers: Headers) -> bool:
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


def _gunzip(packed: bytes) -> Iterator[bytes]:
    """The decoded body in small pieces, so that the caller can stop at its limit."""
    member, members = zlib.decompressobj(_GZIP_FORMAT), 1
    try:
        for start in range(0, len(packed), _GZIP_STEP):
            rest = packed[start : start + _GZIP_STEP]
            while rest:
                if member.eof:
                    member, members = zlib.decompressobj(_GZIP_FORMAT), members + 1
                if members > _MOST_MEMBERS:
                    raise MalformedError(
                        f"The gzip body has over {_MOST_MEMBERS:,} parts. Compress it as one."
                    )
                yield member.decompress(rest, _GZIP_STEP)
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


def _too_large(limit: int, when: str = "") -> BodyTooLargeError:
    return BodyTooLargeError(
        f"The body is over the limit of {limit:,} bytes{when}. Send less at once."
    )


class _JsonResponse(Response):
    """Sets what `Response` would, without its search through optional headers."""

    def __init__(self, body: bytes, status: int) -> None:
        self.status_code, self.background, self.body = status, None, body
        self.raw_headers = [(b"content-length", b"%d" % len(body)), _JSON_TYPE]


def json_response(content: Any, status: int = 200) -> Response:
    return _JsonResponse(_encode(content), status)


def problem_response(error: ClearslotError) -> Response:
    return Response(_encode(error.problem()), error.status, error.headers, PROBLEM_TYPE)
