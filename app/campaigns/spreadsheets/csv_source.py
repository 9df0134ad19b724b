"""Splits a CSV file into rows, in the encoding that it shows or that the user names."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from app.campaigns.models import LIST_FIELDS, NAME_FIELDS
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.rows import HEAD_ROWS, RawRow
from app.core.errors import InvalidError, MalformedError
from app.core.text import SURROGATE, quote

_SEPARATORS = ",;\t|"
_LONGEST_LINE = 2**20

_is_text_codec = re.compile(
    r"utf-(8|16|32)|ascii|cp\d|iso8859|mac-|koi8|gb|big5|shift_jis|euc"
).match
_NOT_CSV = (
    (re.compile(rb"\x1f\x8b"), "This file is compressed. Unpack it first."),
    (
        re.compile(rb"--\S+\r\ncontent-disposition:", re.IGNORECASE),
        "This is a form upload. Send the file itself as the body, as curl's --data-binary does.",
    ),
)
# The byte A0, which is the no-break space of Windows and ISO code pages.
UNDECODED_SPACE = "\udca0"

csv.field_size_limit(_LONGEST_LINE)  # the default is too short for an ad with many curves


class CsvSource:
    """A CSV file. One in an unnamed code page is read as ASCII, with other bytes undecoded."""

    def __init__(self, data: bytes, options: ImportOptions) -> None:
        for pattern, message in _NOT_CSV:
            if pattern.match(data):
                raise MalformedError(message)
        if options.sheet:
            raise InvalidError.at("/sheet", "Only a workbook has sheets. Leave this out for CSV.")
        self._data = data
        self._encoding: str = json.detect_encoding(data)
        named = options.encoding and _codec_name(options.encoding)
        if named and self._encoding == "utf-8":
            self._encoding = named
        self.is_decoded = True
        try:
            data.decode(self._encoding)
        except UnicodeDecodeError as error:
            is_compared = not "".join((*options.column, *options.where, *options.ignore)).isascii()
            if named or self._encoding != "utf-8" or is_compared or b"\0" in data:
                raise _encoding_error(error.object, error.start, self._encoding) from None
            self._encoding, self.is_decoded, self._first_bad_byte = "ascii", False, error.start

    def possible_headings(self) -> Iterator[tuple[str, RawRow]]:
        """Yield the rows that could be the headings, under each separator that could be used."""
        head = list(islice(self._lines(), HEAD_ROWS))
        declared = re.match(r'\s*"?sep=([^\w\s"])', "".join(head), re.IGNORECASE)
        for separator in _SEPARATORS + (declared[1] if declared else ""):
            with suppress(csv.Error):
                rows = csv.reader(head, delimiter=separator, skipinitialspace=True)
                yield from ((separator, row) for row in enumerate(rows, 1))

    def rows(self, separator: str) -> Iterator[RawRow]:
        number = 0
        try:
            lines = self._lines()
            rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
            for number, cells in enumerate(rows, 1):
                yield number, cells
        except csv.Error:
            raise MalformedError(
                f"Row {number + 1} has a cell whose quotes do not close at its end. Put quotes "
                'around the whole cell, and write each quote inside it twice: "{""top"": 45}", '
                'or """red boots""|-kids".'
            ) from None

    def require_ascii(self, cell: str, column: str) -> str:
        """Return a cell of an undecoded file, unless its meaning depends on the code page."""
        # In free text, A0 may be the á of a DOS code page.
        if column not in (*NAME_FIELDS, *LIST_FIELDS, "keyword"):
            cell = cell.strip(f" {UNDECODED_SPACE}")
        if not (byte := SURROGATE.search(cell)):
            return cell
        start = cell[: byte.end()].rpartition('"')[2].encode("ascii", "surrogateescape")
        # What comes before the first bad byte is good UTF-8, and is not to blame.
        position = max(self._data.find(start) + len(start) - 1, self._first_bad_byte)
        raise _encoding_error(self._data, position, "utf-8")

    def _lines(self) -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(self._data), self._encoding, "surrogateescape", "")
        while line := stream.readline(_LONGEST_LINE + 1):
            if len(line) > _LONGEST_LINE:
                raise MalformedError(
                    f"A line has over {_LONGEST_LINE:,} characters, which is the limit."
                )
            yield line


def _encoding_error(data: bytes, position: int, encoding: str) -> MalformedError:
    *above, line = re.split(r"\r\n?|\n", data[:position].decode(encoding, "replace"))
    return MalformedError(
        f"The file is not {encoding.removesuffix('-sig').upper()} text: line {len(above) + 1} has "
        f'the byte 0x{data[position]:02X} after {quote(line[-20:])}. Save it as "CSV UTF-8", '
        "or name its encoding with the `encoding` option, such as cp1252 or gbk."
    )


def _codec_name(name: str) -> str:
    try:
        if _is_text_codec(known := codecs.lookup(name).name):
            return known
    except (LookupError, ValueError):
        pass
    detail = f"Unknown encoding {quote(name)}. Use a name such as cp1252, shift_jis or gbk."
    raise InvalidError.at("/encoding", detail)
