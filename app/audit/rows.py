"""Reading a database's rows by the names that their leaves give them."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import zstandard
from sqlalchemy import ColumnElement, Connection, Select, bindparam, func, select

from app.auctions.queries import record_of
from app.auctions.record import Record
from app.auctions.tables import auctions
from app.audit.parts import EntryRow, version_name
from app.billing.tables import ledger
from app.campaigns import queries as catalog
from app.campaigns.contents import Version
from app.campaigns.tables import versions
from app.core.clock import Period
from app.log.leaves import entry_key, entry_name
from app.log.tree import AnyRow, in_batches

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
