"""Reads the rows that an audit covers from a database."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import zstandard
from sqlalchemy import ColumnElement, Connection, Select, Text, bindparam, cast, func, select

from app.auctions.record import Record
from app.auctions.store import record_of
from app.auctions.tables import auctions
from app.audit.models import EntryRow, version_name
from app.audit.scratch import Scratch
from app.billing.tables import ledger
from app.campaigns import store as catalog
from app.campaigns.models import Version
from app.campaigns.tables import versions
from app.core.clock import Period
from app.sealed_log import sealing
from app.sealed_log.leaves import Leaf, entry_key, entry_name, name_of, occurrences
from app.sealed_log.tables import blocks, mentions, queue
from app.sealed_log.tree import AnyRow, in_batches

_ENTRY_COLUMNS = tuple(map(str, ledger.columns.keys()))
_BY_ID = auctions.c.id.in_(bindparam("ids", expanding=True))
_AUCTIONS = select(auctions).where(_BY_ID)
_SIZES = select(
    auctions.c.id,
    *(
        measure
        for column in (auctions.c.request, auctions.c.outcome)
        for measure in (func.length(column), func.substr(column, 1, 18))
    ),
).where(_BY_ID)
_ENTRIES = select(ledger).where(
    ledger.c.auction_created_at.in_(bindparam("times", expanding=True)),
    # Not the bare column, or the database might look up every pair of a time and an id.
    (ledger.c.auction_id + "").in_(bindparam("ids", expanding=True)),
)


def sizes_of(connection: Connection, ids: Iterable[str]) -> dict[str, int]:
    """Roughly how many bytes each of these auctions has."""
    found = _by_id(connection, _SIZES, ids)
    return {row[0]: _plain_size(*row[1:3]) + _plain_size(*row[3:]) for row in found}


def auctions_named(connection: Connection, ids: Iterable[str]) -> dict[str, Record]:
    """By id, and without their ads' contents."""
    return {row.id: record_of(row) for row in _by_id(connection, _AUCTIONS, ids)}


def entries_named(connection: Connection, names: Collection[str]) -> dict[str, EntryRow]:
    keys = (key for key in map(entry_key, names) if key and abs(key[0]) < 2**63)
    found = {}
    for batch in in_batches(sorted(keys)):
        wanted = {"times": list({k[0] for k in batch}), "ids": list({k[1] for k in batch})}
        for values in connection.execute(_ENTRIES, wanted).all():
            row = dict(zip(_ENTRY_COLUMNS, values, strict=True))
            if (name := entry_name(row)) in names:
                found[name] = row
    return found


def versions_named(connection: Connection, names: Iterable[str]) -> dict[str, Version]:
    keys = [words for name in names if len(words := name.split(" ")) == 3 and words[2].isdecimal()]
    return {
        version_name(version): version
        for kind in ("campaign", "ad")
        for version in catalog.exact(
            connection, kind, [(id, int(number)) for of, id, number in keys if of == kind]
        ).values()
    }


def names_within(connection: Connection, period: Period) -> Iterator[str]:
    """Of every row of the period, whatever the log says."""
    for (name,) in _stream(connection, select(auctions.c.id), auctions.c.created_at, period):
        yield f"auction {name}"
    for row in _stream(connection, select(*ledger.primary_key), ledger.c.occurred_at, period):
        yield entry_name(row._asdict())
    keys = select(versions.c.kind, versions.c.id, versions.c.version)
    for row in _stream(connection, keys, versions.c.created_at, period):
        yield " ".join(map(str, row))


def within(time: ColumnElement[Any], period: Period) -> list[ColumnElement[bool]]:
    """An open end gets no condition, so that a row with a mangled time is still audited."""
    always = Period()
    return [
        *([time >= period.start] if period.start != always.start else []),
        *([time < period.end] if period.end != always.end else []),
    ]


def _stream(
    connection: Connection,
    query: Select[*tuple[Any, ...]],
    time: ColumnElement[Any],
    period: Period,
) -> Iterator[AnyRow]:
    with connection.execute(
        query.where(*within(time, period)), execution_options={"yield_per": 5000}
    ) as rows:
        yield from rows


