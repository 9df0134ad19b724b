"""Writes and reads exports: auctions' records as JSON Lines, for audits with no database."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO, NamedTuple, TextIO

import msgspec
from more_itertools import split_after

from app.auctions.record import Record
from app.core.errors import ClearslotError

_TEXTS = ("outcome", "request", "resolution")
_CHUNK = 2**16
_LOOK_AHEAD = 2**20  # a file with no field of a record in so many characters is no export
_FIELD = re.compile(r'"(?:format"\s*:\s*"clearslot-|(?:outcome|request)"\s*:\s*"[\[{])')
_COMMENT = re.compile("[\ufeff \t]*(#|//)")
_STRUCTURE = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+("?)|[][{},]', re.DOTALL)


class ExportLine(NamedTuple):
    """The text of one record in an export."""

    position: str  # such as "line 3"
    text: str


def to_line(record: Record) -> str:
    """A record as a line of ASCII, with its hashed JSON in strings so that no tool respells it."""
    fields = msgspec.structs.asdict(record)
    fields |= {name: _to_text(fields[name]) for name in _TEXTS}
    fields["contents"] = [*map(_to_text, record.contents)]
    for name in ("resolution", "contents"):
        if not fields[name]:
            del fields[name]
    return json.dumps(fields, separators=(",", ":"), default=repr)


def from_line(line: str) -> Record:
    """The record on a line. Raises ValueError, with the reason, if there is none."""
    try:
        fields: Any = json.loads(line)
        if not isinstance(fields, dict):
            raise ValueError("it is not a JSON object")
        fields |= {name: _to_bytes(fields[name]) for name in _TEXTS if name in fields}
        if isinstance(fields.get("contents"), list):
            fields["contents"] = [*map(_to_bytes, fields["contents"])]
        record = msgspec.convert(fields, Record)
        msgspec.json.encode(record.id + record.digest + record.currency)  # refuses half a character
    except (msgspec.ValidationError, RecursionError) as error:
        raise ValueError(str(error)) from None
    return record


def read_lines(stream: BinaryIO) -> Iterator[ExportLine]:
    """The text of each record in an export.

    The file may be gzipped, saved again as one JSON array, and have any encoding and line ending
    that Windows gives it. A line that starts with # or // is a comment.
    """
    try:
        pieces, start = _without_comments(_decoded(stream)), ""
        while len(start) < _LOOK_AHEAD and (piece := next(pieces, None)) is not None:
            start += piece
        opening = start.lstrip("\ufeff \t\n")
        if opening and opening.strip() != "[]" and not _FIELD.search(start):
            raise ClearslotError(
                "This is not an export: it has no record of an auction. "
                "`clearslot export > FILE` makes one, and an archive's folder goes after --archive."
            )
        if re.match(r"\[\s*[]{]|\{\n", opening):  # an array, or records spread over many lines
            values = _values(chain([opening], pieces))
            yield from (ExportLine(f"item {n}", value) for n, value in enumerate(values, start=1))
            return
        whole = split_after(chain(io.StringIO(start), pieces), lambda piece: piece[-1] == "\n")
        for number, line in enumerate(whole, start=1):
            if content := "".join(line).strip().lstrip("\ufeff"):  # joined files have a mark each
                yield ExportLine(f"line {number}", content)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ClearslotError(
            f"The file is cut short or damaged ({error}). Copy it again."
        ) from None


def _to_text(hashed: bytes) -> str:
    return hashed.decode(errors="surrogateescape")


def _to_bytes(text: object) -> object:
    return text.encode(errors="surrogateescape") if isinstance(text, str) else text


def _decoded(stream: BinaryIO) -> TextIO:
    buffered: io.BufferedReader[Any] = io.BufferedReader(stream)
    if buffered.peek(2)[:2] == b"\x1f\x8b":
        buffered = io.BufferedReader(gzip.GzipFile(fileobj=buffered))
    return io.TextIOWrapper(buffered, json.detect_encoding(buffered.peek(4)[:4]), errors="replace")


def _without_comments(text: TextIO) -> Iterator[str]:
    """The lines, with an empty one for each comment. A long one comes in pieces.

    A JSON string cannot span lines, so this never cuts into a record.
    """
    at_line_start, in_comment = True, False
    while piece := text.readline(_CHUNK):
        if at_line_start:
            in_comment = _COMMENT.match(piece) is not None
        at_line_start = piece[-1] == "\n"
        if at_line_start or not in_comment:
            yield "\n" if in_comment else piece


def _values(chunks: Iterator[str]) -> Iterator[str]:
    """The text of each value in a run of arrays or of objects, in constant memory.

    It only finds where they end, so that one which is not JSON is reported, and the rest audited.
    """
    text, start, scanned, depth = "", 0, 0, 0
    for chunk in chunks:
        text, scanned, start = text[start:] + chunk, scanned - start, 0
        while (token := _STRUCTURE.search(text, scanned)) and token[1] != "":  # or half a string
            scanned, mark = token.end(), token[0]
            if depth == 0 and mark in ("[", ",", "]"):
                if leftover := text[start : token.start()].strip("\ufeff \t\n"):
                    yield leftover
                start = scanned
            elif mark == "{":
                depth += 1
            elif mark == "}" and (depth := max(depth - 1, 0)) == 0:
                yield text[start:scanned]
                start = scanned
    if rest := text[start:].strip():
        yield rest
