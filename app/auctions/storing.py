"""Writing auctions to the database with their indexes, and deleting them."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import Connection, Table, bindparam, delete, select

from app.auctions.clearing import Cleared
from app.auctions.packing import pack_all
from app.auctions.queries import record_of
from app.auctions.record import Record, StoredSlot, read_outcome
from app.auctions.request import stored_labels
from app.auctions.tables import auctions, label_number, labelled, wins
from app.core.errors import DamagedRecordError
from app.log.leaves import auction_leaf
from app.log.queue import enqueue
from app.storage.database import DatabaseError, insert_new

_IndexRows = dict[Table, list[tuple[Any, int, str]]]


def store(connection: Connection, new: Sequence[Cleared]) -> list[Record | None]:
    """For each auction, None if it is now stored, or else the record that already has its id."""
    first: dict[str, Cleared] = {}
    for cleared in new:
        first.setdefault(cleared.record.id, cleared)
    refused = len(first) - insert_new(connection, auctions, _rows(list(first.values())))
    taken = _taken(connection, first, refused) if refused else {}
    indexes: _IndexRows = {wins: [], labelled: []}
    leaves = []
    for auction_id, cleared in first.items():
        if auction_id not in taken:
            _index(indexes, auction_id, cleared.created_at, cleared.slots, cleared.labels)
            leaves.append(auction_leaf(auction_id, cleared.record.digest))
    for table, rows in indexes.items():
        insert_new(connection, table, rows)
    enqueue(connection, leaves)

    def earlier(cleared: Cleared) -> Record | None:
        twin = first[cleared.record.id]
        return taken.get(cleared.record.id, None if twin is cleared else twin.record)

    return [earlier(cleared) for cleared in new]


def remove(connection: Connection, ids: Sequence[str]) -> None:
    """Delete auctions. A damaged one may leave index rows behind, which match no auction."""
    named = auctions.c.id.in_(ids)
    columns = auctions.c.id, auctions.c.created_at, auctions.c.outcome, auctions.c.request
    indexes: _IndexRows = {wins: [], labelled: []}
    for auction_id, created_at, outcome, request in connection.execute(
        select(*columns).where(named)
    ):
        with suppress(DamagedRecordError):
            slots = read_outcome(auction_id, outcome)
            _index(indexes, auction_id, created_at, slots, stored_labels(request))
    for table, rows in indexes.items():
        if rows:
            keys = (column == bindparam(column.name) for column in table.columns)
            values = [dict(zip(table.columns.keys(), row, strict=True)) for row in rows]
            connection.execute(delete(table).where(*keys), values)
    connection.execute(delete(auctions).where(named))


def _taken(connection: Connection, new: Mapping[str, Cleared], count: int) -> dict[str, Record]:
    """In one query, so that a prune cannot come between finding a record and reading it."""
    ours = [cleared.record.digest for cleared in new.values()]
    query = select(auctions).where(auctions.c.id.in_(new), auctions.c.digest.not_in(ours))
    taken = {row.id: record_of(row) for row in connection.execute(query)}
    if len(taken) < count:
        raise DatabaseError("An auction with this id was being pruned.")
    return taken


def _rows(new: Sequence[Cleared]) -> list[tuple[Any, ...]]:
    records = [cleared.record for cleared in new]
    packed = iter(
        pack_all([part for r in records for part in (r.outcome, r.request, r.resolution)])
    )
    return [
        (
            *(record.id, cleared.created_at, record.format, record.engine, record.currency),
            *(record.seed, record.digest),
            *(len(cleared.slots), cleared.answer.sold, cleared.answer.revenue_cpm),
            *(next(packed), next(packed), next(packed) or None),
        )
        for cleared, record in zip(new, records, strict=True)
    ]


def _index(
    indexes: _IndexRows,
    auction_id: str,
    created_at: int,
    slots: Iterable[StoredSlot],
    labels: Mapping[str, str],
) -> None:
    indexes[wins] += [(s.winner.advertiser, created_at, auction_id) for s in slots if s.winner]
    if labels:
        indexes[labelled] += [
            (label_number(*pair), created_at, auction_id) for pair in labels.items()
        ]