def _by_id(
    connection: Connection, query: Select[*tuple[Any, ...]], ids: Iterable[str]
) -> Iterator[AnyRow]:
    for batch in in_batches(name for name in ids if "\x00" not in name):
        yield from connection.execute(query, {"ids": batch}).all()


def _plain_size(stored: int | None, start: object) -> int:
    """A compressed column says in its first bytes how large it will be."""
    if isinstance(start, bytes) and start.startswith(zstandard.FRAME_HEADER):
        with suppress(zstandard.ZstdError):
            return max(zstandard.frame_content_size(start), stored or 0)
    return stored or 0


def span_of(connection: Connection, period: Period, size: int) -> range:
    """The shortest run of whole blocks with all that was sealed in the period, so that periods
    which meet leave no leaf out, and with every row whose own time is in the period.
    """
    if period == Period():
        return range(size)
    starts = [start for start in _outermost_blocks(connection, period) if start is not None]
    if not starts or period.is_empty:
        earlier = select(func.max(blocks.c.start)).where(blocks.c.sealed_at < period.start)
        last = connection.scalar(earlier)
        start = end = 0 if last is None else _end_of(connection, last, size)
    else:
        start, end = min(starts), _end_of(connection, max(starts), size)
    return range(
        0 if period.start == Period().start else start, size if period.end == Period().end else end
    )


def _outermost_blocks(connection: Connection, period: Period) -> Iterator[int | None]:
    def newest_about(subject: ColumnElement[str]) -> ColumnElement[int]:
        block = select(func.max(mentions.c.block)).where(mentions.c.subject == subject)
        return block.scalar_subquery().label("block")  # an older one's auction was pruned

    name = versions.c.kind + " " + versions.c.id + " " + cast(versions.c.version, Text)
    for found, time in (
        (blocks.c.start.label("block"), blocks.c.sealed_at),
        (newest_about(auctions.c.id), auctions.c.created_at),
        (newest_about(name), versions.c.created_at),
    ):
        block = (
            select(found).select_from(time.table).where(*within(time, period)).subquery().c.block
        )
        yield from connection.execute(select(func.min(block), func.max(block))).one()
    for direction in (blocks.c.start.asc(), blocks.c.start.desc()):
        overlapping = select(blocks.c.start, blocks.c.leaves).order_by(direction)
        overlapping = overlapping.where(
            blocks.c.latest >= period.start, blocks.c.earliest < period.end
        )
        with connection.execute(overlapping, execution_options={"yield_per": 20}) as rows:
            yield next((start for start, text in rows if _has_entry_in(text, period)), None)


def _has_entry_in(block: str, period: Period) -> bool:
    return any(period.start <= moment < period.end for moment in occurrences(block.split("\n")))


def _end_of(connection: Connection, block: int, size: int) -> int:
    following = select(func.min(blocks.c.start)).where(blocks.c.start > block)
    return min(connection.scalar(following) or size, size)


class Waiting:
    def __init__(self, connection: Connection, scratch: Scratch) -> None:
        self._connection, self._scratch = connection, scratch
        self.count = sum(
            scratch.add(name_of(leaf.text), f"{leaf.inherited:d}{leaf.text}") for leaf in self
        )

    def __iter__(self) -> Iterator[Leaf]:
        """In the order in which they will be sealed, as far as budgets care."""
        after = 0
        while batch := sealing.next_backlog_batch(self._connection, after):
            after = batch.last
            yield from (Leaf(None, text, inherited=True) for text in batch.leaves)
        query = select(queue.c.leaves).order_by(queue.c.id)
        with self._connection.execute(query, execution_options={"yield_per": 100}) as groups:
            for (group,) in groups:
                yield from (Leaf(None, text) for text in str(group).split("\n"))

    def named(self, names: Iterable[str]) -> list[Leaf]:
        found = filter(None, map(self._scratch.get, names)) if self.count else ()
        return [Leaf(None, value[1:], inherited=value[0] == "1") for value in found]
