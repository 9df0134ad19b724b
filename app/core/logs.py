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

_waiting: list[bytes] = []


def write_soon(level: str, message: str, fields: dict[str, Any]) -> None:
    """For the event loop: the lines of one turn go out together, and skip `logging`'s cost."""
    if not _waiting:
        asyncio.get_running_loop().call_soon(_flush)
    _waiting.append(_line(level, message, fields))


def _flush() -> None:
    lines = b"".join(_waiting)
    _waiting.clear()
    _write(lines)


def _line(level: str, message: str, fields: dict[str, Any]) -> bytes:
    head = {"time": clock.to_text(clock.now()), "level": level, "pid": os.getpid()}
    return msgspec.json.encode({**head, "message": message, **fields}) + b"\n"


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
        _write(_line(record.levelname.lower(), record.getMessage(), fields))


def configure(level: str) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_Handler()], force=True)
    logging.getLogger("clearslot").setLevel(level.upper())
