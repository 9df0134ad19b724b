"""Keeps the running totals, by adding queued entries and purchases to them in bulk.

Start at `add_queued`. It runs in the background, and again before any report.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from operator import add, attrgetter
from typing import NamedTuple

import msgspec
from msgspec.structs import astuple
from sqlalchemy import Connection, delete, func, select

from app.access.tokens import Win
from app.auctions.wins_index import WinsIndexer, index_queued
from app.billing.tables import Entry
from app.billing.totals_queue import QueuedEntry, queued_totals
from app.core.clock import QUARTER_HOUR
from app.core.money import NANOS
from app.reports.tables import FIELDS, ROLLUPS, FieldValues, Totals, series, series_id, totals
from app.storage import bulk
from app.storage.database import LONG_SECONDS, Database
from app.storage.operations import lock_name
from app.storage.side_writer import SideWriter
from app.tracking import attribution
from app.tracking.attribution import SalesChange
from app.tracking.tables import StoredPurchase, purchases
from app.web.worker import Worker

_PAUSE_SECONDS = 2  # the longer, the more entries share a row
_ENTRIES_AT_ONCE = 10_000  # on SQLite, auctions wait while they are added
_PRUNED_AT_ONCE = 500
_NEWEST_QUEUED_ID = select(func.max(queued_totals.c.id))

_read_entries = msgspec.json.Decoder(list[QueuedEntry]).decode
_read_ids = msgspec.json.Decoder(list[str]).decode
_group_of = attrgetter(*FIELDS, "budget_day")

TotalsKey = tuple[int, int, int, str]  # the primary key of `totals`
TotalsValues = Sequence[int]  # the fields of a `Totals`


class TotalsUpdater:
    """The background task of each worker that empties the queue into the running totals."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("totals", threads=1, capacity=64)
        self._writer = SideWriter(worker.database, worker.writer, self._executor.run)
        worker.repeat(partial(self._add_all, throttled=True), pause=_PAUSE_SECONDS)

    async def catch_up(self, *, with_fill: bool = False) -> None:
        """Counts every entry and purchase that was answered before this call, by any worker.

        `with_fill` does the same for auctions.
        """
        await self._add_all(throttled=False)
        if with_fill:
            await self._worker.component(WinsIndexer).catch_up()

    async def _add_all(self, *, throttled: bool) -> None:
        newest = await self._worker.read(lambda c: c.scalar(_NEWEST_QUEUED_ID), self._executor)
        began = time.monotonic()
        while newest is not None and await self._writer.write(partial(add_queued, up_to=newest)):
            if throttled:  # an upgrade queues the whole ledger, and auctions come first
                await asyncio.sleep(min(time.monotonic() - began, _PAUSE_SECONDS))
                began = time.monotonic()


def catch_up(database: Database) -> None:
    """Like `TotalsUpdater.catch_up`, with fill, for a program that has no worker."""
    for work in (add_queued, index_queued):
        while database.write(work, LONG_SECONDS):
            database.let_others_write()


class SeriesRow(NamedTuple):
    """A row of `series`."""

    id: int
    rollup: int
    values: FieldValues


