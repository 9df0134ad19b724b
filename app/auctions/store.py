"""Writes auctions to the database with their indexes, and reads and deletes them."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from more_itertools import sliced
from sqlalchemy import (
    Column,
    Connection,
    Row,
    Select,
    Table,
    bindparam,
    delete,
    func,
    select,
    tuple_,
)

from app.auctions import wins_index
from app.auctions.clearing import ClearedAuction
from app.auctions.record import AdLoader, AdVersion, Record, read_outcome
from app.auctions.request import summary_of
from app.auctions.tables import (
    auctions,
    compress_all,
    label_number,
    labelled,
    plain_size,
    size_columns,
    wins,
)
from app.campaigns import store as campaign_store
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError, InvalidError, NotFoundError
from app.core.text import is_id
from app.sealed_log.leaves import auction_leaf
from app.sealed_log.sealing import enqueue
from app.storage.database import LONG_SECONDS, Database, DatabaseError, Work, insert_new
from app.storage.tables import within
from clearslot.wire.auctions import AuctionPage

Query = TypeVar("Query", bound=Select[*tuple[Any, ...]])

Contents = dict[AdVersion, bytes]

_INSERT_TRIES = 3
_STREAM_ROWS = 500
_STREAM_BYTES = 4 * 2**20
_ANSWER_COLUMNS = [column for column in auctions.columns if column.name != "request"]


def fetch(connection: Connection, auction_id: str) -> Record:
    query = select(auctions).where(auctions.c.id == auction_id)
    row = connection.execute(query).first() if is_id(auction_id) else None
    if row is None:
        raise NotFoundError("No stored auction has this id.")
    return _with_contents(connection, [record_of(row)])[0]


def ad_loader(read: Callable[[Work[Contents]], Contents]) -> AdLoader:
    """Loads records' ads from the database, with a function that runs a query there."""

    def contents(connection: Connection, versions: set[AdVersion]) -> Contents:
        found = campaign_store.exact(connection, "ad", versions)
        return {key: version.content for key, version in found.items()}

    return AdLoader(lambda versions: read(partial(contents, versions=versions)))


def _with_contents(connection: Connection, records: list[Record]) -> list[Record]:
    ad_loader(lambda query: query(connection)).fill(records)
    return records


def page(
    connection: Connection,
    *,
    period: Period,
    winner: str | None,
    limit: int,
    cursor: str | None,
    id_prefix: str = "",
    label: tuple[str, str] | None = None,
) -> AuctionPage:
    """Lists one page of the auctions that match, newest first."""
    query, time, key = searched(select(*_ANSWER_COLUMNS), winner=winner, label=label)
    if id_prefix:
        past_prefix = id_prefix + "~"  # which follows all of an id's characters
        query = query.where(key >= id_prefix, key < past_prefix)
    end = period.end
    if cursor:
        moment, auction_id = _read_cursor(cursor)
        end = min(end, moment + 1)  # one bound, so that the index starts at the cursor
        query = query.where(tuple_(time, key) < (moment, auction_id))
    query = query.where(time >= period.start, time < end).order_by(time.desc(), key.desc())
    rows = connection.execute(query.limit(limit + 1)).all()

    result = AuctionPage([], _write_cursor(rows[limit - 1]) if len(rows) > limit else None, [])
    for row in rows[:limit]:
        try:
            result.items.append(record_of(row).answer())
        except DamagedRecordError:
            result.damaged.append(row.id)
    return result


def searched(
    query: Query, *, winner: str | None = None, label: tuple[str, str] | None = None
) -> tuple[Query, Column[int], Column[str]]:
    """Narrows a query on auctions. Also returns the columns of time and id that an index serves.

    Before a search by winner, let `WinsIndexer` catch up.
    """
    time, key = auctions.c.created_at, auctions.c.id
    for index, wanted in ((wins, winner), (labelled, label and label_number(*label))):
        if wanted is not None:
            found_by, time, key = index.columns
            query = query.where(
                found_by == wanted, auctions.c.id == key, auctions.c.created_at == time
            )
    return query, time, key


def count(database: Database, period: Period) -> int:
    query = select(func.count()).select_from(auctions).where(*within(auctions.c.created_at, period))
    return database.read(lambda connection: connection.execute(query).scalar_one(), LONG_SECONDS)


def stream(database: Database, period: Period) -> Iterator[Record]:
    """Yields a period's records, oldest first, in short transactions and bounded memory."""
    time, key = auctions.c.created_at, auctions.c.id

    def chunk(
        connection: Connection, after: Row[Any] | None
    ) -> tuple[Sequence[Row[Any]], list[Record]]:
        sizes: Select[Any, Any, Any] = select(key, *size_columns(auctions.c.request)).order_by(
            time, key
        )
        if after is None:
            sizes = sizes.where(*within(time, period))
        else:
            sizes = sizes.where(*within(time, Period(end=period.end)))
            sizes = sizes.where(tuple_(time, key) > (after.created_at, after.id))
        ids: list[str] = []
        total = 0
        for auction_id, *size in connection.execute(sizes.limit(_STREAM_ROWS)).all():
            if total < _STREAM_BYTES:
                ids.append(auction_id)
                total += plain_size(*size)
        rows = connection.execute(select(auctions).where(key.in_(ids)).order_by(time, key)).all()
        return rows, _with_contents(connection, list(map(record_of, rows)))

    last = None
    while True:
        rows, records = database.read(partial(chunk, after=last), LONG_SECONDS)
        if not rows:
            return
        yield from records
        last = rows[-1]


