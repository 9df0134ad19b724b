"""Auctions in the database."""

import base64
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection, Row, Select, func, select, tuple_

from app.auctions.clearing import Cleared
from app.auctions.record import Record
from app.auctions.tables import auctions, wins
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError, InvalidError, NotFoundError
from app.core.names import is_id
from app.storage.database import LONG_SECONDS, Database, DatabaseError, insert_new
from clearslot.wire.auctions import AuctionPage

Query = TypeVar("Query", bound=Select[*tuple[Any, ...]])

_STREAM_ROWS = 500
_STREAM_BYTES = 8 * 2**20
_ANSWER_COLUMNS = [column for column in auctions.columns if column.name != "request"]


def store(connection: Connection, new: Sequence[Cleared]) -> list[Record | None]:
    """For each auction, None if it is now stored, or else the record that already has its id."""
    first = {cleared.record.id: cleared for cleared in reversed(new)}
    taken: dict[str, Record] = {}
    if insert_new(connection, auctions, [_row(cleared) for cleared in first.values()]) < len(first):
        digests = select(auctions.c.id, auctions.c.digest).where(auctions.c.id.in_(first))
        found = connection.execute(digests).all()
        if len(found) < len(first):
            raise DatabaseError("An auction with this id was being pruned.")
        for auction_id, digest in found:
            if digest != first[auction_id].record.digest:
                taken[auction_id] = fetch(connection, auction_id)
    won = [
        (slot.winner.advertiser, cleared.created_at, auction_id)
        for auction_id, cleared in first.items()
        if auction_id not in taken
        for slot in cleared.answer.slots
        if slot.winner
    ]
    insert_new(connection, wins, won)

    def earlier(cleared: Cleared) -> Record | None:
        twin = first[cleared.record.id]
        return taken.get(cleared.record.id, None if twin is cleared else twin.record)

    return [earlier(cleared) for cleared in new]


def fetch(connection: Connection, auction_id: str) -> Record:
    query = select(auctions).where(auctions.c.id == auction_id)
    row = connection.execute(query).first() if is_id(auction_id) else None
    if row is None:
        raise NotFoundError("No stored auction has this id.")
    return _record(row, row.request)


def page(
    connection: Connection,
    *,
    period: Period,
    winner: str | None,
    limit: int,
    cursor: str | None,
    id_prefix: str = "",
) -> AuctionPage:
    query: Select[Any] = select(*_ANSWER_COLUMNS)
    time, key = auctions.c.created_at, auctions.c.id
    if winner is not None:
        time, key = wins.c.created_at, wins.c.auction_id
        query = query.join_from(wins, auctions, auctions.c.id == key)
        query = query.where(wins.c.advertiser == winner, auctions.c.created_at == time)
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
            result.items.append(_record(row, b"").answer())
        except DamagedRecordError:
            result.damaged.append(row.id)
    return result


def count(database: Database, period: Period) -> int:
    query = _within(select(func.count()).select_from(auctions), period)
    return database.read(lambda connection: connection.execute(query).scalar_one(), LONG_SECONDS)


def stream(database: Database, period: Period) -> Iterator[Record]:
    """Oldest first, in short transactions and bounded memory."""
    time, key = auctions.c.created_at, auctions.c.id

    def chunk(connection: Connection, after: Row[Any] | None) -> Sequence[Row[Any]]:
        sizes: Select[Any, Any] = select(key, func.length(auctions.c.request)).order_by(time, key)
        if after is None:
            sizes = _within(sizes, period)
        else:
            sizes = _within(sizes, period._replace(start=Period().start))
            sizes = sizes.where(tuple_(time, key) > (after.created_at, after.id))
        ids: list[str] = []
        total = 0
        for auction_id, size in connection.execute(sizes.limit(_STREAM_ROWS)).all():
            if total < _STREAM_BYTES:
                ids.append(auction_id)
                total += size
        return connection.execute(select(auctions).where(key.in_(ids)).order_by(time, key)).all()

    last = None
    while rows := database.read(partial(chunk, after=last), LONG_SECONDS):
        yield from (_record(row, row.request) for row in rows)
        last = rows[-1]


def _within(query: Query, period: Period) -> Query:
    """An open end gets no condition, so that a record with a mangled time is still audited."""
    always = Period()
    if period.start != always.start:
        query = query.where(auctions.c.created_at >= period.start)
    return query if period.end == always.end else query.where(auctions.c.created_at < period.end)


def _row(cleared: Cleared) -> tuple[Any, ...]:
    record, answer = cleared.record, cleared.answer
    return (
        record.id,
        cleared.created_at,
        record.format,
        record.engine,
        record.currency,
        record.seed,
        record.digest,
        len(answer.slots),
        answer.sold,
        answer.revenue_cpm,
        record.outcome,
        record.request,
    )


def _record(row: Row[Any], request: bytes) -> Record:
    created_at = f"not a time: {row.created_at}"
    with suppress(TypeError, OverflowError):
        created_at = clock.to_text(row.created_at)
    return Record(
        row.format,
        row.engine,
        row.id,
        created_at,
        row.currency,
        row.seed,
        row.outcome,
        request,
        row.digest,
    )


def _write_cursor(row: Row[Any]) -> str:
    return base64.urlsafe_b64encode(f"{row.created_at} {row.id}".encode()).decode().rstrip("=")


def _read_cursor(cursor: str) -> tuple[int, str]:
    with suppress(ValueError):
        moment, auction_id = base64.urlsafe_b64decode(cursor + "==").decode().split(" ")
        if is_id(auction_id) and abs(int(moment)) < Period().end:
            return int(moment), auction_id
    raise InvalidError.at("/cursor", "This is not a cursor. Pass a page's next_cursor unchanged.")
