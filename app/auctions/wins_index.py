"""Indexes auctions by winner and placement, and counts slots and searches, behind the answers.

An auction has a row for each winner, and each lands on another page of the index. So its commit
only queues them, and they are indexed in bulk: once a second, and before any search by winner.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import msgspec
from msgspec import Struct
from sqlalchemy import Column, Connection, MetaData, Table, Text, delete, func, select

from app.auctions.clearing import ClearedAuction
from app.auctions.no_ad_searches import count_no_ad_searches
from app.auctions.tables import (
    label_number,
    labelled,
    placement_label,
    queued_wins,
    slot_totals,
    wins,
)
from app.core.clock import QUARTER_HOUR
from app.storage import bulk
from app.storage.operations import lock_name
from app.storage.side_writer import SideWriter
from app.web.worker import Worker

_PAUSE_SECONDS = 1
_ROWS_AT_ONCE = 200  # of the queue; on SQLite, auctions wait while they are indexed
_WITHOUT_ID = Table(queued_wins.name, MetaData(), Column("auctions", Text))  # the database counts
_NEWEST = select(func.max(queued_wins.c.id))


class _QueuedAuction(Struct, array_like=True, gc=False):
    """What the indexes need of a new auction, as it waits in `queued_wins`."""

    created_at: int
    id: str
    winners: list[str]
    slots: int = 0  # 0 if the migration that made `slot_totals` has counted it
    currency: str = ""
    placement: str = ""
    no_ad_query: str | None = None


_read_rows = msgspec.json.Decoder(list[tuple[int, str]]).decode
_read_auctions = msgspec.json.Decoder(list[_QueuedAuction]).decode


class WinsIndexer:
    """Empties the queue of new auctions into the indexes, in the background and on demand."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("wins", threads=1, capacity=64)
        self._writer = SideWriter(worker.database, worker.writer, self._executor.run)
        worker.repeat(self.catch_up, pause=_PAUSE_SECONDS)

    async def catch_up(self) -> None:
        """Indexes every auction that was answered before this call, by any worker."""
        newest = await self._worker.read(lambda c: c.scalar(_NEWEST), self._executor)
        while newest is not None and await self._writer.write(partial(index_queued, up_to=newest)):
            pass


def enqueue(connection: Connection, new: Iterable[ClearedAuction]) -> None:
    """Call it in the transaction that inserts these auctions."""
    queued = [
        _QueuedAuction(
            each.created_at,
            each.record.id,
            each.winners,
            len(each.slots),
            each.record.currency,
            each.placement.id if each.placement else "",
            each.no_ad_query,
        )
        for each in new
    ]
    if queued:
        bulk.insert(connection, _WITHOUT_ID, [(msgspec.json.encode(queued).decode(),)])


def index_queued(connection: Connection, up_to: int = 2**62) -> bool:
    """Indexes the oldest rows of the queue, and returns whether more of them may be waiting."""
    lock_name(connection, b"wins")
    oldest = f"SELECT id FROM {queued_wins.name} WHERE id <= {up_to:d} ORDER BY id"
    wanted = f"id IN ({oldest} LIMIT {_ROWS_AT_ONCE})"
    queued = _read_rows(bulk.select_json(connection, list(queued_wins.columns), {}, wanted))
    auctions = [auction for _, text in queued for auction in _read_auctions(text)]
    rows = [(winner, each.created_at, each.id) for each in auctions for winner in each.winners]
    bulk.insert_new(connection, wins, rows)
    _index_placements(connection, auctions)
    _count_slots(connection, auctions)
    count_no_ad_searches(
        connection, ((a.no_ad_query, a.placement, a.created_at) for a in auctions if a.no_ad_query)
    )
    # By their ids, since a smaller id may commit later.
    connection.execute(delete(queued_wins).where(queued_wins.c.id.in_([n for n, _ in queued])))
    return len(queued) == _ROWS_AT_ONCE


def _index_placements(connection: Connection, auctions: Sequence[_QueuedAuction]) -> None:
    names = {each.placement for each in auctions}
    numbers = {name: label_number(*placement_label(name)) for name in names}
    rows = [(numbers[a.placement], a.created_at, a.id) for a in auctions if a.placement]
    bulk.insert_new(connection, labelled, rows)


def _count_slots(connection: Connection, auctions: Iterable[_QueuedAuction]) -> None:
    counts: dict[tuple[int, str, str], tuple[int, int, int]] = {}
    for each in auctions:
        if each.slots:
            key = each.created_at - each.created_at % QUARTER_HOUR, each.currency, each.placement
            number, offered, sold = counts.get(key, (0, 0, 0))
            counts[key] = number + 1, offered + each.slots, sold + len(each.winners)
    bulk.add(connection, slot_totals, [(*key, *sums) for key, sums in counts.items()])
