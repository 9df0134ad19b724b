"""Writes names and lists into cells that a spreadsheet leaves alone, and reads them back."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from app.campaigns.keywords import MARKS
from app.core.text import is_formula, quote

# East Asian keyboards type full-width digits and letters, and pasted text has invisible characters.
_TO_ASCII: dict[int, int | None] = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_TO_ASCII |= dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))

_is_scientific = re.compile(r"\d([.,]\d+)?[Ee]\+\d+").fullmatch
_is_formula_error = re.compile(r"#[A-Z/0¡¿]{3,12}[!?]|#N/?[AV]|(Err|Fehler):5\d\d").fullmatch

# In a list, a backslash makes any of these a plain character.
_SPECIAL = r"(?:[|\\'=\[]|[^\S\r\n])"
_CHARACTER = rf"(?:\\{_SPECIAL}|[^|\s])"
_ITEM = re.compile(rf"{_CHARACTER}(?:[^\S\r\n]*{_CHARACTER})*")
_ESCAPED = re.compile(rf"\\({_SPECIAL})")
# People type '-kids so that it is no formula, and a spreadsheet turns -kids into =-kids.
_GUARD = rf"['=](?=[+{re.escape(''.join(sorted(MARKS)))}])"
_JSON_LIST = r'\[(?=\s*["\]])'
_TO_ESCAPE = re.compile(rf"[|\\]|^(?:\s|{_GUARD}|{_JSON_LIST})|\s$")
_guard_of = re.compile(_GUARD).match
_is_json_list = re.compile(_JSON_LIST).match


def clean_cell(cell: str) -> str:
    """Strip an id, a word or a number, and turn its full-width characters into ASCII."""
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def escape_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or that an import would alter."""
    return f"'{text}" if _needs_escape(text) else text


def unescape_cell(cell: str) -> str:
    """Undo `escape_cell`, or normalize a cell that is not escaped. 'Tis keeps its apostrophe."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell) else _normalize(cell)


def join_items(items: Iterable[str]) -> str:
    """Write a list as one cell, with a backslash before whatever `split_items` would remove."""
    return escape_cell("|".join(_TO_ESCAPE.sub(r"\\\g<0>", item) for item in items))


def split_items(cell: str) -> list[str]:
    """Read a list from one cell: with bars or line breaks between its items, or as JSON."""
    text = unescape_cell(cell)
    if _is_json_list(text):
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(text, type=list[str])
    items = (item[1:] if _guard_of(item) else item for item in _ITEM.findall(text))
    return [_ESCAPED.sub(r"\1", item) if "\\" in item else item for item in items]


def describe_damage(text: str) -> str | None:
    """Say how a spreadsheet has destroyed an id, a name or a list's item. None if it has not."""
    if text.startswith("'"):  # it is marked as text
        return None
    for item in map(str.strip, text.replace("\n", "|").split("|")):
        if _is_scientific(item):
            return (
                f"{quote(item)} is an id that a spreadsheet has put in scientific form, which "
                "loses digits. Format the column as text, and fill it in again."
            )
        if _is_formula_error(item):
            return (
                f"{quote(item)} is a formula's error. If the cell was text that starts with - or "
                "+, type an apostrophe first, as in '-kids."
            )
    return None


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    return is_formula(bare) or _normalize(bare) != bare or describe_damage(bare) is not None


def _normalize(text: str) -> str:
    """Remove invisible differences: outer spaces, no-break spaces and decomposed accents."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())
