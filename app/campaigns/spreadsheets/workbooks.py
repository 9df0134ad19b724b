"""Splits one sheet of an .xlsx, .xls or .ods workbook into rows.

calamine ends its whole process when it runs out of memory, and two cells in far corners of a small
file are enough for that. So it runs in a process of its own: `workbook_process.py`.
"""

import io
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from zipfile import BadZipFile, ZipFile

import msgspec

from app.campaigns.spreadsheets import workbook_process
from app.campaigns.spreadsheets.rows import HEAD_ROWS, MAX_COLUMNS, RawRow, TypedNumber
from app.campaigns.spreadsheets.workbook_process import Refusal, SheetRequest, SheetValues
from app.core.errors import BodyTooLargeError, InvalidError, MalformedError
from app.core.settings import Settings

_LONGEST_SECONDS = 120


def is_workbook(data: bytes) -> bool:
    return data.startswith((workbook_process.ZIP, workbook_process.XLS))


class Workbook:
    """The chosen sheet of a workbook, or its only visible one that is not empty."""

    def __init__(self, data: bytes, sheet: str | None, settings: Settings) -> None:
        limit = settings.max_import_bytes
        if (size := _unpacked_size(data)) > limit:
            raise BodyTooLargeError(
                f"The workbook unpacks to {size:,} bytes, and the limit is {limit:,}. "
                "Save the sheet as CSV, which is smaller, or split it."
            )
        request = SheetRequest(data, sheet, limit, MAX_COLUMNS)
        self._rows = _read_in_subprocess(request).rows

    def possible_headings(self) -> Iterator[tuple[str, RawRow]]:
        return (("", (number, list(map(_text, row)))) for number, row in self._rows[:HEAD_ROWS])

    def rows(self, separator: str) -> Iterator[RawRow]:
        return ((number, list(map(_text, row))) for number, row in self._rows)


def _unpacked_size(data: bytes) -> int:
    with suppress(BadZipFile, ValueError, NotImplementedError), ZipFile(io.BytesIO(data)) as parts:
        return sum(part.file_size for part in parts.infolist())
    return len(data)


def _read_in_subprocess(request: SheetRequest) -> SheetValues:
    # -P keeps this folder off the path, where numbers.py would hide the standard library's.
    command = [sys.executable, "-P", workbook_process.__file__]
    sent = msgspec.msgpack.encode(request)
    try:
        done = subprocess.run(
            command, input=sent, capture_output=True, timeout=_LONGEST_SECONDS, check=True
        )
    except subprocess.SubprocessError:
        raise MalformedError(
            "The workbook is damaged, or needs more memory or time than an import may take. "
            "Delete any cells far from the table, or save the sheet as CSV."
        ) from None
    answer: SheetValues | Refusal = msgspec.msgpack.decode(done.stdout, type=SheetValues | Refusal)
    if isinstance(answer, SheetValues):
        return answer
    if answer.pointer is None:
        raise MalformedError(answer.detail)
    raise InvalidError.at(answer.pointer, answer.detail)


def _text(value: str | float) -> str:
    """Write a number to the 15 digits that a spreadsheet keeps. A longer id gets an exponent."""
    return value if isinstance(value, str) else TypedNumber(f"{value:.15G}")
