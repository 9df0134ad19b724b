"""Records as JSON Lines, for audits without the database."""

import io
import json
from collections.abc import Iterator
from typing import Any, BinaryIO

import msgspec

from app.auctions.record import Record

_TEXTS = ("outcome", "request")


def to_line(record: Record) -> str:
    """The hashed bytes go as JSON strings, in ASCII, so that no editor or shell respells them."""
    fields = msgspec.structs.asdict(record)
    del fields["resolution"], fields["contents"]
    fields |= {name: fields[name].decode(errors="surrogateescape") for name in _TEXTS}
    return json.dumps(fields, separators=(",", ":"), default=repr)


def from_line(line: str) -> Record:
    """Raises ValueError, with the reason, if the line is not a record."""
    try:
        fields: Any = json.loads(line)
        if not isinstance(fields, dict):
            raise ValueError("it is not a JSON object")
        for name in _TEXTS:
            if isinstance(fields.get(name), str):
                fields[name] = fields[name].encode(errors="surrogateescape")
        record = msgspec.convert(fields, Record)
        msgspec.json.encode(record.id + record.digest + record.currency)  # refuses half a character
    except (msgspec.ValidationError, RecursionError) as error:
        raise ValueError(str(error)) from None
    return record


def lines(stream: BinaryIO) -> Iterator[tuple[int, str]]:
    """An export's numbered lines, in any encoding and line ending that Windows gives it."""
    buffered = io.BufferedReader(stream)  # type: ignore[type-var]
    encoding = json.detect_encoding(buffered.peek(4)[:4])
    text = io.TextIOWrapper(buffered, encoding, errors="replace")
    for number, line in enumerate(text, start=1):
        if content := line.strip().lstrip("\ufeff"):  # joined files have a mark each
            yield number, content
