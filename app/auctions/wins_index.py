"""The index of auctions by winner, which is built behind the answers.

An auction has a row for each winner, and each lands on another page of the index. So its commit
only queues them, and they are indexed in bulk: once a second, and before any search by winner.
"""

from collections.abc import Iterable
from functools import partial

import msgspec
from sqlalchemy import Column, Connection, MetaData, Table, Text, delete, func, select

from app.auctions.clearing import ClearedAuction
from app.auctions.tables import queued_wins, wins
from app.storage import bulk
from app.storage.operations import lock_name
from app.storage.side_writer import SideWriter
from app.web.worker import Worker

_PAUSE_SECONDS = 1
_ROWS_AT_ONCE = 200  # of the queue; on SQLite, auctions wait while they are indexed
_WITHOUT_ID = Table(queued_wins.name, MetaData(), Column("auctions", Text))  # the database counts
_NEWEST = select(func.max(queued_wins.c.id))

_read_rows = msgspec.json.Decoder(list[tuple[int, str]]).decode
_read_auctions = msgspec.json.Decoder(list[tuple[int, str, list[str]]]).decode


class WinsIndexer:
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
    if sold := [(each.created_at, each.record.id, each.winners) for each in new if each.winners]:
        bulk.insert(connection, _WITHOUT_ID, [(msgspec.json.encode(sold).decode(),)])


def index_queued(connection: Connection, up_to: int = 2**62) -> bool:
    """Indexes the oldest rows of the queue, and returns whether more of them may be waiting."""
    lock_name(connection, b"wins")
    oldest = f"SELECT id FROM {queued_wins.name} WHERE id <= {up_to:d} ORDER BY id"
    wanted = f"id IN ({oldest} LIMIT {_ROWS_AT_ONCE})"
    queued = _read_rows(bulk.select_json(connection, list(queued_wins.columns), {}, wanted))
    rows = [
        (advertiser, created_at, auction_id)
        for _, text in queued
        for created_at, auction_id, advertisers in _read_auctions(text)
        for advertiser in advertisers
    ]
    bulk.insert_new(connection, wins, rows)
    # By their ids, since a smaller id may commit later.
    connection.execute(delete(queued_wins).where(queued_wins.c.id.in_([n for n, _ in queued])))
    return len(queued) == _ROWS_AT_ONCE
