"""Converts a cell's text to a field's value, in the number and date formats of any country."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import cached_property
from typing import Any, Literal, TypeAlias

from app.campaigns.spreadsheets.reading import Sheet
from app.campaigns.validation import BUDGETS
from app.core.decoding import parse_loosely
from app.core.errors import InvalidError, MalformedError
from app.core.text import is_formula, quote

DecimalMark: TypeAlias = Literal["point", "comma"]
DateOrder: TypeAlias = Literal["dmy", "mdy"]

NAME_COLUMNS = ("advertiser", "group", "product")
LIST_COLUMNS = ("keywords", "categories", "placements")

_NUMBER_COLUMNS = ("value", "max_price", "min_price", "believed_ctr", *BUDGETS)
_TIME_COLUMNS = ("starts_at", "ends_at")
_JSON_EXAMPLES = {
    "value": '{"top": 45, "side": 32}',
    "believed_ctr": '{"top": 0.05}',
    "utility": "[[0, 1.5], [1.2, 0]]",
    "slot_utilities": '{"top": [[0, 1.5], [1.2, 0]]}',
}
# East Asian keyboards type full-width digits and letters.
_FULL_WIDTH_TO_ASCII = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


_SPACE = "[ \xa0\u202f\u2009'’]"
_LONGEST_NUMBER = 100
_is_simple_number = re.compile(r"\d{1,30}(\.(?!\d{3}$)\d{1,30})?", re.ASCII).fullmatch


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_YEAR, _DAY, _MONTH, _NAME = r"(?P<y>\d{4})", r"(?P<d>\d\d?)", r"(?P<m>\d\d?)", r"(?P<m>[a-z]{3,9})"


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d\d)*(?:{other}\d{{3}})+|(?:{_SPACE}\d{{3}})+)"
    return re.compile(
        rf"(?=.?.?\d)([+-]?(?:\d*|{grouped}))(?:{mark}(\d*))?([eE][+-]?\d{{1,4}})?", re.ASCII
    )


def _date_pattern(date: str) -> re.Pattern[str]:
    return re.compile(rf"{date}(?P<rest>[ T].*)?", re.ASCII | re.IGNORECASE)


_NUMBERS_BY_MARK: dict[DecimalMark, re.Pattern[str]] = {
    "point": _number_pattern(r"\.", ","),
    "comma": _number_pattern(",", r"\."),
}
_UNAMBIGUOUS_DATES = [
    _date_pattern(rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}"),
    _date_pattern(rf"{_DAY}\.{_MONTH}\.{_YEAR}"),
    _date_pattern(rf"{_DAY}[ -]{_NAME}[ -]{_YEAR}"),
    _date_pattern(rf"{_NAME} {_DAY},? {_YEAR}"),
]
_DATES_BY_ORDER: dict[DateOrder, re.Pattern[str]] = {
    "dmy": _date_pattern(rf"{_DAY}[/-]{_MONTH}[/-]{_YEAR}"),
    "mdy": _date_pattern(rf"{_MONTH}[/-]{_DAY}[/-]{_YEAR}"),
}


def clean_cell(cell: str) -> str:
    """Strip an id, a keyword or a number, and turn its full-width characters into ASCII."""
    return (cell if cell.isascii() else cell.translate(_FULL_WIDTH_TO_ASCII)).strip()


def escape_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or that an import would alter."""
    return f"'{text}" if _needs_escape(text) else text


def unescape_cell(cell: str) -> str:
    """Undo `escape_cell`, or normalize a cell that is not escaped. 'Tis keeps its apostrophe."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell) else _normalize(cell)


def join_items(items: Iterable[str]) -> str:
    """Write a list as one cell. A bar or a backslash inside an item gets a backslash before it."""
    return escape_cell("|".join(re.sub(r"[|\\]", r"\\\g<0>", item) for item in items))


def split_items(cell: str) -> list[str]:
    """Read a list from one cell, with bars or line breaks between its items."""
    items = re.findall(r"(?:\\[|\\]|[^|\r\n])+", unescape_cell(cell))
    return [re.sub(r"\\([|\\])", r"\1", item.strip()) for item in items if not item.isspace()]


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    return is_formula(bare) or _normalize(bare) != bare


def _normalize(text: str) -> str:
    """Remove invisible differences: outer spaces, no-break spaces and decomposed accents."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())


