"""Reads a file's numbers, with a decimal point or comma and any grouping of digits."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from statistics import median_low
from typing import Any

from app.campaigns.spreadsheets.escaping import clean_cell
from app.campaigns.spreadsheets.rows import SheetRow, TypedNumber
from app.campaigns.validation import BUDGETS
from app.core.errors import InvalidError
from app.core.text import quote
from clearslot.wire.campaigns import DecimalMark

_PRICES = ("value", "max_price", "min_price")
NUMBER_COLUMNS = (*_PRICES, "believed_ctr", *BUDGETS)

_FAR_LARGER = 100  # times
_SPACE = "[ \xa0\u202f\u2009'’]"
_LONGEST_NUMBER = 100
_is_simple_number = re.compile(r"\d{1,30}(\.(?!\d{3}$)\d{1,30})?", re.ASCII).fullmatch
_looks_grouped = re.compile(r"[1-9]\d{0,2}\.\d{3}").fullmatch


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d\d)*(?:{other}\d{{3}})+|(?:{_SPACE}\d{{3}})+)"
    return re.compile(
        rf"(?=.?.?\d)([+-]?(?:\d*|{grouped}))(?:{mark}(\d*))?([eE][+-]?\d{{1,4}})?", re.ASCII
    )


_NUMBERS_BY_MARK: dict[DecimalMark, re.Pattern[str]] = {
    "point": _number_pattern(r"\.", ","),
    "comma": _number_pattern(",", r"\."),
}


def unambiguous(number: str) -> str:
    """Write 1.125 as 1.1250, which no spreadsheet takes for 1125."""
    return f"{number}0" if _looks_grouped(number) else number


class NumberParser:
    """Parses a file's numbers. An ambiguous one, such as 1,250, follows the file's others."""

    def __init__(self, rows: Sequence[SheetRow], separator: str, mark: DecimalMark | None) -> None:
        self._rows, self._separator, self._given = rows, separator, mark
        self._medians: dict[Collection[str], float] = {}

    def read(self, cell: str, column: str, stored: Any) -> str | None:
        """Rewrite a number with a decimal point and no grouping. None if it is not a number."""
        if isinstance(cell, TypedNumber) or _is_simple_number(cell):
            if stored and len(cell) > 3 and cell.isdigit() and not self._given:
                _refuse_lost_mark(cell, stored)
            return cell
        readings = _readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        if self._given:
            return readings[self._given]
        doubt = "the other numbers do not settle it"
        if len(self._marks) == 1:
            number = readings[next(iter(self._marks))]
            is_larger = float(number) == max(map(float, readings.values()))
            if not (is_larger and (doubt := self._why_unlikely(number, column, stored))):
                return number
        elif self._separator == "," and "." in cell and not self._marks:
            return readings["point"]  # files with decimal commas have another separator
        raise InvalidError.at(
            "",
            f"{quote(cell)} could be {readings['point']} or {readings['comma']}, and {doubt}. "
            f"Set the `decimal` option to point for {readings['point']}, "
            f"or to comma for {readings['comma']}.",
        )

    def _why_unlikely(self, number: str, column: str, stored: Any) -> str:
        """Say why the larger reading of a number is unlikely, or nothing if it is plausible."""
        if amount := _largest(stored):
            usual, source = amount, "the stored"
        else:
            kind = BUDGETS if column in BUDGETS else _PRICES
            usual, source = self._median(kind), "this file's usual"
        is_far = usual and float(number) >= _FAR_LARGER * usual
        return f"{number} is far above {source} {usual:g}" if is_far else ""

    def _median(self, columns: Collection[str]) -> float:
        """The median of the amounts in some columns that have one reading. 0 if there are none."""
        if columns not in self._medians:
            amounts: list[float] = []
            for cell in self._cells_in(columns):
                readings = {cell} if isinstance(cell, TypedNumber) else {*_readings(cell).values()}
                amounts += map(float, readings if len(readings) == 1 else ())
            self._medians[columns] = median_low([*filter(None, amounts)] or [0.0])
        return self._medians[columns]

    @cached_property
    def _marks(self) -> set[DecimalMark]:
        """The decimal marks of the numbers, written as text, that can be read in one way only."""
        texts = {c for c in self._cells_in(NUMBER_COLUMNS) if not isinstance(c, TypedNumber)}
        return {mark for reading in map(_readings, texts) if len(reading) == 1 for mark in reading}

    def _cells_in(self, columns: Collection[str]) -> Iterator[str]:
        return (row.cells[name] for row in self._rows for name in columns if name in row.cells)


def _readings(cell: str) -> dict[DecimalMark, str]:
    """Read a cell under each decimal mark that makes it a number."""
    readings, text = {}, clean_cell(cell).removesuffix("%").rstrip()
    for mark, pattern in _NUMBERS_BY_MARK.items():
        if len(text) <= _LONGEST_NUMBER and (match := pattern.fullmatch(text)):
            whole, fraction, exponent = match.groups("")
            digits = re.sub(r"[^-\d]", "", whole) + (f".{fraction}" if fraction else "")
            if digits.strip("-"):
                readings[mark] = digits + exponent
    return readings


def _largest(stored: Any) -> float:
    return max(stored.values(), default=0) if isinstance(stored, dict) else float(stored or 0)


def _refuse_lost_mark(cell: str, stored: Any) -> None:
    """Refuse a whole number that is the stored one without its decimal point."""
    if _looks_grouped(before := str(stored)) and before.replace(".", "") == cell:
        raise InvalidError.at(
            "",
            f"{cell} looks like the stored {before}, saved by a spreadsheet that took its point "
            f"for a thousands mark. Correct the cell. Only if you do mean {cell}, set the "
            "`decimal` option.",
        )
