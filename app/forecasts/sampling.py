"""Chooses and reads the stored auctions that a forecast rests on, within a limit of work.

For floors, the period is cut into 40 equal stretches, and the sample is drawn at random from the
latest 1,000 auctions of each. The work is limited to a few seconds, so large auctions make the
sample smaller. One that is damaged, or would take a quarter of the work, is left out and counted.
"""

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

# A forecast's limit and its costs, in the solver's steps, which take a few nanoseconds each.
_STEPS = 1_000_000_000
_STEPS_PER_AUCTION = _STEPS // 4  # one huge auction must not be the whole sample
_PER_BYTE_READ = 1
_PER_BYTE_PARSED = 8
_PER_QUERY = 200_000
_PER_ROW = 4000
_PER_SOLVE = 35_000
_PER_BID = 100
_PER_CELL = 15
_NUMBERS_PER_OFFER = 6  # of one value; a curve counts as several


class ForecastLimit:
    """Counts the work of one forecast. `for_auction` is what the current auction may still use."""

    def __init__(self) -> None:
        self._left = _STEPS
        self.for_auction = WorkLimit(_STEPS_PER_AUCTION)

    @property
    def used_by_auction(self) -> int:
        return _STEPS_PER_AUCTION - max(self.for_auction.left, 0)

    @property
    def is_used_up(self) -> bool:
        return self._left <= self.used_by_auction

    def next_auction(self, bytes_read: int = 0) -> None:
        """Count what the current auction used, and give the next one its own allowance."""
        self._left -= self.used_by_auction + _PER_BYTE_READ * bytes_read
        self.for_auction = WorkLimit(_STEPS_PER_AUCTION)

    def count_query(self, rows: int) -> None:
        self._left -= _PER_QUERY + _PER_ROW * rows

    def count_parsing(self, size: int) -> None:
        self._left -= _PER_BYTE_PARSED * size

    def spend(self, steps: int) -> None:
        """Count work that is about to be done. Raise WorkLimitError if the auction has no room."""
        if steps > self.for_auction.left:
            raise WorkLimitError("This auction is too large to try again and again.")
        self.for_auction.spend(steps)

    def solve(self, participants: Participants, seed: int, *, screened: bool = True) -> Clearing:
        """Solve an auction, and count the work against the limit."""
        bids = participants.bids
        cells = len(participants.request.slots) * len(bids.offers) // _NUMBERS_PER_OFFER
        self.spend(_PER_SOLVE + _PER_BID * bids.terms.shape[1] + _PER_CELL * cells)
        return solve(participants, self.for_auction, seed, screened=screened)


Label = tuple[str, str]

_ROWS_AT_ONCE = 250
_BYTES_AT_ONCE = 2**20
# A small row may expand to megabytes, so each stays compressed until its turn.
_COMPRESSED_COLUMNS = [
    type_coerce(func.coalesce(column, b""), Blob).label(column.name)
    if isinstance(column.type, Compressed)
    else column
    for column in auctions.columns
]


def newest_auctions(
    connection: Connection, period: Period, limit: int, label: Label | None = None
) -> Sequence[Row[Any, Any]]:
    """Fetch the id and currency of the period's newest auctions, newest first."""
    query, time, key = searched(select(auctions.c.id, auctions.c.currency), label=label)
    query = query.where(time >= period.start, time < period.end)
    return connection.execute(query.order_by(time.desc(), key.desc()).limit(limit)).all()


