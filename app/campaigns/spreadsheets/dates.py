"""Dates as spreadsheets write them in different countries."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Literal, TypeAlias

from app.core.decoding import quote
from app.core.errors import InvalidError

Order: TypeAlias = Literal["dmy", "mdy"]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_YEAR, _DAY, _MONTH, _NAME = r"(?P<y>\d{4})", r"(?P<d>\d\d?)", r"(?P<m>\d\d?)", r"(?P<m>[a-z]{3,9})"


def _spelling(date: str) -> re.Pattern[str]:
    return re.compile(rf"{date}(?P<rest>[ T].*)?", re.ASCII | re.IGNORECASE)


_CERTAIN = [
    _spelling(rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}"),
    _spelling(rf"{_DAY}\.{_MONTH}\.{_YEAR}"),
    _spelling(rf"{_DAY}[ -]{_NAME}[ -]{_YEAR}"),
    _spelling(rf"{_NAME} {_DAY},? {_YEAR}"),
]
_BY_ORDER: dict[Order, re.Pattern[str]] = {
    "dmy": _spelling(rf"{_DAY}[/-]{_MONTH}[/-]{_YEAR}"),
    "mdy": _spelling(rf"{_MONTH}[/-]{_DAY}[/-]{_YEAR}"),
}


class Dates:
    """Reads the dates of one file. Only the likes of 1/3/2026 depend on the others."""

    def __init__(self, cells: Iterable[str], order: Order | None) -> None:
        self._cells, self._given = cells, order

    def read(self, cell: str) -> str:
        """In ISO 8601, or as it is if it has no spelling known here."""
        for spelling in _CERTAIN:
            if date := _as_iso(spelling, cell):
                return date
        readings = _readings(cell)
        if self._given:
            return readings.get(self._given, cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), cell)
        if len(self._orders) == 1:
            return readings[next(iter(self._orders))]
        raise InvalidError.at(
            "",
            f"{quote(cell)} could be {readings['dmy'][:10]} or {readings['mdy'][:10]}, and the "
            "other dates do not settle it. Set the `dates` option to dmy or mdy.",
        )

    @cached_property
    def _orders(self) -> set[Order]:
        """The orders of the dates that can be read in one way only."""
        readings = map(_readings, set(self._cells))
        return {order for reading in readings if len(reading) == 1 for order in reading}


def _readings(cell: str) -> dict[Order, str]:
    dates = {order: _as_iso(spelling, cell) for order, spelling in _BY_ORDER.items()}
    return {order: date for order, date in dates.items() if date}


def _as_iso(spelling: re.Pattern[str], cell: str) -> str | None:
    if not (date := spelling.fullmatch(cell)):
        return None
    month = int(date["m"]) if date["m"].isdigit() else _MONTH_NUMBERS.get(date["m"].lower(), 0)
    rest = re.sub(r"^ (?=\d:)", " 0", date["rest"] or "")
    return f"{date['y']}-{month:02}-{date['d']:0>2}{rest}" if 1 <= month <= 12 else None
