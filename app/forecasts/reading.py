"""Reading chosen auctions, a few at a time, for as long as an allowance lasts."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection, Row, func, select, type_coerce

from app.auctions.packing import Packed, unpacked
from app.auctions.queries import record_of, searched
from app.auctions.record import Record, damaged
from app.auctions.resolution import needed_versions
from app.auctions.roster import Roster, stored_roster
from app.auctions.tables import auctions
from app.campaigns import queries as catalog
from app.core.clock import Period
from app.forecasts.allowance import Allowance
from app.storage.database import LONG_SECONDS, Database
from app.storage.tables import Blob

Label = tuple[str, str]

_ROWS_AT_ONCE = 250
_BYTES_AT_ONCE = 2**20
# A small row may unpack to megabytes, so each stays packed until its turn.
_STILL_PACKED = [
    type_coerce(func.coalesce(column, b""), Blob).label(column.name)
    if isinstance(column.type, Packed)
    else column
    for column in auctions.columns
]


def latest(
    connection: Connection, period: Period, limit: int, label: Label | None = None
) -> Sequence[Row[Any, Any]]:
    """The id and currency of the period's newest auctions, newest first."""
    query, time, key = searched(select(auctions.c.id, auctions.c.currency), label=label)
    query = query.where(time >= period.start, time < period.end)
    return connection.execute(query.order_by(time.desc(), key.desc()).limit(limit)).all()


class Reader:
    def __init__(self, database: Database, allowance: Allowance) -> None:
        self._database, self._allowance = database, allowance
        self._contents: dict[tuple[str, int], bytes] = {}

    def records(self, ids: Sequence[str]) -> Iterator[Record]:
        """In this order, without their contents. One that was pruned meanwhile is passed over."""
        while ids:
            count, rows = self._database.read(partial(_first_rows, ids=ids), LONG_SECONDS)
            for name in filter(rows.__contains__, ids[:count]):
                if self._allowance.is_spent:
                    return
                record = record_of(rows[name])
                parts = record.outcome, record.request, record.resolution
                record.outcome, record.request, record.resolution = map(unpacked, parts)
                self._allowance.next_auction(len(record.request))
                yield record
            ids = ids[count:]

    def with_contents(self, record: Record) -> Record:
        needed, known = needed_versions(record), self._contents
        if missing := [pair for pair in needed if pair not in known]:
            found = self._database.read(partial(catalog.exact, kind="ad", pairs=missing))
            known |= {pair: version.content for pair, version in found.items()}
            self._allowance.count_query(len(missing))
        record.contents = tuple([known[pair] for pair in needed if pair in known])
        self._allowance.count_parsing(len(record.request) + sum(map(len, record.contents)))
        return record


def intact_roster(record: Record) -> Roster:
    """Raises DamagedRecordError rather than count an auction that did not take place."""
    if record.computed_digest() != record.digest:
        raise damaged(record.id, "it does not match its digest")
    return stored_roster(record)


def _first_rows(connection: Connection, ids: Sequence[str]) -> tuple[int, dict[str, Row[Any]]]:
    """How many of the first ids fit one read, and their rows."""
    key, ids = auctions.c.id, ids[:_ROWS_AT_ONCE]
    query = select(key, func.length(auctions.c.request)).where(key.in_(ids))
    sizes = {row[0]: row[1] for row in connection.execute(query)}
    count = total = 0
    while count < len(ids) and total < _BYTES_AT_ONCE:
        total += sizes.get(ids[count], 0)
        count += 1
    rows = connection.execute(select(*_STILL_PACKED).where(key.in_(ids[:count])))
    return count, {row.id: row for row in rows}
