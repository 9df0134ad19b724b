"""Time, kept as whole microseconds since 1970 in UTC, so that both databases store it alike."""

import re
import time
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from app.core.errors import InvalidError

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# In a query string, the + of an offset arrives as a space.
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")


def now() -> int:
    return time.time_ns() // 1000


def to_text(moment: int) -> str:
    return (_EPOCH + moment * _MICROSECOND).isoformat(timespec="microseconds")[:-6] + "Z"


def from_text(text: str, pointer: str = "") -> int:
    """Read an ISO 8601 date or time, in UTC unless it says otherwise."""
    try:
        moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+\2", text.strip().upper()[:64]))
    except ValueError:
        raise InvalidError.at(
            pointer,
            "Expected an ISO 8601 date or time, such as 2026-03-01 or 2026-03-01T09:30:00Z.",
        ) from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND


class Period(NamedTuple):
    """From `start` up to, and not including, `end`."""

    start: int = -(2**62)
    end: int = 2**62

    @classmethod
    def read(cls, start: str | None, end: str | None) -> "Period":
        always = cls()
        period = cls(
            from_text(start, "/from") if start else always.start,
            from_text(end, "/to") if end else always.end,
        )
        if period.start > period.end:
            raise InvalidError.at("/from", "The period starts after it ends. Swap its two ends.")
        return period
