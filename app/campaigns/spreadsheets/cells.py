"""Converts a cell's text to a field's value, and a field's value to a cell's text."""

import re
from decimal import Decimal
from typing import Any

import msgspec

from app.campaigns.models import LIST_FIELDS, NAME_FIELDS
from app.campaigns.spreadsheets.dates import TIME_COLUMNS, DateParser, local_time
from app.campaigns.spreadsheets.escaping import (
    clean_cell,
    describe_damage,
    escape_cell,
    join_items,
    split_items,
    unescape_cell,
)
from app.campaigns.spreadsheets.numbers import NUMBER_COLUMNS, NumberParser, unambiguous
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.rows import Sheet, TypedNumber
from app.campaigns.validation import BUDGETS
from app.core import clock
from app.core.decoding import parse_loosely
from app.core.errors import InvalidError, MalformedError
from app.core.text import quote

_JSON_EXAMPLES = {
    "value": '{"top": 45, "side": 32}',
    "believed_ctr": '{"top": 0.05}',
    "utility": "[[0, 1.5], [1.2, 0]]",
    "slot_utilities": '{"top": [[0, 1.5], [1.2, 0]]}',
}
_STATUS_WORDS = {
    "active": "active enabled yes y true on 1",
    "paused": "paused disabled inactive archived removed deleted no n false off 0",
}
_STATUSES = {word: status for status, words in _STATUS_WORDS.items() for word in words.split()}
_NO_DATE = "[]"  # as Google Ads Editor writes it


class CellParser:
    """Parses the cells of one file."""

    def __init__(self, sheet: Sheet, options: ImportOptions) -> None:
        rows = sheet.ad_rows + sheet.campaign_rows
        self._numbers = NumberParser(rows, sheet.separator, options.decimal)
        self._dates = DateParser(rows, options.dates)

    def read(self, cell: str, column: str, stored: Any = None) -> Any:
        """Parse a cell. An empty one is None, and bad text is left for validation to refuse."""
        if not cell:
            return None
        if column in NAME_FIELDS or column in LIST_FIELDS:
            if (damage := describe_damage(cell.strip())) and cell.strip() != stored:
                raise InvalidError.at("", damage)
            return (split_items if column in LIST_FIELDS else unescape_cell)(cell) or None
        if not (text := cell if isinstance(cell, TypedNumber) else clean_cell(cell)):
            return None
        if column in _JSON_EXAMPLES and (text[0] in "{[" or column not in NUMBER_COLUMNS):
            return _json(cell.strip(), _JSON_EXAMPLES[column])
        if column in NUMBER_COLUMNS:
            return self._number(text, column, stored)
        if column in TIME_COLUMNS:
            return None if text == _NO_DATE else self._dates.read(text)
        return _STATUSES.get(text.lower(), text) if column.endswith("status") else text

    def _number(self, text: str, column: str, stored: Any) -> str | Decimal | float:
        is_percent = text[-1] == "%"
        if is_percent and column != "believed_ctr":
            return text
        if (number := self._numbers.read(text, column, stored)) is None:
            return str(text)
        if column in BUDGETS:
            return Decimal(number)
        return float(Decimal(number) / 100 if is_percent else number)


def format_cell(field: str, value: Any, zone: str = "UTC") -> str:
    """Write a field's value as the cell that is read as it. A time is written in `zone`."""
    if value is None:
        return ""
    if field in LIST_FIELDS:
        return join_items(value)
    if field in NAME_FIELDS:
        return escape_cell(value)
    if field in TIME_COLUMNS:
        return local_time(clock.from_text(value), zone)
    text = value if isinstance(value, str) else msgspec.json.encode(value).decode()
    return unambiguous(text) if field in NUMBER_COLUMNS else text


def _json(text: str, example: str) -> Any:
    if "\xa0" in text:  # a no-break space is a space, except in a slot's id
        text = re.sub(r'("(?:\\.|[^"\\])*"?)|\xa0', lambda found: found[1] or " ", text)
    try:
        return parse_loosely(text.encode(errors="replace"))
    except MalformedError as error:
        cause = str(error).replace("The body", "It")
        detail = f"Expected JSON such as {example}, but got {quote(text)}. {cause}"
        raise InvalidError.at("", detail) from None