class CellParser:
    """Parses the cells of one file."""

    def __init__(self, sheet: Sheet, mark: DecimalMark | None, order: DateOrder | None) -> None:
        numbers = (cell.removesuffix("%").rstrip() for cell in _cells_in(sheet, _NUMBER_COLUMNS))
        self._numbers = _NumberParser(numbers, sheet.separator, mark)
        self._dates = _DateParser(_cells_in(sheet, _TIME_COLUMNS), order)

    def read(self, cell: str, column: str) -> Any:
        """Parse a cell. An empty one is None, and bad text is left for validation to refuse."""
        if column in NAME_COLUMNS:
            return unescape_cell(cell) or None
        if column in LIST_COLUMNS:
            return split_items(cell)
        if not (text := clean_cell(cell)):
            return None
        is_json = text.startswith(("{", "[")) or column not in _NUMBER_COLUMNS
        if column in _JSON_EXAMPLES and is_json:
            return _json(cell.strip(), _JSON_EXAMPLES[column])
        if column in _NUMBER_COLUMNS:
            return self._number(text, column)
        return self._dates.read(text) if column in _TIME_COLUMNS else text

    def _number(self, text: str, column: str) -> str | float:
        percent = column == "believed_ctr" and text.endswith("%")
        number = self._numbers.read(text[:-1].rstrip() if percent else text)
        if number is None:
            return text
        if column in BUDGETS:
            return number
        return float(Decimal(number) / 100 if percent else number)


def _cells_in(sheet: Sheet, columns: tuple[str, ...]) -> Iterator[str]:
    return (clean_cell(row.cells.get(column, "")) for row in sheet.rows for column in columns)


def _json(text: str, example: str) -> Any:
    try:
        return parse_loosely(text.encode())
    except MalformedError as error:
        cause = str(error).replace("The body", "It")
        detail = f"Expected JSON such as {example}, but got {quote(text)}. {cause}"
        raise InvalidError.at("", detail) from None


class _NumberParser:
    """Parses a file's numbers. An ambiguous one, such as 1,250, follows the file's others."""

    def __init__(self, cells: Iterable[str], separator: str, mark: DecimalMark | None) -> None:
        self._cells, self._separator, self._given = cells, separator, mark

    def read(self, cell: str) -> str | None:
        """Rewrite a number with a decimal point and no grouping. None if it is not a number."""
        if _is_simple_number(cell):
            return cell
        readings = _number_readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        mark = self._given
        if mark is None and len(self._marks) == 1:
            (mark,) = self._marks
        if mark is None and self._separator == "," and "." in cell and not self._marks:
            mark = "point"  # files with decimal commas have another separator
        if mark is None:
            raise InvalidError.at(
                "",
                f"{quote(cell)} could be {readings['point']} or {readings['comma']}, and the "
                "other numbers do not settle it. Set the `decimal` option to point or comma.",
            )
        return readings[mark]

    @cached_property
    def _marks(self) -> set[DecimalMark]:
        """The decimal marks of the numbers that can be read in one way only."""
        readings = map(_number_readings, set(self._cells))
        return {mark for reading in readings if len(reading) == 1 for mark in reading}


def _number_readings(cell: str) -> dict[DecimalMark, str]:
    readings = {}
    for mark, pattern in _NUMBERS_BY_MARK.items():
        if len(cell) <= _LONGEST_NUMBER and (match := pattern.fullmatch(cell)):
            whole, fraction, exponent = match.groups("")
            digits = re.sub(r"[^-\d]", "", whole) + (f".{fraction}" if fraction else "")
            if digits.strip("-"):
                readings[mark] = digits + exponent
    return readings


class _DateParser:
    """Parses a file's dates. An ambiguous one, such as 1/3/2026, follows the file's others."""

    def __init__(self, cells: Iterable[str], order: DateOrder | None) -> None:
        self._cells, self._given = cells, order

    def read(self, cell: str) -> str:
        """Rewrite a date in ISO 8601. Text in no known format is returned unchanged."""
        for pattern in _UNAMBIGUOUS_DATES:
            if date := _as_iso(pattern, cell):
                return date
        readings = _date_readings(cell)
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
    def _orders(self) -> set[DateOrder]:
        """The orders of the dates that can be read in one way only."""
        readings = map(_date_readings, set(self._cells))
        return {order for reading in readings if len(reading) == 1 for order in reading}


def _date_readings(cell: str) -> dict[DateOrder, str]:
    dates = {order: _as_iso(pattern, cell) for order, pattern in _DATES_BY_ORDER.items()}
    return {order: date for order, date in dates.items() if date}


def _as_iso(pattern: re.Pattern[str], cell: str) -> str | None:
    if not (date := pattern.fullmatch(cell)):
        return None
    month = int(date["m"]) if date["m"].isdigit() else _MONTH_NUMBERS.get(date["m"].lower(), 0)
    rest = re.sub(r"^ (?=\d:)", " 0", date["rest"] or "")
    return f"{date['y']}-{month:02}-{date['d']:0>2}{rest}" if 1 <= month <= 12 else None
