"""Writes CSV files that open rightly in a spreadsheet."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from tempfile import SpooledTemporaryFile

from app.core.text import is_formula

_IN_MEMORY = 16 * 2**20  # a larger file waits on disk


def text_cell(text: str | None) -> str:
    """Puts an apostrophe before a user's text that a spreadsheet would run as a formula."""
    return f"'{text}" if text and is_formula(text) else text or ""


class CsvFile:
    """A file that is written in full before any of it is sent, so that it is never cut off."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (`chunks` closes it)
        self._file.write(f"{','.join(columns)}\r\n".encode())
        self._mark = b""

    def add(self, rows: Iterable[Iterable[object]]) -> None:
        text = io.StringIO()
        # Without quotes, a ; in a name could start a new cell, and so a formula.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
        self._file.write(added := text.getvalue().encode())
        if not added.isascii():
            self._mark = codecs.BOM_UTF8  # Excel needs it

    @property
    def size(self) -> int:
        return len(self._mark) + self._file.tell()

    def chunks(self) -> Iterator[bytes]:
        """The file's bytes. It can be read only once."""
        with self._file as file:
            file.seek(0)
            yield self._mark
            while chunk := file.read(2**18):
                yield chunk
