"""Finding the table in a CSV file: its separator, its headings and its rows."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from app.campaigns.spreadsheets.columns import column_of, perhaps_meant
from app.campaigns.spreadsheets.decoding import LONGEST_LINE
from app.campaigns.spreadsheets.faults import Faults
from app.core.decoding import quote
from app.core.errors import InvalidError, MalformedError

_SEPARATORS = ",;\t|"
_HEAD_LINES = 30  # the headings are among these
_MOST_COLUMNS = 200
_MOST_BLANK_ROWS = 2**20  # a whole sheet
_is_framing = re.compile(r"(sep=.?|```\w*)?", re.IGNORECASE).fullmatch

csv.field_size_limit(LONGEST_LINE)  # the default is too short for an ad with many curves


class Row(NamedTuple):
    number: int
    cells: dict[str, str]  # by column


class Table(NamedTuple):
    separator: str
    rows: list[Row]
    warnings: list[str]


def read_table(lines: Iterator[str], most_rows: int, faults: Faults) -> Table:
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
    faults.finish()
    named = max(place for place, heading in enumerate(headings, 1) if heading.strip())
    rows: list[Row] = []
    for number, cells in records:
        if len(rows) > most_rows or number > most_rows + _MOST_BLANK_ROWS:
            break
        if _is_blank(cells):
            continue
        if named <= len(cells) <= len(headings) and not "".join(cells[named:]).strip():
            rows.append(Row(number, {column: cells[at] for column, at in columns.items()}))
        else:
            faults.add(number, "", _wrong_width(cells, named, separator))
    else:
        if len(rows) <= most_rows:
            return Table(separator, rows, warnings)
    raise InvalidError.at(
        "", f"The file has over {most_rows:,} rows, which is the limit. Split it."
    )


def _find_headings(head: list[str]) -> tuple[str, int]:
    """The separator and the row that give the most known columns, `ad` among them."""
    if not (text := "".join(head).strip()):
        raise MalformedError("The file is empty. It needs a row of headings, and one for each ad.")
    declared = re.match(r'"?sep=([^\w\s"])', text, re.IGNORECASE)
    candidates = []
    for separator in _SEPARATORS + (declared[1] if declared else ""):
        with suppress(csv.Error):
            records = csv.reader(head, delimiter=separator, skipinitialspace=True)
            for number, cells in enumerate(records, 1):
                if "ad" in (known := set(map(column_of, cells[:_MOST_COLUMNS])) - {None}):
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
    return bool(_is_framing("".join(cells).strip(" \t\xa0\x1a")))


def _read_headings(
    headings: list[str], row: int, warnings: list[str], faults: Faults
) -> dict[str, int]:
    """Each known column's place."""
    if "".join(headings[_MOST_COLUMNS:]).strip():
        raise InvalidError.at("", f"The file has over {_MOST_COLUMNS} columns, which is the limit.")
    present = list(map(column_of, headings[:_MOST_COLUMNS]))
    places: dict[str, int] = {}
    for place, (heading, column) in enumerate(zip(headings, present, strict=False)):
        if column:
            if places.setdefault(column, place) != place:
                faults.add(row, f"/{column}", "Two columns have this heading. Keep one of them.")
        elif heading.lstrip().startswith("#") or not "".join(headings[place:]).strip():
            continue
        elif meant := perhaps_meant(heading, present):
            cure = f'Did you mean "{meant}"? If it is your own, put # before its heading.'
            faults.add(row, "", f"Unknown column {quote(heading)}. {cure}")
        else:
            warnings.append(f"Column {place + 1}, {quote(heading)}, is unknown, and was not read.")
    return places


def _wrong_width(cells: list[str], headings: int, separator: str) -> str:
    """A cell that is missing or split would shift the others, or clear a field."""
    cure = (
        "Give each column a cell, even an empty one."
        if len(cells) < headings
        else f"Head each column, and put quotes around a cell that has {quote(separator)} in it."
    )
    start = quote(separator.join(cells))
    return f"There are {headings} headings, but {len(cells):,} cells in {start}. {cure}"
