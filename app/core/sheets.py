"""Text in a spreadsheet's cell: guarded against running as a formula, and read back exactly."""

import unicodedata

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # and their full-width forms


def is_formula(text: str) -> bool:
    return text.lstrip().startswith(_FORMULA_STARTS)


def guard(text: str) -> str:
    """The cell that `unguard` reads as this very text, and that no spreadsheet runs."""
    return f"'{text}" if _needs_guard(text) else text


def unguard(cell: str) -> str:
    """A guarded text as it stands, and any other tidied. The apostrophe of 'Tis is no guard."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else _tidy(cell)


def _needs_guard(text: str) -> bool:
    bare = text.lstrip("'")
    return is_formula(bare) or _tidy(bare) != bare


def _tidy(text: str) -> str:
    """Without the differences that the person who typed it cannot see."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())
