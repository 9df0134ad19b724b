"""Reads a CSV file of ads into rows of text: finds its encoding, separator and headings."""

import codecs
import csv
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain, islice
from typing import NamedTuple

from app.campaigns.models import TARGETING_FIELDS
from app.core.errors import InvalidError, MalformedError
from app.core.text import quote
from clearslot.wire.campaigns import AdPatch, CampaignPatch
from clearslot.wire.problems import Fault

_MAX_FAULTS = 1000

_SEPARATORS = ",;\t|"
_HEAD_LINES = 30  # the headings are among these
_MAX_COLUMNS = 200
_MAX_BLANK_ROWS = 2**20  # a whole sheet
_is_filler = re.compile(r"(sep=.?|```\w*)?", re.IGNORECASE).fullmatch

AD_COLUMNS = AdPatch.__struct_fields__
# Maps each campaign column to the campaign's field that it sets.
CAMPAIGN_COLUMNS = {
    "campaign_status" if field == "status" else field: field
    for field in CampaignPatch.__struct_fields__
}
# An export's order. The fields for searches came later, and go last so that no column moves.
_FIRST = "ad", "campaign", "advertiser", "pricing", "value", *AD_COLUMNS, *CAMPAIGN_COLUMNS
COLUMNS = (
    *(name for name in dict.fromkeys(_FIRST) if name not in TARGETING_FIELDS),
    *TARGETING_FIELDS,
)

_BY_LETTERS = {column.replace("_", ""): column for column in COLUMNS}
# An unknown heading with one of these words is an error: ignoring it could drop an intended limit.
_SUGGESTIVE_WORDS = {
    r"\bbid\b|\bvalue": ("value",),
    r"\bmax|\bcap\b|\bprice": ("max_price",),
    r"\bmin\b|minimum|\bfloor": ("min_price",),
    r"total.*budget|lifetime|budget.*total": ("total_budget",),
    r"budget|\blimit|\bdaily\b|per day": ("daily_budget", "total_budget"),
    r"\bstart": ("starts_at",),
    r"\bends?\b|\bend(date|time)": ("ends_at",),
    r"zone|\btz\b": ("time_zone",),
    r"status|\bpaused": ("status",),
    r"currency": ("currency",),
}

_LONGEST_LINE = 2**20

