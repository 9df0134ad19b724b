"""Times, as whole microseconds since 1970 in UTC: the clock, periods, parsing and formatting."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from app.core.errors import InvalidError
from app.core.text import quote

SECOND = 1_000_000
MINUTE = 60 * SECOND
QUARTER_HOUR = 15 * MINUTE
HOUR = 60 * MINUTE
DAY = 24 * HOUR

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FIRST = (datetime.min.replace(tzinfo=UTC) - EPOCH) // _MICROSECOND
_LAST = (datetime.max.replace(tzinfo=UTC) - EPOCH) // _MICROSECOND

# The accepted formats of a date or time, of which docs/reference/http.md has examples. Letters are
# in either case. In place of T there may be a space or one of _/@,.:;| and, if the time has seconds
# or a zone of its own, a + or a -.
# `datetime.fromisoformat` takes any character, even a digit or a sign, as the end of the date, and
# reads a fraction of an hour as one of a second. So it only gets text that has been rewritten here.
_LONGEST_TIME = 100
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

_FORMATS = [
    re.compile(pattern, re.ASCII).fullmatch
    for pattern in (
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


def now() -> int:
    return time.time_ns() // 1000


@cache
def time_zone(name: str) -> ZoneInfo:
    """A zone's rules from the `tzdata` package. Raises KeyError for an unknown name.

    `ZoneInfo(name)` prefers the machine's own files, so replicas could disagree about the day.
    """
    if name not in time_zone_names():
        raise ZoneInfoNotFoundError(f"No time zone is named {name!r}.")
    with files("tzdata").joinpath("zoneinfo", name).open("rb") as rules:
        return ZoneInfo.from_file(rules, key=name)


@cache
def time_zone_names() -> frozenset[str]:
    return frozenset(files("tzdata").joinpath("zones").read_text().split()) - {"Factory"}


def to_text(moment: int) -> str:
    """Format a time in ISO 8601, in UTC and to the microsecond."""
    seconds, micros = divmod(moment, SECOND)
    return f"{_second_as_text(seconds)}.{micros:06d}Z"


@lru_cache(maxsize=64, typed=True)
def _second_as_text(seconds: int) -> str:
    return (EPOCH + timedelta(seconds=seconds)).isoformat()[:-6]


def to_stored_text(value: Any) -> str:
    """Like `to_text`, for a time from a table, where an edit may have left any value."""
    try:
        return to_text(value)
    except (TypeError, ValueError, OverflowError):
        return f"not a time: {value}"


def from_stored_text(text: str) -> int | None:
    """The inverse of `to_stored_text`. None for what is not a time."""
    try:
        return (datetime.fromisoformat(text) - EPOCH) // _MICROSECOND
    except (TypeError, ValueError):
        return None


def from_text(text: str, pointer: str = "", zone: tzinfo = UTC) -> int:
    """Parse a date or time, in `zone` unless it names another.

    An hour that occurs twice, as clocks go back, means the first. An error names `pointer`.
    """
    try:
        moment = _parse_time(text)
    except ValueError as error:
        raise InvalidError.at(pointer, str(error)) from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
    # An offset can push "always" and "never" past the years that `to_text` can write.
    return min(max((moment - EPOCH) // _MICROSECOND, _FIRST), _LAST)


class Period(NamedTuple):
    """The time from `start` up to, and not including, `end`. By default, all time."""

    start: int = -(2**62)
    end: int = 2**62

    @classmethod
    def read(cls, start: str | None, end: str | None, zone: tzinfo = UTC) -> "Period":
        """Parse the `from` and `to` of a query. Either may be left out."""
        always = cls()
        period = cls(
            from_text(start, "/from", zone) if start else always.start,
            from_text(end, "/to", zone) if end else always.end,
        )
        if period.start > period.end:
            raise InvalidError.at("/from", "The period starts after it ends. Swap its two ends.")
        return period

    @property
    def is_empty(self) -> bool:
        return self.start == self.end


def _parse_time(text: str) -> datetime:
    """Parse text in any accepted format, or raise a ValueError whose message is for the user."""
    text = text.strip()
    if len(text) <= _LONGEST_TIME:
        for pattern in _FORMATS:
            if match := pattern(text.upper()):
                return _assemble(text, match.groupdict())
    raise ValueError(_format_advice(text))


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


def _format_advice(text: str) -> str:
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
