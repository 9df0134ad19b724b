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
from app.reports.queries import totals_from_columns
from app.reports.tables import AMOUNTS, COUNTS, ROLLUPS, SUM_COLUMNS, Totals, series, totals
from app.reports.totals import (
    SeriesRow,
    TotalsDelta,
    TotalsKey,
    TotalsValues,
    add_rows,
    add_series,
    lock_totals,
    queued_entries,
)
from app.storage import bulk
from app.storage.connections import streamed
from app.storage.database import LONG_SECONDS, Database
from app.storage.tables import python_type
from app.tracking.tables import attributions

_LEVELS = [level for rollup in ROLLUPS for level in rollup.levels.values()]
_ZEROS: TotalsValues = structs.astuple(Totals())
_BATCH_ROWS = 5000


def _cast_to_own_type(column: Column[Any]) -> ColumnElement[Any]:
    """Casts a column to its declared type, since an edit in SQLite may have left any other."""
    return cast(column, BigInteger if python_type(column) is int else Text)


_ENTRY = [_cast_to_own_type(ledger.c[name]) for name in QueuedEntry.__struct_fields__]
_SALES = select(_cast_to_own_type(attributions.c.sales_nanos), *_ENTRY).where(
    *(
        attributions.c[name] == ledger.c[name]
        for name in ("auction_created_at", "auction_id", "slot")
    ),
    ledger.c.type == "click",
)


class Discrepancy(NamedTuple):
    """How the totals of one day in UTC differ from what the ledger gives."""

    day: int
    rows: dict[TotalsKey, TotalsValues]  # what must be added to each
    series: list[SeriesRow]  # those that are missing or wrong


def find_discrepancies(
    connection: Connection, period: Period, *, money_only: bool
) -> Iterator[Discrepancy]:
    """Yields each day of a period whose totals differ from the ledger. It needs a snapshot.

    With `money_only` it compares only amounts, and so skips the free events.
    """
    queued = _queued(connection, money_only)
    day, first = period.start - period.start % DAY, len(COUNTS) if money_only else 0
    while (moment := _next_moment(connection, day)) is not None and moment < period.end:
        day = moment - moment % DAY
        expected = _from_ledger(connection, day, money_only)
        rows = expected.rows()
        for key, sums in queued.pop(day, TotalsDelta()).rows().items():
            rows[key] = tuple(map(sub, rows.get(key, _ZEROS), sums))
        needed = {number for (_, _, number, _), sums in rows.items() if any(sums[first:])}
        for key, sums in _stored(connection, day, money_only):
            rows[key] = tuple(map(sub, rows.get(key, _ZEROS), sums))
        wrong = {key: sums for key, sums in rows.items() if any(sums[first:])}
        wrong_series = _wrong_series(
            connection, {n: expected.series[n] for n in needed & expected.series.keys()}
        )
        if wrong or wrong_series:
            yield Discrepancy(day, wrong, wrong_series)
        day += DAY


def recount(database: Database, period: Period) -> int:
    """Mends a period's totals while the service runs, and returns how many days were wrong."""

    def mend(connection: Connection, discrepancy: Discrepancy) -> None:
        lock_totals(connection)
        add_rows(connection, discrepancy.rows)
        for row in discrepancy.series:
            connection.execute(delete(series).where(series.c.id == row.id))
        add_series(connection, discrepancy.series)

    days = 0
    with database.snapshot() as connection:
        for discrepancy in find_discrepancies(connection, period, money_only=False):
            database.write(partial(mend, discrepancy=discrepancy), LONG_SECONDS)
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


def _queued(connection: Connection, money_only: bool) -> dict[int, TotalsDelta]:
    """Adds up, by day, the entries that are in the ledger but still wait in the queue."""
    by_day: dict[int, TotalsDelta] = {}
    query = select(_cast_to_own_type(queued_totals.c.entries))
    with streamed(connection, query, batch_rows=20) as rows:
        for entry in queued_entries(rows.scalars()):
            if entry.amount_nanos or entry.waived_nanos or not money_only:
                day = entry.occurred_at - entry.occurred_at % DAY
                (by_day.get(day) or by_day.setdefault(day, TotalsDelta())).add_entries([entry])
    return by_day


def _from_ledger(connection: Connection, day: int, money_only: bool) -> TotalsDelta:
    """Adds up a day's entries, and the sales that are attributed to its clicks."""
    delta = TotalsDelta()
    query = select(*_ENTRY).where(ledger.c.occurred_at >= day, ledger.c.occurred_at < day + DAY)
    if money_only:
        query = query.where(or_(ledger.c.amount_nanos != 0, ledger.c.waived_nanos != 0))
    with streamed(connection, query, _BATCH_ROWS) as rows:
        delta.add_entries(QueuedEntry(*row) for row in rows)
    query = _SALES.where(attributions.c.clicked_at >= day, attributions.c.clicked_at < day + DAY)
    with streamed(connection, query, _BATCH_ROWS) as rows:
        for nanos, *click in rows:
            delta.add_sales(QueuedEntry(*click), 1, nanos)
    return delta


def _stored(
    connection: Connection, day: int, money_only: bool
) -> Iterator[tuple[TotalsKey, TotalsValues]]:
    """Reads a day's rows of `totals`."""
    query = select(*map(_cast_to_own_type, totals.columns))
    query = query.where(
        totals.c.level.in_(_LEVELS), totals.c.start >= day, totals.c.start < day + DAY
    )
    if money_only:
        query = query.where(
            or_(*(totals.c[name] != 0 for name in SUM_COLUMNS[-2 * len(AMOUNTS) :]))
        )
    with streamed(connection, query, _BATCH_ROWS) as rows:
        for level, start, number, budget_day, *sums in rows:
            yield (level, start, number, budget_day), structs.astuple(totals_from_columns(sums))


def _wrong_series(connection: Connection, expected: dict[int, SeriesRow]) -> list[SeriesRow]:
    rows = msgspec.json.decode(
        bulk.select_json(connection, [*series.columns], {series.c.id: expected})
    )
    stored = {SeriesRow(number, rollup, tuple(values)) for number, rollup, *values in rows}
    return [row for row in expected.values() if row not in stored]
