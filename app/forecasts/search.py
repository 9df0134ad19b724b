"""Finding the auctions in which some stored ads were candidates. No index serves that."""

from collections.abc import Collection, Iterator
from functools import partial

import msgspec
from msgspec import Struct

from app.auctions.record import Record
from app.core.clock import Period
from app.forecasts.allowance import Allowance
from app.forecasts.reading import Reader, latest
from app.storage.database import LONG_SECONDS, Database

MOST_SEARCHED = 5000


class Search:
    """Iterate over it for the records, newest first. It ends early once `allowance` is spent."""

    def __init__(self, database: Database, ads: Collection[str], period: Period) -> None:
        self._database, self._ads, self._period = database, frozenset(ads), period
        self.allowance = Allowance()
        self.searched = 0

    def __iter__(self) -> Iterator[Record]:
        newest = partial(latest, period=self._period, limit=MOST_SEARCHED)
        ids = [row.id for row in self._database.read(newest, LONG_SECONDS)]
        reader = Reader(self._database, self.allowance)
        for record in reader.records(ids):
            self.searched += 1
            if record.resolution and not self._ads.isdisjoint(_candidates(record)):
                yield reader.with_contents(record)


class _Ids(Struct, gc=False):
    ads: list[str | int]


class _OnlyIds(Struct, gc=False):
    candidates: _Ids | None = None


def _candidates(record: Record) -> Iterator[str]:
    try:
        candidates = msgspec.json.decode(record.request, type=_OnlyIds).candidates
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        candidates = None
    return map(str, candidates.ads if candidates else ())
