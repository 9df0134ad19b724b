"""The queries by which an audit reads a database: rows by their keys, and a period's leaves."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, get_args

from more_itertools import chunked
from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Row,
    Select,
    Text,
    bindparam,
    cast,
    exists,
    func,
    select,
)

from app.auctions.record import Record
from app.auctions.store import record_of
from app.auctions.tables import auctions, plain_size, size_columns
from app.audit.disk_dict import DiskDict
from app.billing.tables import Entry, ledger
from app.campaigns import store as campaign_store
from app.campaigns.models import Kind, Version
from app.campaigns.tables import versions
from app.core.clock import Period
from app.sealed_log import sealing
from app.sealed_log.leaves import (
    AuctionKey,
    FinanceKey,
    FinanceKind,
    Leaf,
    LedgerKey,
    RowKey,
    VersionKey,
    entry_times,
    parse_leaf,
)
from app.sealed_log.tables import blocks, mentions, queue
from app.statements.tables import (
    CreditRow,
    FinanceRow,
    PeriodRow,
    StatementRow,
    credits,
    periods,
    statements,
)
from app.storage.connections import streamed
from app.storage.tables import within

KEYS_AT_ONCE = 1000

_VERSION_SUBJECT = versions.c.kind + " " + versions.c.id + " " + cast(versions.c.version, Text)
_CLOSED_AT = select(periods.c.closed_at).where(periods.c.id == statements.c.period)
# For each kind of `FinanceKey`: the column of its id, its record, and its own time.
_FINANCE: dict[FinanceKind, tuple[Column[Any], type[FinanceRow], ColumnElement[int]]] = {
    "period": (periods.c.id, PeriodRow, periods.c.closed_at),
    "statement": (statements.c.number, StatementRow, _CLOSED_AT.scalar_subquery()),
    "credit": (credits.c.id, CreditRow, credits.c.occurred_at),
}
_BY_ID = auctions.c.id.in_(bindparam("ids", expanding=True))
_AUCTIONS = select(auctions).where(_BY_ID)
_SIZES = select(
    auctions.c.id, *size_columns(auctions.c.request), *size_columns(auctions.c.outcome)
).where(_BY_ID)
_ENTRIES = select(ledger).where(
    ledger.c.auction_created_at.in_(bindparam("times", expanding=True)),
    # Not the bare column, or the database might look up every pair of a time and an id.
    (ledger.c.auction_id + "").in_(bindparam("ids", expanding=True)),
)


def auction_sizes(connection: Connection, ids: Iterable[str]) -> dict[str, int]:
    """Roughly how many bytes each of these auctions has, once it is decompressed."""
    rows = _by_id(connection, _SIZES, ids)
    return {row[0]: plain_size(*row[1:3]) + plain_size(*row[3:]) for row in rows}


def read_auctions(connection: Connection, ids: Iterable[str]) -> dict[str, Record]:
    """The records with these ids, without their stored ads."""
    return {row.id: record_of(row) for row in _by_id(connection, _AUCTIONS, ids)}


def read_entries(connection: Connection, keys: Iterable[LedgerKey]) -> dict[LedgerKey, Entry]:
    wanted = {
        key
        for key in keys  # a damaged key may hold what no query can take
        if type(key.auction_created_at) is int and abs(key.auction_created_at) < 2**63
    }
    found = {}
    for batch in chunked(sorted(wanted, key=lambda key: key.auction_created_at), KEYS_AT_ONCE):
        times, ids = {k.auction_created_at for k in batch}, {k.auction_id for k in batch}
        for row in connection.execute(_ENTRIES, {"times": [*times], "ids": [*ids]}).all():
            entry = Entry(*row)
            if (key := LedgerKey(*entry.key)) in wanted:
                found[key] = entry
    return found


def read_versions(connection: Connection, keys: Iterable[VersionKey]) -> dict[VersionKey, Version]:
    wanted = [key for key in keys if type(key.id) is str and type(key.version) is int]
    return {
        VersionKey(kind, *id_and_number): version
        for kind in get_args(Kind)
        for id_and_number, version in campaign_store.exact(
            connection, kind, [(key.id, key.version) for key in wanted if key.kind == kind]
        ).items()
    }


def read_finance(
    connection: Connection, keys: Iterable[FinanceKey]
) -> dict[FinanceKey, FinanceRow]:
    """The periods, statements and credits with these keys."""
    wanted, rows = set(keys), list[FinanceRow]()
    for kind, (column, record, _) in _FINANCE.items():
        ids: list[Any] = [key.id for key in wanted if key.kind == kind]
        if kind == "statement":  # a damaged key may hold what no query can take
            ids = [int(number) for number in ids if number.isdecimal() and len(number) < 19]
        query = select(column.table).where(column.in_(bindparam("ids", expanding=True)))
        rows += [record(*row) for row in _by_id(connection, query, ids)]
    return {row.key: row for row in rows}


def versions_sealed_before(
    connection: Connection, kind: Kind, ids: Iterable[str], leaf: int, since: int
) -> Iterator[VersionKey]:
    """The versions sealed before a block's first leaf, without those replaced before `since`."""
    later = versions.alias()
    query = select(versions.c.id, versions.c.version).where(
        versions.c.kind == kind,
        versions.c.id.in_(bindparam("ids", expanding=True)),
        exists().where(mentions.c.subject == _VERSION_SUBJECT, mentions.c.block < leaf),
        ~exists().where(
            later.c.id == versions.c.id,
            later.c.kind == kind,
            later.c.version > versions.c.version,
            later.c.created_at < since,
        ),
    )
    return (VersionKey(kind, *row) for row in _by_id(connection, query, ids))


