"""The date of an entry in any time zone, as SQL that both databases work out alike."""

from bisect import bisect_left
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from sqlalchemy import BigInteger, ColumnElement, Connection, case, func, literal_column, select

from app.billing.tables import ledger
from app.core.clock import DAY, SECOND

_LATEST = 400 * 366 * DAY  # no entry can be dated so late, unless it is damaged
_DAY_SECONDS = DAY // SECOND


def day_number(connection: Connection, zone: ZoneInfo) -> ColumnElement[Any]:
    """Days since 1970. SQLite knows no zones, so the changes of the clocks are written out."""
    time = ledger.c.occurred_at
    ends = (
        select(end(time)).where(time >= 0, time < _LATEST).scalar_subquery()
        for end in (func.min, func.max)
    )
    first, last = (int(moment or 0) // SECOND for moment in connection.execute(select(*ends)).one())
    # Newest first, since most reports are about recent days.
    changes = [
        (time >= _number(second * SECOND), _number(_offset(second, zone)))
        for second in _changes(first - _DAY_SECONDS, last + _DAY_SECONDS, zone)
    ][::-1]
    earliest = _number(_offset(first - _DAY_SECONDS, zone))
    return (time + (case(*changes, else_=earliest) if changes else earliest)) // _number(DAY)


def day_text(number: int) -> str:
    return (date(1970, 1, 1) + timedelta(days=number)).isoformat()


def _changes(first: int, last: int, zone: ZoneInfo) -> Iterator[int]:
    """The seconds at which the clocks change. No zone has done so twice in a day."""
    for start in range(first, last, _DAY_SECONDS):
        if _offset(start, zone) != _offset(start + _DAY_SECONDS, zone):
            yield _next_change(start, zone)


def _next_change(start: int, zone: ZoneInfo) -> int:
    before, seconds = _offset(start, zone), range(start, start + _DAY_SECONDS)
    return start + bisect_left(seconds, True, key=lambda second: _offset(second, zone) != before)


def _offset(second: int, zone: ZoneInfo) -> int:
    offset = datetime.fromtimestamp(second, zone).utcoffset() or timedelta()
    return offset // timedelta(microseconds=1)


def _number(value: int) -> ColumnElement[int]:
    """Not a parameter, which PostgreSQL could not match between SELECT and GROUP BY."""
    return literal_column(f"({value})", BigInteger)
