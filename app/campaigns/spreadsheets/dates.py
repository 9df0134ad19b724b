"""Reads a file's dates and times, as people and spreadsheets write them, into ISO 8601."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta

from app.campaigns.spreadsheets.escaping import clean_cell
from app.campaigns.spreadsheets.rows import SheetRow
from app.core import clock
from app.core.errors import InvalidError
from app.core.text import quote
from clearslot.wire.campaigns import DateOrder

TIME_COLUMNS = ("starts_at", "ends_at")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_DAY, _MONTH, _NAME = r"(?P<d>\d\d?)", r"(?P<m>\d\d?)", r"(?P<m>[a-z]{3,9})"
# After a number and a hyphen, two digits are more likely a day: 27-12-31.
_YEAR = r"(?P<y>\d{4}|(?<!\d-)\d\d)"
_TWELVE_HOURS = re.compile(r"[ T](0?[1-9]|1[0-2])((?::\d\d){0,2}) ?([ap])\.?m\b\.?", re.IGNORECASE)


def _pattern(date: str) -> re.Pattern[str]:
    return re.compile(rf"{date}(?:,?(?P<rest>[ T].*))?", re.ASCII | re.IGNORECASE)


def _in_each_order(mark: str) -> dict[DateOrder, re.Pattern[str]]:
    return {
        "dmy": _pattern(mark.join((_DAY, _MONTH, _YEAR))),
        "mdy": _pattern(mark.join((_MONTH, _DAY, _YEAR))),
    }


_UNAMBIGUOUS = [
    _pattern(rf"(?P<y>\d{{4}})[-/.]{_MONTH}[-/.]{_DAY}"),
    _pattern(rf"{_DAY}[ -]{_NAME}[ -]{_YEAR}"),
    _pattern(rf"{_NAME} {_DAY},? {_YEAR}"),
]
_BY_STYLE = {"dots": _in_each_order(r"\. ?"), "slashes": _in_each_order("[/-]")}


def local_time(moment: int, zone: str) -> str:
    """Write a time in ISO 8601, in a zone and with its offset."""
    with suppress(OverflowError):  # at the end of the year 9999
        time = clock.EPOCH + timedelta(microseconds=moment)
        return time.astimezone(clock.time_zone(zone)).isoformat()
    return clock.to_text(moment)


class DateParser:
    """Parses a file's dates. An ambiguous one, such as 1/3/2026, follows the file's others."""

    def __init__(self, rows: Sequence[SheetRow], order: DateOrder | None) -> None:
        self._rows, self._given = rows, order
        self._shown: dict[str, set[DateOrder]] = {}

    def read(self, cell: str) -> str:
        """Rewrite a date in ISO 8601. Text in no known format is returned unchanged."""
        for pattern in _UNAMBIGUOUS:
            if date := _as_iso(pattern, cell):
                return date
        for style in _BY_STYLE:
            if readings := _readings(cell, style):
                return self._choose(cell, style, readings)
        return cell

    def _choose(self, cell: str, style: str, readings: dict[DateOrder, str]) -> str:
        """Choose between a date's readings: by the option, or else by the file's other dates."""
        given = self._given
        if given and style == "slashes":
            if given in readings:
                return readings[given]
            raise InvalidError.at("", f"{quote(cell)} is not {given}, as the `dates` option says.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        shown = self._orders_shown(style)
        if given and (given in shown or not shown):
            return readings[given]
        if not given and len(shown) == 1:
            return readings[next(iter(shown))]
        if not shown and style == "dots":
            return readings["dmy"]
        doubt = (
            f"are not {given}, as the `dates` option says."
            if given
            else "do not settle it. Set the `dates` option to dmy or mdy."
        )
        either = f"{readings['dmy'][:10]} or {readings['mdy'][:10]}"
        raise InvalidError.at("", f"{quote(cell)} could be {either}, and the other dates {doubt}")

    def _orders_shown(self, style: str) -> set[DateOrder]:
        """The orders of the file's dates in this style that can be read in one way only."""
        if style not in self._shown:
            cells = {row.cells.get(column, "") for row in self._rows for column in TIME_COLUMNS}
            readings = (_readings(clean_cell(cell), style) for cell in cells)
            self._shown[style] = {order for each in readings if len(each) == 1 for order in each}
        return self._shown[style]


def _readings(cell: str, style: str) -> dict[DateOrder, str]:
    """Read a cell in each order of day and month that makes it a date."""
    dates = {order: _as_iso(pattern, cell) for order, pattern in _BY_STYLE[style].items()}
    return {order: date for order, date in dates.items() if date}


def _as_iso(pattern: re.Pattern[str], cell: str) -> str | None:
    if not (date := pattern.fullmatch(re.sub("[\xa0\u202f\u2009]", " ", cell))):
        return None
    month = int(date["m"]) if date["m"].isdigit() else _MONTH_NUMBERS.get(date["m"].lower(), 0)
    year = date["y"] if len(date["y"]) == 4 else f"20{date['y']}"
    return f"{year}-{month:02}-{date['d']:0>2}{_time(date['rest'])}" if 1 <= month <= 12 else None


def _time(text: str | None) -> str:
    """Rewrite what follows a date, with a 24-hour clock and two digits for the hour."""
    if text and (time := _TWELVE_HOURS.match(text)):
        hour = int(time[1]) % 12 + (12 if time[3] in "pP" else 0)
        return f" {hour:02}{time[2] or ':00'}{text[time.end() :]}"
    return re.sub(r"^ (?=\d:)", " 0", text or "")
