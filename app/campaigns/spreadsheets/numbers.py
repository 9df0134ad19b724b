"""Numbers as spreadsheets write them in different countries."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Literal, TypeAlias

from app.core.decoding import quote
from app.core.errors import InvalidError

Mark: TypeAlias = Literal["point", "comma"]

_SPACE = "[ \xa0\u202f\u2009'’]"


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d\d)*(?:{other}\d{{3}})+|(?:{_SPACE}\d{{3}})+)"
    return re.compile(
        rf"(?=.?.?\d)([+-]?(?:\d*|{grouped}))(?:{mark}(\d*))?([eE][+-]?\d{{1,4}})?", re.ASCII
    )


_SPELLINGS: dict[Mark, re.Pattern[str]] = {
    "point": _spelling(r"\.", ","),
    "comma": _spelling(",", r"\."),
}
_LONGEST = 100
_is_plain = re.compile(r"\d{1,30}(\.(?!\d{3}$)\d{1,30})?", re.ASCII).fullmatch  # as most are


class Numbers:
    """Reads the numbers of one file. Only the likes of 1,250 and 1.250 depend on the others."""

    def __init__(self, cells: Iterable[str], separator: str, mark: Mark | None) -> None:
        self._cells, self._separator, self._given = cells, separator, mark

    def read(self, cell: str) -> str | None:
        """With a decimal point and no grouping, or None if it is not a number."""
        if _is_plain(cell):
            return cell
        readings = _readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        mark = self._given or self._shown
        if mark is None and self._separator == "," and "." in cell and not self._marks:
            mark = "point"  # where the decimal mark is a comma, spreadsheets separate otherwise
        if mark is None:
            raise InvalidError.at(
                "",
                f"{quote(cell)} could be {readings['point']} or {readings['comma']}, and the "
                "other numbers do not settle it. Set the `decimal` option to point or comma.",
            )
        return readings[mark]

    @property
    def _shown(self) -> Mark | None:
        return next(iter(self._marks)) if len(self._marks) == 1 else None

    @cached_property
    def _marks(self) -> set[Mark]:
        """The decimal marks of the numbers that can be read in one way only."""
        readings = map(_readings, set(self._cells))
        return {mark for reading in readings if len(reading) == 1 for mark in reading}


def _readings(cell: str) -> dict[Mark, str]:
    readings = {}
    for mark, spelling in _SPELLINGS.items():
        if len(cell) <= _LONGEST and (match := spelling.fullmatch(cell)):
            whole, fraction, exponent = match.groups("")
            digits = re.sub(r"[^-\d]", "", whole) + (f".{fraction}" if fraction else "")
            if digits.strip("-"):
                readings[mark] = digits + exponent
    return readings
