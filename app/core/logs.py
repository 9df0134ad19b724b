"""Structured logs: one JSON object a line, on standard error."""

import asyncio
import logging
import os
import sys
import traceback
from contextlib import suppress
from typing import Any

import msgspec

from app.core import clock


class _RequestLine(msgspec.Struct, omit_defaults=True, gc=False):
    time: str
    level: str
    pid: int
    message: str
    request_id: str
    route: str
    status: int
    ms: float
    auction_id: str | None = None
    key_id: str | None = None
    refusal: str | None = None


_requests: list[tuple[Any, ...]] = []
_encode_lines = msgspec.json.Encoder().encode_lines


def log_request(*fields: Any) -> None:
    """Logs the fields of a `_RequestLine`, from `request_id` on. Only the event loop may call it.

    The lines of one turn go out together, since `logging` would cost more than a small auction.
    """
    if not _requests:
        asyncio.get_running_loop().call_soon(_write_requests)
    _requests.append(fields)


def _write_requests() -> None:
    now, pid = clock.to_text(clock.now()), os.getpid()
    lines = [_RequestLine(now, "info", pid, "request", *fields) for fields in _requests]
    _requests.clear()
    _write(_encode_lines(lines))


def _write(lines: bytes) -> None:
    with suppress(OSError):  # a full disk or a closed pipe must not fail a request
        sys.stderr.buffer.write(lines)
        sys.stderr.buffer.flush()


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info and (error := record.exc_info[1]):
            # An exception's message may quote a bid or a key. Its type and place cannot.
            frames = traceback.extract_tb(error.__traceback__)
            fields["exception"] = type(error).__name__
            fields["stack"] = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in frames]
        head = {"time": clock.to_text(clock.now()), "level": record.levelname.lower()}
        _write(
            _encode_lines([{**head, "pid": os.getpid(), "message": record.getMessage(), **fields}])
        )


def configure(level: str) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_Handler()], force=True)
    logging.getLogger("clearslot").setLevel(level.upper())