def record_of(row: Row[Any]) -> Record:
    """A row as a record, without its `contents`, and without its request if that was not read."""
    return Record(
        row.format,
        row.engine,
        row.id,
        clock.to_stored_text(row.created_at),
        row.currency,
        row.seed,
        row.outcome,
        getattr(row, "request", b""),
        row.digest,
        row.resolution,
    )


def _write_cursor(row: Row[Any]) -> str:
    return base64.urlsafe_b64encode(f"{row.created_at} {row.id}".encode()).decode().rstrip("=")


def _read_cursor(cursor: str) -> tuple[int, str]:
    with suppress(ValueError):
        moment, auction_id = base64.urlsafe_b64decode(cursor + "==").decode().split(" ")
        if is_id(auction_id) and abs(int(moment)) < Period().end:
            return int(moment), auction_id
    raise InvalidError.at("/cursor", "This is not a cursor. Pass a page's next_cursor unchanged.")


def insert(connection: Connection, new: Sequence[ClearedAuction]) -> list[Record | None]:
    """Stores auctions. Returns None for each that is new, or else the record that has its id."""
    first = {cleared.record.id: cleared for cleared in reversed(new)}
    taken = _insert_free(connection, first)
    stored = [each for each in new if first[each.record.id] is each and each.record.id not in taken]
    labels = [row for c in stored for row in _label_rows(c.record.id, c.created_at, c.labels)]
    insert_new(connection, labelled, labels)
    wins_index.enqueue(connection, stored)
    enqueue(connection, [auction_leaf(each.record.id, each.record.digest) for each in stored])
    return [
        taken.get(name, None if first[name] is cleared else first[name].record)
        for cleared in new
        for name in [cleared.record.id]
    ]


def remove(connection: Connection, ids: Sequence[str]) -> None:
    """Deletes auctions. A damaged one may leave index rows behind, which match no auction."""
    while wins_index.index_queued(connection):
        pass
    named = auctions.c.id.in_(ids)
    columns = auctions.c.id, auctions.c.created_at, auctions.c.outcome, auctions.c.request
    indexes: dict[Table, list[tuple[Any, int, str]]] = {wins: [], labelled: []}
    for name, created_at, outcome, request in connection.execute(select(*columns).where(named)):
        with suppress(DamagedRecordError):
            sold = filter(None, (slot.winner for slot in read_outcome(name, outcome)))
            indexes[wins] += [(winner.advertiser, created_at, name) for winner in sold]
            indexes[labelled] += _label_rows(name, created_at, summary_of(request).indexed_labels())
    for table, rows in indexes.items():
        if rows:
            keys = (column == bindparam(column.name) for column in table.columns)
            values = [dict(zip(table.columns.keys(), row, strict=True)) for row in rows]
            connection.execute(delete(table).where(*keys), values)
    connection.execute(delete(auctions).where(named))


def _insert_free(connection: Connection, new: Mapping[str, ClearedAuction]) -> dict[str, Record]:
    """Inserts the auctions whose ids are free, and returns the records that have the others."""
    taken: dict[str, Record] = {}
    rows, inserted = _rows(list(new.values())), 0
    for _ in range(_INSERT_TRIES):
        inserted += insert_new(connection, auctions, rows)
        if inserted + len(taken) < len(new):
            ours = [cleared.record.digest for cleared in new.values()]
            query = select(auctions).where(auctions.c.id.in_(new), auctions.c.digest.not_in(ours))
            taken |= {row.id: record_of(row) for row in connection.execute(query)}
        if inserted + len(taken) == len(new):
            return taken
        rows = [row for row in rows if row[0] not in taken]  # a prune has just freed an id
    raise DatabaseError("An auction's id is neither free nor taken.")


def _rows(new: Sequence[ClearedAuction]) -> list[tuple[Any, ...]]:
    records = [cleared.record for cleared in new]
    parts = compress_all([part for r in records for part in (r.outcome, r.request, r.resolution)])
    return [
        (
            record.id, cleared.created_at, record.format, record.engine, record.currency,
            record.seed, record.digest,
            len(cleared.slots), len(cleared.winners), cleared.answer.revenue_cpm,
            outcome, request, resolution or None,
        )
        for cleared, record, (outcome, request, resolution)
        in zip(new, records, sliced(parts, 3), strict=True)
    ]  # fmt: skip


def _label_rows(
    name: str, created_at: int, labels: Mapping[str, str]
) -> list[tuple[int, int, str]]:
    return [(label_number(*label), created_at, name) for label in labels.items()] if labels else []
