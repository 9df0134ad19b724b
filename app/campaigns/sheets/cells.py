"""From a cell's text to the value that a request's body would have for that field."""

import re
from decimal import Decimal
from typing import Any

from app.campaigns.fields import BUDGETS
from app.campaigns.sheets.numbers import Mark, Numbers
from app.campaigns.sheets.table import Table
from app.core.errors import InvalidError, MalformedError
from app.core.reading import parse_loosely, quote
from app.core.sheets import unguard

NAMES = ("advertiser", "group")

_NUMBERS = ("value", "max_price", "min_price", "believed_ctr", *BUDGETS)
_JSON = {
    "value": '{"top": 45, "side": 32}',
    "believed_ctr": '{"top": 0.05}',
    "utility": "[[0, 1.5], [1.2, 0]]",
    "slot_utilities": '{"top": [[0, 1.5], [1.2, 0]]}',
}
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)(?![^ T])", re.ASCII)
_DOTTED = re.compile(r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})(?![^ T])", re.ASCII)


def plain(cell: str) -> str:
    """An id, a keyword or a number, without what typing adds to it."""
    return (cell if cell.isascii() else cell.translate(_NARROW)).strip()


class Cells:
    def __init__(self, table: Table, mark: Mark | None) -> None:
        numbers = (
            plain(row.cells[column]).removesuffix("%").rstrip()
            for row in table.rows
            for column in _NUMBERS
            if column in row.cells
        )
        self._numbers = Numbers(numbers, table.separator, mark)

    def read(self, cell: str, column: str) -> Any:
        """None for an empty cell. What makes no sense here is left for its field to refuse."""
        if column in NAMES:
            return unguard(cell) or None
        if not (text := plain(cell)):
            return None
        if column in _JSON and (text.startswith(("{", "[")) or column not in _NUMBERS):
            return _json(cell.strip(), _JSON[column])
        if column in _NUMBERS:
            return self._number(text, column)
        return _time(text) if column in ("starts_at", "ends_at") else text

    def _number(self, text: str, column: str) -> str | float:
        percent = column == "believed_ctr" and text.endswith("%")
        number = self._numbers.read(text[:-1].rstrip() if percent else text)
        if number is None:
            return text
        if column in BUDGETS:
            return number
        return float(Decimal(number) / 100 if percent else number)


def _json(text: str, example: str) -> Any:
    try:
        return parse_loosely(text.encode())
    except MalformedError as error:
        cause = str(error).replace("The body", "It")
        detail = f"Expected JSON such as {example}, but got {quote(text)}. {cause}"
        raise InvalidError.at("", detail) from None


def _time(text: str) -> str:
    """2026/3/1 and 1.3.2026 have one meaning each. 1/3/2026 has two, and is left to be refused."""
    if date := _YEAR_FIRST.match(text) or _DOTTED.match(text):
        clock = re.sub(r"^ (?=\d:)", " 0", text[date.end() :])
        return f"{date['y']}-{date['m']:0>2}-{date['d']:0>2}{clock}"
    return text
