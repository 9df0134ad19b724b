"""Counts the running totals again from the ledger, for the audit to check them or to mend them."""

from collections.abc import Iterator
from functools import partial
from operator import sub
from typing import Any, NamedTuple

import msgspec
from msgspec import structs
from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    Text,
    cast,
    delete,
    func,
    or_,
    select,
)

from app.billing.tables import ledger
from app.billing.totals_queue import QueuedEntry, queued_totals
from app.core.clock import DAY, Period
from app.reports import totals as running
from app.reports.queries import totals_of
from app.reports.tables import AMOUNTS, COUNTS, ROLLUPS, SUM_COLUMNS, Totals, series, totals
from app.reports.totals import Changes, RowKey, SeriesRow, Sums
from app.storage import bulk
from app.storage.database import LONG_SECONDS, Database
from app.storage.tables import python_type
from app.tracking.tables import attributions

_LEVELS = [level for rollup in ROLLUPS for level in rollup.levels.values()]
_NOTHING: Sums = structs.astuple(Totals())
_STREAMING = {"yield_per": 5000}


def _typed(column: Column[Any]) -> ColumnElement[Any]:
    """An edit in SQLite may have left a value of any type."""
    return cast(column, BigInteger if python_type(column) is int else Text)


_ENTRY = [_typed(ledger.c[name]) for name in QueuedEntry.__struct_fields__]
_SALES = select(_typed(attributions.c.sales_nanos), *_ENTRY).where(
    *(
        attributions.c[name] == ledger.c[name]
        for name in ("auction_created_at", "auction_id", "slot")
    ),
    ledger.c.type == "click",
)


class Shortfall(NamedTuple):
    """How the totals of one day in UTC differ from what the ledger gives."""

    day: int
    rows: dict[RowKey, Sums]  # what must be added to each
    series: list[SeriesRow]  # those that are missing or wrong


def shortfalls(connection: Connection, period: Period, *, money_only: bool) -> Iterator[Shortfall]:
    """Checks each day that meets a period. The connection must see one moment."""
    queued = _queued(connection, money_only)
    day, first = period.start - period.start % DAY, len(COUNTS) if money_only else 0
    while (moment := _next_moment(connection, day)) is not None and moment < period.end:
        day = moment - moment % DAY
        due = _from_ledger(connection, day, money_only)
        rows = due.rows()
        for key, sums in queued.pop(day, Changes()).rows().items():
            rows[key] = tuple(map(sub, rows.get(key, _NOTHING), sums))
        needed = {number for (_, _, number, _), sums in rows.items() if any(sums[first:])}
        for key, sums in _stored(connection, day, money_only):
            rows[key] = tuple(map(sub, rows.get(key, _NOTHING), sums))
        wrong = {key: sums for key, sums in rows.items() if any(sums[first:])}
        named = _wrong_series(connection, {n: due.series[n] for n in needed & due.series.keys()})
        if wrong or named:
            yield Shortfall(day, wrong, named)
        day += DAY


def recount(database: Database, period: Period) -> int:
    """Mends the totals of a period's days, while the service runs. Returns how many were wrong."""

    def mend(connection: Connection, shortfall: Shortfall) -> None:
        running.lock(connection)
        running.add_rows(connection, shortfall.rows)
        for row in shortfall.series:
            connection.execute(delete(series).where(series.c.id == row.id))
        running.add_series(connection, shortfall.series)

    days = 0
    with database.snapshot() as connection:
        for shortfall in shortfalls(connection, period, money_only=False):
            database.write(partial(mend, shortfall=shortfall), LONG_SECONDS)
            days += 1
    return days


def _next_moment(connection: Connection, earliest: int) -> int | None:
    """The first time from `earliest` on that an entry or a row of the totals has."""
    searches = [
        (ledger.c.occurred_at, []),
        *((totals.c.start, [totals.c.level == n]) for n in _LEVELS),
    ]
    firsts = (
        select(func.min(time)).where(time >= earliest, time < Period().end, *more).scalar_subquery()
        for time, more in searches
    )
    found = connection.execute(select(*firsts)).one()
    return min((int(moment) for moment in found if moment is not None), default=None)


def _queued(connection: Connection, money_only: bool) -> dict[int, Changes]:
    """By day, the entries that wait to be added."""
    by_day: dict[int, Changes] = {}
    query = select(_typed(queued_totals.c.entries))
    with connection.execute(query, execution_options={"yield_per": 20}) as rows:
        for entry in running.queued_entries(rows.scalars()):
            if entry.amount_nanos or entry.waived_nanos or not money_only:
                day = entry.occurred_at - entry.occurred_at % DAY
                (by_day.get(day) or by_day.setdefault(day, Changes())).add_entries([entry])
    return by_day


def _from_ledger(connection: Connection, day: int, money_only: bool) -> Changes:
    changes = Changes()
    query = select(*_ENTRY).where(ledger.c.occurred_at >= day, ledger.c.occurred_at < day + DAY)
    if money_only:
        query = query.where(or_(ledger.c.amount_nanos != 0, ledger.c.waived_nanos != 0))
    with connection.execute(query, execution_options=_STREAMING) as rows:
        changes.add_entries(QueuedEntry(*row) for row in rows)
    query = _SALES.where(attributions.c.clicked_at >= day, attributions.c.clicked_at < day + DAY)
    with connection.execute(query, execution_options=_STREAMING) as rows:
        for nanos, *click in rows:
            changes.add_sales(QueuedEntry(*click), 1, nanos)
    return changes


def _stored(connection: Connection, day: int, money_only: bool) -> Iterator[tuple[RowKey, Sums]]:
    query = select(*map(_typed, totals.columns))
    query = query.where(
        totals.c.level.in_(_LEVELS), totals.c.start >= day, totals.c.start < day + DAY
    )
    if money_only:
        query = query.where(
            or_(*(totals.c[name] != 0 for name in SUM_COLUMNS[-2 * len(AMOUNTS) :]))
        )
    with connection.execute(query, execution_options=_STREAMING) as rows:
        for level, start, number, budget_day, *sums in rows:
            yield (level, start, number, budget_day), structs.astuple(totals_of(sums))


def _wrong_series(connection: Connection, due: dict[int, SeriesRow]) -> list[SeriesRow]:
    rows = msgspec.json.decode(bulk.select_json(connection, [*series.columns], {series.c.id: due}))
    stored = {SeriesRow(number, rollup, tuple(values)) for number, rollup, *values in rows}
    return [row for row in due.values() if row not in stored]
