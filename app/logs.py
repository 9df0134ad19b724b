"""Structured logs: one JSON object a line, on standard error."""

import logging
import os
import sys
import traceback
from typing import Any

import msgspec

from app import clock


def write(level: str, message: str, fields: dict[str, Any]) -> None:
    """Each request's own line comes straight here, which spares it the cost of `logging`."""
    line = {
        "time": clock.to_text(clock.now()),
        "level": level,
        "pid": os.getpid(),
        "message": message,
        **fields,
    }
    try:
        sys.stderr.write(msgspec.json.encode(line).decode() + "\n")
    except (OSError, UnicodeError):  # a full disk or a closed pipe must not fail the request
        return


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info and (error := record.exc_info[1]):
            # An exception's message may quote a bid or a key. Its type and place cannot.
            frames = traceback.extract_tb(error.__traceback__)
            fields["exception"] = type(error).__name__
            fields["stack"] = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in frames]
        write(record.levelname.lower(), record.getMessage(), fields)


def configure(level: str) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_Handler()], force=True)
    logging.getLogger("clearslot").setLevel(level.upper())
