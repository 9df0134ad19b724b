"""Merges an ad's rows into one, in a file that has a row for each keyword."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from app.campaigns.keywords import MatchType, parse_keyword
from app.campaigns.spreadsheets.cells import CellParser
from app.campaigns.spreadsheets.columns import KEYWORD_COLUMNS
from app.campaigns.spreadsheets.escaping import clean_cell, join_items
from app.campaigns.spreadsheets.rows import Sheet, SheetFaults, SheetRow
from app.campaigns.validation import read_keyword
from app.core.errors import InvalidError
from app.core.text import quote

_MARKED = {MatchType.BROAD: "{}", MatchType.PHRASE: '"{}"', MatchType.EXACT: "[{}]"}
_MATCH_TYPES = {kind.name.lower(): kind for kind in MatchType}


class _RowKeyword(NamedTuple):
    text: str  # with its marks
    is_negative: bool
    is_paused: bool
    row: int


class KeywordRows:
    """Merges rows. An empty cell says nothing here if another of the ad's rows fills it."""

    def __init__(self, sheet: Sheet, cells: CellParser, faults: SheetFaults) -> None:
        self._cells, self._faults = cells, faults
        # Without a column for the keyword's status, a keyword's row has it under `status`.
        self._status = "keyword_status" if "keyword_status" in sheet.headings else "status"
        self.left_out: list[int] = []  # the rows of paused keywords

    def merge(self, rows: Sequence[SheetRow]) -> SheetRow:
        """Return one row with the ad's `keywords`. It is paused if all that could find it are."""
        merged = self._merge_cells(rows)
        keywords = [keyword for row in rows for keyword in self._keywords_of(row)]
        finders = [keyword for keyword in keywords if not keyword.is_negative] or keywords
        if finders and all(keyword.is_paused for keyword in finders):
            merged.cells["status"] = "paused"
        else:
            self.left_out += [keyword.row for keyword in keywords if keyword.is_paused]
            keywords = [keyword for keyword in keywords if not keyword.is_paused]
            given = [row.cells["status"] for row in rows if "status" in row.cells]
            if given and not clean_cell(merged.cells.get("status", "")):
                merged.cells["status"] = "active" if any(map(clean_cell, given)) else ""
        if any("keyword" in row.cells for row in rows):
            merged.cells["keywords"] = join_items(dict.fromkeys(each.text for each in keywords))
        return merged

    def _merge_cells(self, rows: Sequence[SheetRow]) -> SheetRow:
        cells: dict[str, str] = {}
        origins: dict[str, int] = {}
        for row in rows:
            has_keyword = clean_cell(row.cells.get("keyword", ""))
            for column, cell in row.cells.items():
                if column in KEYWORD_COLUMNS or (has_keyword and column == self._status):
                    continue
                if not clean_cell(earlier := cells.get(column, "")):
                    cells[column], origins[column] = cell, row.number
                elif cell != earlier and clean_cell(cell) and self._differ(cell, earlier, column):
                    self._faults.add(
                        row.number,
                        f"/{column}",
                        f"Ad {quote(cells['ad'])} has {quote(cell)} here, but {quote(earlier)} in "
                        f"row {origins[column]}. Give it the same in all of its rows or, to treat "
                        "two keywords differently, make two ads.",
                    )
        return SheetRow(rows[0].number, cells, origins)

    def _differ(self, cell: str, other: str, column: str) -> bool:
        with suppress(InvalidError):
            return bool(self._cells.read(cell, column) != self._cells.read(other, column))
        return True

    def _keywords_of(self, row: SheetRow) -> Iterator[_RowKeyword]:
        column = "keyword"  # the one being read, for a fault to name
        try:
            for item in self._cells.read(row.cells.get(column, ""), "keywords") or ():
                column = "match_type"
                text = _with_marks(item, row.cells.get(column, ""), row.cells.get("row_type", ""))
                column = self._status
                is_paused = self._is_paused(row.cells.get(column, ""))
                column = "keyword"
                is_negative = parse_keyword(text).is_negative
                yield _RowKeyword(read_keyword(text), is_negative, is_paused, row.number)
        except InvalidError as error:
            self._faults.add(row.number, f"/{column}", error.faults[0].detail)

    def _is_paused(self, cell: str) -> bool:
        if (status := self._cells.read(cell, "status")) not in ("active", "paused", None):
            raise InvalidError.at("", f'Expected "active" or "paused", but got {quote(cell)}.')
        return bool(status == "paused")


def _with_marks(text: str, match_type: str, row_type: str) -> str:
    """Write a keyword with the marks of a match type such as Exact or negativePhrase."""
    keyword, words = parse_keyword(text), clean_cell(match_type).lower()
    name = re.sub(r"negative|match|[\W_]", "", words)
    if name and name not in _MATCH_TYPES:
        expected = "broad, phrase or exact, with or without negative"
        raise InvalidError.at("", f"Expected {expected}, but got {quote(match_type)}.")
    kind = _MATCH_TYPES.get(name, keyword.match_type)
    if keyword.match_type not in (kind, MatchType.BROAD):
        marked = keyword.match_type.name.lower()
        raise InvalidError.at("", f"This is {name}, but {quote(text)} is marked as {marked}.")
    is_negative = keyword.is_negative or "negative" in words + row_type.lower()
    return "-" * is_negative + _MARKED[kind].format(keyword.text)
