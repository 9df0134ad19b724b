"""The spellings of a date or time that are read. docs/http.md lists them.

`datetime.fromisoformat` takes any character, even a digit or a sign, as the end of the date, and
reads a fraction of an hour as one of a second. So it only gets text that has been rewritten here.
"""

import re
from datetime import UTC, datetime

from app.core.wording import quote

_LONGEST = 100
_DATE = r"(?P<date>\d{4}-\d\d-\d\d|\d{8}|\d{4}-W\d\d(?:-\d)?|\d{4}W\d\d\d?)"
_TO_THE_SECOND = r"\d\d:[0-5]\d:\d\d|\d{6}"
_CLOCK = rf"(?P<clock>{_TO_THE_SECOND}|\d\d(?::?\d\d)?)"
_FRACTION = r"(?:(?:(?<=:\d\d:\d\d)[.,:]|(?<=\d{6})[.,])(?P<fraction>\d*))?"
_OFFSET = r"(?P<offset>\d\d(?::[0-5]\d(?::[0-5]\d)?|(?:[0-5]\d){0,2}))"
# In a query string, the + of an offset arrives as a space. After a bare hour that is too unsure.
_SIGN = r"(?P<sign> ?[+-]|(?:(?<=[:.,]\d\d)|(?<=\d{3})|(?<=[.,]\d))  ?)"
_UTC = r" ?(?P<utc>Z|UTC|GMT)"
_ZONE = rf"(?:{_UTC}|{_SIGN}{_OFFSET})?"
_DAY_OFFSET = r"(?:0\d|1[0-4])"

_SPELLINGS = [
    re.compile(spelling, re.ASCII).fullmatch
    for spelling in (
        rf"{_DATE}[T _/@,.:;|]{_CLOCK}{_FRACTION}{_ZONE}",
        rf"{_DATE}(?:{_UTC})?",
        # Midnight in a zone. With - and no colon it could as well be a time, as in a file's name.
        rf"{_DATE} ?(?P<sign>\+|-(?=\d\d:))(?P<offset>{_DAY_OFFSET}(?::?[0-5]\d)?)",
        rf"{_DATE}[+-](?P<clock>{_TO_THE_SECOND}){_FRACTION}{_ZONE}",
        rf"{_DATE}[+-](?P<clock>\d\d(?::?\d\d)?)(?= ?(?:[ZUG+]|-\d\d:?\d\d)){_ZONE}",
        rf"(?P<date>(?:19|2\d)\d{{6}})(?P<clock>\d{{6}}){_FRACTION}{_ZONE}",
    )
]
_EPOCH_UNITS = {10: "seconds", 13: "milliseconds", 16: "microseconds", 19: "nanoseconds"}


def read_time(text: str) -> datetime:
    """Naive if the text names no zone. A ValueError's message is for the user."""
    text = text.strip()
    if len(text) <= _LONGEST:
        for spelling in _SPELLINGS:
            if match := spelling(text.upper()):
                return _assemble(text, match.groupdict())
    raise ValueError(_cure(text))


def _assemble(text: str, parts: dict[str, str | None]) -> datetime:
    standard = f"{parts['date']}T{parts.get('clock') or '00'}"
    if fraction := parts.get("fraction"):
        standard += f".{fraction}"
    if offset := parts.get("offset"):
        standard += ("-" if "-" in (parts["sign"] or "") else "+") + offset
    try:
        return datetime.fromisoformat(standard + "Z" if parts.get("utc") else standard)
    except ValueError:
        raise ValueError(
            f"There is no such date or time as {quote(text)}. The order is year, month, day, "
            "and a clock runs from 00:00:00 to 23:59:59."
        ) from None


def _cure(text: str) -> str:
    digits = text.partition(".")[0]
    if digits.isascii() and digits.isdigit() and (unit := _EPOCH_UNITS.get(len(digits))):
        meant = datetime.fromtimestamp(int(digits[:10]), UTC)
        return (
            f"Expected an ISO 8601 date or time, but got the number {quote(text)}. "
            f"If it counts {unit} since 1970, write {meant:%Y-%m-%dT%H:%M:%SZ}."
        )
    return (
        "Expected an ISO 8601 date or time, such as 2026-03-01, 2026-03-01T09:30:00Z or "
        f"2026-03-01T09:30:00-05:00, but got {quote(text)}."
    )
