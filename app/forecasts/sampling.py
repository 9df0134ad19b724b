"""Chooses and reads the stored auctions that a forecast rests on, within a limit of work."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import pairwise
from random import Random
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, func, select, type_coerce

from app.auctions.clearing import solve
from app.auctions.participants import Participants
from app.auctions.record import Record
from app.auctions.store import ad_loader, record_of, searched
from app.auctions.tables import Compressed, auctions, decompressed
from app.core.clock import Period
from app.core.errors import WorkLimitError
from app.storage.database import LONG_SECONDS, Database
from app.storage.tables import Blob
from engine.ads import Clearing, WorkLimit

# All in the solver's steps, which take a few nanoseconds each.
_STEPS = 1_000_000_000
_MOST_FOR_ONE = _STEPS // 4  # one huge auction must not be the whole sample
_PER_BYTE_READ = 1
_PER_BYTE_PARSED = 8
_PER_QUERY = 200_000
_PER_ROW = 4000
_PER_SOLVE = 35_000
_PER_BID = 100
_PER_CELL = 15
_NUMBERS_PER_OFFER = 6  # of one value; a curve counts as several


class ForecastLimit:
    """`budget` is what the auction in hand may still take."""

    def __init__(self) -> None:
        self._left = _STEPS
        self.budget = WorkLimit(_MOST_FOR_ONE)

    @property
    def used_by_auction(self) -> int:
        return _MOST_FOR_ONE - max(self.budget.left, 0)

    @property
    def is_spent(self) -> bool:
        return self._left <= self.used_by_auction

    def next_auction(self, bytes_read: int = 0) -> None:
        self._left -= self.used_by_auction + _PER_BYTE_READ * bytes_read
        self.budget = WorkLimit(_MOST_FOR_ONE)

    def count_query(self, rows: int) -> None:
        self._left -= _PER_QUERY + _PER_ROW * rows

    def count_parsing(self, size: int) -> None:
        self._left -= _PER_BYTE_PARSED * size

    def spend(self, steps: int) -> None:
        """Call it before the work. Raises OverBudgetError if the auction in hand is too large."""
        if steps > self.budget.left:
            raise WorkLimitError("This auction is too large to try again and again.")
        self.budget.spend(steps)

    def solve(self, participants: Participants, seed: int, *, screened: bool = True) -> Clearing:
        bids = participants.bids
        cells = len(participants.request.slots) * len(bids.offers) // _NUMBERS_PER_OFFER
        self.spend(_PER_SOLVE + _PER_BID * bids.terms.shape[1] + _PER_CELL * cells)
        return solve(participants, self.budget, seed, screened=screened)


Label = tuple[str, str]

_ROWS_AT_ONCE = 250
_BYTES_AT_ONCE = 2**20
# A small row may unpack to megabytes, so each stays packed until its turn.
_STILL_COMPRESSED = [
    type_coerce(func.coalesce(column, b""), Blob).label(column.name)
    if isinstance(column.type, Compressed)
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
    def __init__(self, database: Database, allowance: ForecastLimit) -> None:
        self._database, self._allowance = database, allowance
        self._ad_loader = ad_loader(database.read)

    def records(self, ids: Sequence[str]) -> Iterator[Record]:
        """In this order, without their contents. One that was pruned meanwhile is passed over."""
        while ids:
            count, rows = self._database.read(partial(_first_rows, ids=ids), LONG_SECONDS)
            for name in filter(rows.__contains__, ids[:count]):
                if self._allowance.is_spent:
                    return
                record = record_of(rows[name])
                parts = record.outcome, record.request, record.resolution
                record.outcome, record.request, record.resolution = map(decompressed, parts)
                self._allowance.next_auction(len(record.request))
                yield record
            ids = ids[count:]

    def with_contents(self, record: Record) -> Record:
        if fetched := self._ad_loader.fill([record]):
            self._allowance.count_query(len(fetched))
        self._allowance.count_parsing(len(record.request) + sum(map(len, record.contents)))
        return record


def _first_rows(connection: Connection, ids: Sequence[str]) -> tuple[int, dict[str, Row[Any]]]:
    """How many of the first ids fit one read, and their rows."""
    key, ids = auctions.c.id, ids[:_ROWS_AT_ONCE]
    query = select(key, func.length(auctions.c.request)).where(key.in_(ids))
    sizes = {row[0]: row[1] for row in connection.execute(query)}
    count = total = 0
    while count < len(ids) and total < _BYTES_AT_ONCE:
        total += sizes.get(ids[count], 0)
        count += 1
    rows = connection.execute(select(*_STILL_COMPRESSED).where(key.in_(ids[:count])))
    return count, {row.id: row for row in rows}


MOST_SAMPLED = 1000

_STRETCHES = 40
_FROM_EACH = MOST_SAMPLED  # so that a period's only burst can fill the sample


class Draw(NamedTuple):
    currency: str | None
    ids: list[str]  # shuffled, so that any first part of them is a sample too
    other_currencies: list[str]


def draw(connection: Connection, period: Period, label: Label | None, currency: str | None) -> Draw:
    """The same auctions give the same draw. `currency` defaults to the commonest."""
    pool = [
        (name, its_currency)
        for stretch in _stretches(connection, period, label)
        for name, its_currency in latest(connection, stretch, _FROM_EACH, label)
    ]
    seen = Counter(its_currency for _, its_currency in pool)
    currency = currency or max(sorted(seen), key=seen.__getitem__, default=None)
    ids = [name for name, its_currency in pool if its_currency == currency]
    chosen = Random(0).sample(ids, min(len(ids), MOST_SAMPLED))
    return Draw(currency, chosen, sorted(seen.keys() - {currency}))


def _stretches(connection: Connection, period: Period, label: Label | None) -> list[Period]:
    """Equal parts of the time from the first auction to the last."""
    query, time, _ = searched(select(auctions.c.created_at), label=label)
    query = query.where(time >= period.start, time < period.end).limit(1)
    first, last = (connection.scalar(query.order_by(order)) for order in (time, time.desc()))
    if first is None or last is None:
        return []
    edges = {first + (last + 1 - first) * part // _STRETCHES for part in range(_STRETCHES + 1)}
    return [Period(*ends) for ends in pairwise(sorted(edges))]


MOST_SEARCHED = 5000


class Search:
    """Iterate over it for the records, newest first. It ends early once `allowance` is spent."""

    def __init__(self, database: Database, ads: Collection[str], period: Period) -> None:
        self._database, self._ads, self._period = database, frozenset(ads), period
        self.allowance = ForecastLimit()
        self.searched = 0

    def __iter__(self) -> Iterator[Record]:
        newest = partial(latest, period=self._period, limit=MOST_SEARCHED)
        ids = [row.id for row in self._database.read(newest, LONG_SECONDS)]
        reader = Reader(self._database, self.allowance)
        for record in reader.records(ids):
            self.searched += 1
            if record.resolution and not self._ads.isdisjoint(record.candidate_ids()):
                yield reader.with_contents(record)