def keys_within(connection: Connection, period: Period) -> Iterator[RowKey]:
    """The key of every row whose own time is in the period, whether or not it has a leaf."""
    kinds: list[tuple[Callable[..., RowKey], list[ColumnElement[Any]], ColumnElement[int]]] = [
        (AuctionKey, [auctions.c.id], auctions.c.created_at),
        (LedgerKey, [*ledger.primary_key], ledger.c.occurred_at),
        (VersionKey, [versions.c.kind, versions.c.id, versions.c.version], versions.c.created_at),
    ]
    for kind, (column, _, time) in _FINANCE.items():
        kinds.append((partial(FinanceKey, kind), [cast(column, Text)], time))
    for key, columns, time in kinds:
        query = select(*columns).where(*within(time, period))
        with streamed(connection, query, batch_rows=5000) as rows:
            yield from (key(*row) for row in rows)


def _by_id(
    connection: Connection, query: Select[*tuple[Any, ...]], ids: Iterable[str]
) -> Iterator[Row[*tuple[Any, ...]]]:
    for batch in chunked((name for name in ids if "\x00" not in str(name)), KEYS_AT_ONCE):
        yield from connection.execute(query, {"ids": batch}).all()


def leaf_range(connection: Connection, period: Period, log_size: int) -> range:
    """The leaves that an audit of a period covers.

    That is the shortest run of whole blocks with every row whose own time is in the period, and
    with all that was sealed in it, so that two periods which meet leave no leaf out.
    """
    always = Period()
    if period == always:
        return range(log_size)
    starts = [start for start in _outermost_blocks(connection, period) if start is not None]
    if not starts or period.is_empty:
        earlier = select(func.max(blocks.c.start)).where(blocks.c.sealed_at < period.start)
        last = connection.scalar(earlier)
        start = end = 0 if last is None else _end_of_block(connection, last, log_size)
    else:
        start, end = min(starts), _end_of_block(connection, max(starts), log_size)
    return range(
        0 if period.start == always.start else start, log_size if period.end == always.end else end
    )


def _outermost_blocks(connection: Connection, period: Period) -> Iterator[int | None]:
    """The first and the last block of the period's sealings, and of its rows of each kind."""

    def newest_block_about(subject: ColumnElement[str]) -> ColumnElement[int]:
        block = select(func.max(mentions.c.block)).where(mentions.c.subject == subject)
        return block.scalar_subquery().label("block")  # older ones are of pruned auctions

    for found, table, time in (
        (blocks.c.start.label("block"), blocks, blocks.c.sealed_at),
        (newest_block_about(auctions.c.id), auctions, auctions.c.created_at),
        (newest_block_about(_VERSION_SUBJECT), versions, versions.c.created_at),
        *(
            (newest_block_about(f"{kind} " + cast(column, Text)), column.table, time)
            for kind, (column, _, time) in _FINANCE.items()
        ),
    ):
        block = select(found).select_from(table).where(*within(time, period)).subquery()
        yield from connection.execute(select(func.min(*block.c), func.max(*block.c))).one()
    overlapping = select(blocks.c.start, blocks.c.leaves).where(
        blocks.c.latest >= period.start, blocks.c.earliest < period.end
    )
    for direction in (blocks.c.start.asc(), blocks.c.start.desc()):
        query = overlapping.order_by(direction)
        with streamed(connection, query, batch_rows=20) as rows:
            yield next((start for start, text in rows if _has_entry_in(text, period)), None)


def _has_entry_in(block: str, period: Period) -> bool:
    return any(period.start <= moment < period.end for moment in entry_times(block.split("\n")))


def _end_of_block(connection: Connection, start: int, log_size: int) -> int:
    following = select(func.min(blocks.c.start)).where(blocks.c.start > start)
    return min(connection.scalar(following) or log_size, log_size)


class WaitingLeaves:
    """The leaves that are not sealed yet: those of rows older than the log, and the queue."""

    def __init__(self, connection: Connection, by_key: DiskDict) -> None:
        self._connection, self._by_key = connection, by_key
        self.count = sum(
            by_key.add(str(parse_leaf(leaf.text)), f"{leaf.inherited:d}{leaf.text}")
            for leaf in self
        )

    def __iter__(self) -> Iterator[Leaf]:
        """Gives each campaign's entries in the order in which they will be sealed."""
        after = 0
        while batch := sealing.next_backlog_batch(self._connection, after):
            after = batch.last
            yield from (Leaf(None, text, inherited=True) for text in batch.leaves)
        query = select(queue.c.leaves).order_by(queue.c.id)
        with streamed(self._connection, query, batch_rows=100) as groups:
            for (group,) in groups:
                yield from (Leaf(None, text) for text in str(group).split("\n"))

    def of(self, keys: Iterable[RowKey]) -> list[Leaf]:
        found = filter(None, map(self._by_key.get, map(str, keys))) if self.count else ()
        return [Leaf(None, value[1:], inherited=value[0] == "1") for value in found]
