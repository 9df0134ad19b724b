"""Days in a time zone, which last 23 or 25 hours when its clocks change."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from app.core.clock import SECOND, Period


def day_of(moment: int, zone: str) -> str:
    """As YYYY-MM-DD."""
    return _day_of_second(moment // SECOND, zone)


@lru_cache(maxsize=4096)
def span_of(day: str, zone: str) -> Period:
    first = date.fromisoformat(day)
    return Period(_start(first, zone), _start(first + timedelta(days=1), zone))


@lru_cache(maxsize=4096)
def _day_of_second(second: int, zone: str) -> str:
    return datetime.fromtimestamp(second, _zone(zone)).date().isoformat()


def _start(day: date, zone: str) -> int:
    """Where the clocks skip midnight, this gives the moment at which they jump."""
    return round(datetime.combine(day, time(), _zone(zone)).timestamp()) * SECOND


_zone = lru_cache(maxsize=1024)(ZoneInfo)  # its own cache keeps only eight
