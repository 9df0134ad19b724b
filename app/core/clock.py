"""Time, kept as whole microseconds since 1970 in UTC, so that both databases store it alike."""

import time
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from app.core.errors import InvalidError
from app.core.times import read_time

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FIRST = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LAST = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND


def now() -> int:
    return time.time_ns() // 1000


def to_text(moment: int) -> str:
    seconds, micros = divmod(moment, SECOND)
    return f"{_second_as_text(seconds)}.{micros:06d}Z"


@lru_cache(maxsize=64, typed=True)
def _second_as_text(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()[:-6]


def from_text(text: str, pointer: str = "", zone: tzinfo = UTC) -> int:
    """Read a date or time, in `zone` unless it says otherwise. A repeated hour is its first."""
    try:
        moment = read_time(text)
    except ValueError as error:
        raise InvalidError.at(pointer, str(error)) from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
    # An offset can push "always" and "never" past the years that `to_text` can write.
    return min(max((moment - _EPOCH) // _MICROSECOND, _FIRST), _LAST)


class Period(NamedTuple):
    """From `start` up to, and not including, `end`."""

    start: int = -(2**62)
    end: int = 2**62

    @classmethod
    def read(cls, start: str | None, end: str | None, zone: tzinfo = UTC) -> "Period":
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
