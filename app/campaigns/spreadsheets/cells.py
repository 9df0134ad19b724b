"""From a cell's text to the value that a request's body would have for that field."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from app.campaigns.spreadsheets.dates import Dates, Order
from app.campaigns.spreadsheets.numbers import Mark, Numbers
from app.campaigns.spreadsheets.table import Table
from app.campaigns.validation import BUDGETS
from app.core.decoding import parse_loosely, quote
from app.core.errors import InvalidError, MalformedError
from app.core.text import unguard

NAMES = ("advertiser", "group")

_NUMBERS = ("value", "max_price", "min_price", "believed_ctr", *BUDGETS)
_TIMES = ("starts_at", "ends_at")
_JSON = {
    "value": '{"top": 45, "side": 32}',
    "believed_ctr": '{"top": 0.05}',
    "utility": "[[0, 1.5], [1.2, 0]]",
    "slot_utilities": '{"top": [[0, 1.5], [1.2, 0]]}',
}
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type


def plain(cell: str) -> str:
    """An id, a keyword or a number, without what typing adds to it."""
    return (cell if cell.isascii() else cell.translate(_NARROW)).strip()


class Cells:
    def __init__(self, table: Table, mark: Mark | None, order: Order | None) -> None:
        numbers = (cell.removesuffix("%").rstrip() for cell in _cells_in(table, _NUMBERS))
        self._numbers = Numbers(numbers, table.separator, mark)
        self._dates = Dates(_cells_in(table, _TIMES), order)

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
        return self._dates.read(text) if column in _TIMES else text

    def _number(self, text: str, column: str) -> str | float:
        percent = column == "believed_ctr" and text.endswith("%")
        number = self._numbers.read(text[:-1].rstrip() if percent else text)
        if number is None:
            return text
        if column in BUDGETS:
            return number
        return float(Decimal(number) / 100 if percent else number)


def _cells_in(table: Table, columns: tuple[str, ...]) -> Iterator[str]:
    return (plain(row.cells.get(column, "")) for row in table.rows for column in columns)


def _json(text: str, example: str) -> Any:
    try:
        return parse_loosely(text.encode())
    except MalformedError as error:
        cause = str(error).replace("The body", "It")
        detail = f"Expected JSON such as {example}, but got {quote(text)}. {cause}"
        raise InvalidError.at("", detail) from None