class RecordReader:
    """Reads stored auctions in batches, and counts the reading against a forecast's limit."""

    def __init__(self, database: Database, limit: ForecastLimit) -> None:
        self._database, self._limit = database, limit
        self._ad_loader = ad_loader(database.read)

    def records(self, ids: Sequence[str]) -> Iterator[Record]:
        """Yield records in this order, without their ads. One that has been pruned is skipped."""
        while ids:
            count, rows = self._database.read(partial(_first_rows, ids=ids), LONG_SECONDS)
            for name in filter(rows.__contains__, ids[:count]):
                if self._limit.is_used_up:
                    return
                record = record_of(rows[name])
                parts = record.outcome, record.request, record.resolution
                record.outcome, record.request, record.resolution = map(decompressed, parts)
                self._limit.next_auction(len(record.request))
                yield record
            ids = ids[count:]

    def with_ads(self, record: Record) -> Record:
        """Give a record the contents of its stored ads."""
        if fetched := self._ad_loader.fill([record]):
            self._limit.count_query(len(fetched))
        self._limit.count_parsing(len(record.request) + sum(map(len, record.contents)))
        return record


def _first_rows(connection: Connection, ids: Sequence[str]) -> tuple[int, dict[str, Row[Any]]]:
    """Fetch as many of the first ids as fit one read. Return how many, and their rows by id."""
    key, ids = auctions.c.id, ids[:_ROWS_AT_ONCE]
    query = select(key, func.length(auctions.c.request)).where(key.in_(ids))
    sizes = {row[0]: row[1] for row in connection.execute(query)}
    count = total = 0
    while count < len(ids) and total < _BYTES_AT_ONCE:
        total += sizes.get(ids[count], 0)
        count += 1
    rows = connection.execute(select(*_COMPRESSED_COLUMNS).where(key.in_(ids[:count])))
    return count, {row.id: row for row in rows}


MOST_SAMPLED = 1000

_INTERVALS = 40
_PER_INTERVAL = MOST_SAMPLED  # so that a period's only burst can fill the sample


class Sample(NamedTuple):
    """The ids of the auctions that were drawn, which are all in one currency."""

    currency: str | None
    ids: list[str]  # shuffled, so that any first part of them is a sample too
    other_currencies: list[str]


def draw_sample(
    connection: Connection, period: Period, label: Label | None, currency: str | None
) -> Sample:
    """Draw a repeatable sample from all over a period. `currency` defaults to the commonest."""
    pool = [
        (name, code)
        for interval in _intervals(connection, period, label)
        for name, code in newest_auctions(connection, interval, _PER_INTERVAL, label)
    ]
    seen = Counter(code for _, code in pool)
    currency = currency or max(sorted(seen), key=seen.__getitem__, default=None)
    ids = [name for name, code in pool if code == currency]
    chosen = Random(0).sample(ids, min(len(ids), MOST_SAMPLED))
    return Sample(currency, chosen, sorted(seen.keys() - {currency}))


def _intervals(connection: Connection, period: Period, label: Label | None) -> list[Period]:
    """Split the time from the period's first auction to its last into equal parts."""
    query, time, _ = searched(select(auctions.c.created_at), label=label)
    query = query.where(time >= period.start, time < period.end).limit(1)
    first, last = (connection.scalar(query.order_by(order)) for order in (time, time.desc()))
    if first is None or last is None:
        return []
    edges = {first + (last + 1 - first) * part // _INTERVALS for part in range(_INTERVALS + 1)}
    return [Period(*ends) for ends in pairwise(sorted(edges))]


MOST_SEARCHED = 5000


class RecentAuctions:
    """Yields the auctions that had any of `ads` as a candidate, newest first, within `limit`."""

    def __init__(self, database: Database, ads: Collection[str], period: Period) -> None:
        self._database, self._ads, self._period = database, frozenset(ads), period
        self.limit = ForecastLimit()
        self.searched = 0

    def __iter__(self) -> Iterator[Record]:
        newest = partial(newest_auctions, period=self._period, limit=MOST_SEARCHED)
        ids = [row.id for row in self._database.read(newest, LONG_SECONDS)]
        reader = RecordReader(self._database, self.limit)
        for record in reader.records(ids):
            self.searched += 1
            if record.resolution and not self._ads.isdisjoint(record.candidate_ids()):
                yield reader.with_ads(record)