class TotalsDelta:
    """Adds up entries and sales, and then says what they add to each row of `totals`."""

    def __init__(self) -> None:
        self.series: dict[int, SeriesRow] = {}  # those that `rows` has named
        # By quarter hour, and by the entries' FIELDS with their budget day.
        self._sums: dict[tuple[int, FieldValues], Totals] = defaultdict(Totals)

    def add_entries(self, entries: Iterable[QueuedEntry]) -> None:
        for entry in entries:
            sums = self._sums[entry.occurred_at // QUARTER_HOUR, _group_of(entry)]
            if entry.type == "impression":
                sums.impressions += 1
                sums.predicted_nanoclicks += entry.predicted_nanoclicks
            elif entry.type == "click":
                sums.clicks += 1
                sums.repeat_clicks += entry.repeat_of_created_at is not None
            else:
                sums.voids += 1
            if entry.amount_nanos or entry.waived_nanos:
                sums.spend += entry.amount_nanos
                sums.waived += entry.waived_nanos or 0

    def add_sales(self, click: Entry | QueuedEntry, orders: int, nanos: int) -> None:
        sums = self._sums[click.occurred_at // QUARTER_HOUR, _group_of(click)]
        sums.orders += orders
        sums.sales += nanos

    def rows(self) -> dict[TotalsKey, TotalsValues]:
        """What to add to each row of `totals`, for every rollup and span. It fills in `series`."""
        groups = [
            (quarter * QUARTER_HOUR, _series_of(group[:-1]), group[-1] or "", astuple(sums))
            for (quarter, group), sums in self._sums.items()
        ]
        rows: dict[TotalsKey, TotalsValues] = {}
        finer: list[tuple[int, int, str, TotalsValues]]
        for rollup in ROLLUPS:
            self.series |= {(own := each[rollup.number]).id: own for _, each, _, _ in groups}
            finer = [(at, each[rollup.number].id, day, sums) for at, each, day, sums in groups]
            for span, level in reversed(rollup.levels.items()):  # each is made of the one before
                merged = _merged(finer, level, span)
                finer = [(at, number, day, sums) for (_, at, number, day), sums in merged.items()]
                rows |= merged
        return rows


def _merged(
    rows: Iterable[tuple[int, int, str, TotalsValues]], level: int, span: int
) -> dict[TotalsKey, TotalsValues]:
    """Adds up rows of a shorter span into the rows of one level."""
    merged: dict[TotalsKey, TotalsValues] = {}
    for start, number, day, sums in rows:
        key = level, start - start % span, number, day
        earlier = merged.get(key)
        merged[key] = sums if earlier is None else tuple(map(add, earlier, sums))
    return merged


@lru_cache(maxsize=20_000)
def _series_of(values: FieldValues) -> tuple[SeriesRow, ...]:
    """The series that an entry with these values belongs to: one for each rollup."""
    found = []
    for rollup in ROLLUPS:
        pairs = zip(FIELDS, values, strict=True)
        kept = tuple([value if name in rollup.fields else None for name, value in pairs])
        found.append(SeriesRow(series_id(rollup.number, kept), rollup.number, kept))
    return tuple(found)


def lock_totals(connection: Connection) -> None:
    """Waits for the right to change totals and attributions, which lasts until the commit."""
    lock_name(connection, b"totals")


def add_queued(connection: Connection, up_to: int = 2**62) -> bool:
    """Adds the oldest rows of the queue to the totals, and returns whether more may be waiting."""
    lock_totals(connection)
    oldest = f"SELECT id, size FROM {queued_totals.name} WHERE id <= {up_to:d} ORDER BY id"
    running = (
        "SELECT id, sum(size) OVER (ORDER BY id) - size AS ahead"
        f" FROM ({oldest} LIMIT {_ENTRIES_AT_ONCE}) AS oldest"
    )
    wanted = f"id IN (SELECT id FROM ({running}) AS running WHERE ahead < {_ENTRIES_AT_ONCE})"
    queued = msgspec.json.decode(bulk.select_json(connection, [*queued_totals.c], {}, wanted))
    if not queued:
        return False
    numbers, sizes, entry_lists, id_lists = zip(*queued, strict=True)
    entries, ids = list(queued_entries(entry_lists)), set[str]()
    for text in id_lists:
        with suppress(msgspec.DecodeError):
            ids.update(_read_ids(text))
    delta = TotalsDelta()
    delta.add_entries(entries)
    wins = {
        Win(entry.auction_created_at, entry.auction_id, entry.slot)
        for entry in entries
        if entry.type != "impression" and entry.product
    }
    changed = attribution.affected_purchases(connection, ids, wins)
    _save(connection, delta, attribution.update_attributions(connection, changed))
    # By their ids, since a smaller id may commit later.
    listed = ",".join(f"{number:d}" for number in numbers)
    connection.exec_driver_sql(f"DELETE FROM {queued_totals.name} WHERE id IN ({listed})")
    return bool(sum(sizes) >= _ENTRIES_AT_ONCE)


def queued_entries(texts: Iterable[str]) -> Iterator[QueuedEntry]:
    """Decodes rows of the queue. A damaged one is skipped, so that reports go on."""
    for text in texts:
        with suppress(msgspec.DecodeError):
            yield from _read_entries(text)


def prune_purchases(database: Database, before: int) -> int:
    """Deletes the purchases from before a moment, and returns how many. Their sales stay."""

    def delete_some(connection: Connection) -> int:
        lock_totals(connection)
        old = select(purchases.c.id).where(purchases.c.occurred_at < before)
        # One that is being replaced stays, since to wait for it could be a deadlock.
        old = old.limit(_PRUNED_AT_ONCE).with_for_update(skip_locked=True)
        statement = delete(purchases).where(purchases.c.id.in_(connection.scalars(old).all()))
        gone = [StoredPurchase(*row) for row in connection.execute(statement.returning(purchases))]
        # Attribute them now, since any that are still queued could not be read later.
        _save(connection, TotalsDelta(), attribution.update_attributions(connection, gone))
        return len(gone)

    total = 0
    while deleted := database.write(delete_some, LONG_SECONDS):
        total += deleted
        database.let_others_write()
    return total


def _save(connection: Connection, delta: TotalsDelta, sales: Iterable[SalesChange]) -> None:
    """Adds a delta and the changes in sales to `totals`, and inserts any series that is new."""
    for change in sales:
        delta.add_sales(*change)
    add_rows(connection, delta.rows())
    among: bulk.Among = {series.c.id: delta.series}
    known = {n for (n,) in msgspec.json.decode(bulk.select_json(connection, [series.c.id], among))}
    add_series(connection, [row for row in delta.series.values() if row.id not in known])


def add_series(connection: Connection, rows: Iterable[SeriesRow]) -> None:
    bulk.insert(connection, series, sorted((row.id, row.rollup, *row.values) for row in rows))


def add_rows(connection: Connection, rows: dict[TotalsKey, TotalsValues]) -> None:
    """Adds to rows of `totals`. Call `lock_totals` first."""
    values = [
        (*key, *counts, *divmod(spend, NANOS), *divmod(waived, NANOS), *divmod(sales, NANOS))
        for key, (*counts, spend, waived, sales) in rows.items()
    ]
    bulk.add(connection, totals, values)