_is_text_codec = re.compile(
    r"utf-(8|16|32)|ascii|cp\d|iso8859|mac-|koi8|gb|big5|shift_jis|euc"
).match
_SAVE = 'Save it as "CSV UTF-8"'
_NOT_CSV = (
    (re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0"), f"This is a workbook, not CSV. {_SAVE}."),
    (re.compile(rb"\x1f\x8b"), "This file is compressed. Unpack it first."),
    (
        re.compile(rb"--\S+\r\ncontent-disposition:", re.IGNORECASE),
        "This is a form upload. Send the file itself as the body, as curl's --data-binary does.",
    ),
)

csv.field_size_limit(_LONGEST_LINE)  # the default is too short for an ad with many curves


class SheetError(InvalidError):
    """A file's faults. It lists more than other errors do, so that all can be fixed at once."""

    def __init__(self, detail: str, faults: Sequence[Fault] = ()) -> None:
        super().__init__(detail)
        self.faults = list(faults)


class SheetFaults:
    """Collects the faults of a file by row. Rows count from 1 at the top, as in a spreadsheet."""

    def __init__(self) -> None:
        self._found: list[tuple[int, Fault]] = []

    def add(self, row: int, pointer: str, detail: str) -> None:
        """Record a fault. `pointer` starts with the column, or is empty for the whole row."""
        column, _, inner = pointer[1:].partition("/")
        place = f"Row {row}" + (f", column {column}" if column else "")
        place += f", at /{inner}" if inner else ""
        self._found.append((row, Fault(f"/rows/{row}{pointer}", f"{place}: {detail}")))
        if len(self._found) == _MAX_FAULTS:
            self.raise_if_any()

    def raise_if_any(self) -> None:
        if not (count := len(self._found)):
            return
        faults = [fault for _, fault in sorted(self._found, key=lambda found: found[0])]
        many = f"{count:,} faults" if count > 1 else "a fault"
        stopped = ", where checking stopped" if count == _MAX_FAULTS else ""
        summary = f"Nothing was imported. The file has {many}{stopped}."
        raise SheetError(f"{summary} {faults[0].detail}", faults)


class SheetRow(NamedTuple):
    number: int
    cells: dict[str, str]  # by column


class Sheet(NamedTuple):
    separator: str
    rows: list[SheetRow]
    warnings: list[str]


def read_sheet(data: bytes, encoding: str | None, max_rows: int, faults: SheetFaults) -> Sheet:
    """Split a file into rows. A row of the wrong width is left out and added to `faults`."""
    lines = _lines(data, _find_encoding(data, encoding))
    head = list(islice(lines, _HEAD_LINES))
    separator, heading_row = _find_headings(head)
    records = _records(chain(head, lines), separator)
    *above, (_, headings) = islice(records, heading_row)
    warnings = [
        f"Row {number} is above the headings, and was not read."
        for number, cells in above
        if not _is_blank(cells)
    ]
    columns = _read_headings(headings, heading_row, warnings, faults)
    faults.raise_if_any()
    named = max(place for place, heading in enumerate(headings, 1) if heading.strip())
    rows: list[SheetRow] = []
    for number, cells in records:
        if len(rows) > max_rows or number > max_rows + _MAX_BLANK_ROWS:
            break
        if _is_blank(cells):
            continue
        if named <= len(cells) <= len(headings) and not "".join(cells[named:]).strip():
            rows.append(SheetRow(number, {column: cells[at] for column, at in columns.items()}))
        else:
            faults.add(number, "", _wrong_width(cells, named, separator))
    else:
        if len(rows) <= max_rows:
            return Sheet(separator, rows, warnings)
    raise InvalidError.at("", f"The file has over {max_rows:,} rows, which is the limit. Split it.")


def _find_headings(head: list[str]) -> tuple[str, int]:
    """Find the separator and the row number that give the most known columns, including `ad`."""
    if not (text := "".join(head).strip()):
        raise MalformedError("The file is empty. It needs a row of headings, and one for each ad.")
    declared = re.match(r'"?sep=([^\w\s"])', text, re.IGNORECASE)
    candidates = []
    for separator in _SEPARATORS + (declared[1] if declared else ""):
        with suppress(csv.Error):
            records = csv.reader(head, delimiter=separator, skipinitialspace=True)
            for number, cells in enumerate(records, 1):
                if "ad" in (known := set(map(_column_of, cells[:_MAX_COLUMNS])) - {None}):
                    candidates.append(((len(known), -number, len(cells)), separator, number))
    if not candidates:
        raise InvalidError.at(
            "",
            f'No column is headed "ad". The file starts with {quote(text.splitlines()[0])}. '
            "Start it with headings such as: ad,campaign,advertiser,pricing,value",
        )
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        records = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        for number, cells in enumerate(records, 1):
            yield number, cells
    except csv.Error:
        raise MalformedError(
            f"Row {number + 1} has a cell whose quotes do not close at its end. "
            'Inside a quoted cell, write each quote twice: "{""top"": 45}".'
        ) from None


def _is_blank(cells: list[str]) -> bool:
    return bool(_is_filler("".join(cells).strip(" \t\xa0\x1a")))


def _read_headings(
    headings: list[str], row: int, warnings: list[str], faults: SheetFaults
) -> dict[str, int]:
    """Map each known column to its index, and report the unknown headings."""
    if "".join(headings[_MAX_COLUMNS:]).strip():
        raise InvalidError.at("", f"The file has over {_MAX_COLUMNS} columns, which is the limit.")
    present = list(map(_column_of, headings[:_MAX_COLUMNS]))
    places: dict[str, int] = {}
    for place, (heading, column) in enumerate(zip(headings, present, strict=False)):
        if column:
            if places.setdefault(column, place) != place:
                faults.add(row, f"/{column}", "Two columns have this heading. Keep one of them.")
        elif heading.lstrip().startswith("#") or not "".join(headings[place:]).strip():
            continue
        elif meant := _suggest_column(heading, present):
            advice = f'Did you mean "{meant}"? If it is your own, put # before its heading.'
            faults.add(row, "", f"Unknown column {quote(heading)}. {advice}")
        else:
            warnings.append(f"Column {place + 1}, {quote(heading)}, is unknown, and was not read.")
    return places


def _wrong_width(cells: list[str], headings: int, separator: str) -> str:
    """Describe a row with too few or too many cells, which could shift or clear its fields."""
    advice = (
        "Give each column a cell, even an empty one."
        if len(cells) < headings
        else f"Head each column, and put quotes around a cell that has {quote(separator)} in it."
    )
    start = quote(separator.join(cells))
    return f"There are {headings} headings, but {len(cells):,} cells in {start}. {advice}"


def _column_of(heading: str) -> str | None:
    """Match a heading such as `Daily Budget` to its column. One that starts with # is ignored."""
    if heading.lstrip().startswith("#"):
        return None
    return _BY_LETTERS.get(re.sub(r"[\W_]", "", heading[:100]).lower())


def _suggest_column(heading: str, present: Collection[str | None]) -> str | None:
    """Find the missing column that an unknown heading was probably meant to be."""
    words = re.sub(r"[\W_]+", " ", heading[:100]).strip().lower()
    absent = [column for column in COLUMNS if column not in present]
    if close := get_close_matches(words.replace(" ", "_"), absent, n=1, cutoff=0.8):
        return close[0]
    for pattern, columns in _SUGGESTIVE_WORDS.items():
        if re.search(pattern, words) and all(column in absent for column in columns):
            return columns[0]
    return None


def _find_encoding(data: bytes, named: str | None) -> str:
    """Choose the encoding that the file's first bytes show, else the one named, else UTF-8."""
    for pattern, message in _NOT_CSV:
        if pattern.match(data):
            raise MalformedError(message)
    encoding: str = json.detect_encoding(data)
    if named and (known := _codec_name(named)) and encoding == "utf-8":
        encoding = known
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        *above, line = re.split(
            r"\r\n?|\n", error.object[: error.start].decode(encoding, "replace")
        )
        raise MalformedError(
            f"The file is not {encoding.removesuffix('-sig').upper()} text: "
            f"line {len(above) + 1} has the byte 0x{error.object[error.start]:02X} after "
            f"{quote(line[-20:])}. {_SAVE}, "
            "or name its encoding with the `encoding` option, such as cp1252 or gbk."
        ) from None
    return encoding


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    while line := stream.readline(_LONGEST_LINE + 1):
        if len(line) > _LONGEST_LINE:
            raise MalformedError(
                f"A line has over {_LONGEST_LINE:,} characters, which is the limit."
            )
        yield line


def _codec_name(name: str) -> str:
    try:
        if _is_text_codec(known := codecs.lookup(name).name):
            return known
    except (LookupError, ValueError):
        pass
    detail = f"Unknown encoding {quote(name)}. Use a name such as cp1252, shift_jis or gbk."
    raise InvalidError.at("/encoding", detail)
