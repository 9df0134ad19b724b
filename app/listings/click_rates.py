"""A worker's learned click rates: it counts wins and charges, and shares them through the database.

A count is first added to the worker's models, and then to the table `rate_sums`. So a model holds
the stored sums, plus the worker's own counts that are not saved yet.

A worker uses what it has learned within a second, and the others within ten. A restart loses its
last few seconds.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import msgspec
from more_itertools import chunked
from msgspec.structs import astuple
from sqlalchemy import Connection

from app.campaigns.models import PlacementContent
from app.core import clock
from app.listings.rate_model import RateKey, RateModel, RateSums, decay, with_totals
from app.listings.tables import StoredSums, rate_sums
from app.storage import bulk, changes
from app.storage.changes import Mark
from app.storage.operations import lock_name
from app.storage.side_writer import SideWriter
from app.web.worker import Worker
from engine.ads import Array

_LEARN_SECONDS = 0.5
_SHARE_SECONDS = 4  # a count reaches the other workers after two such pauses at most
_SAVED_AT_ONCE = 1000  # rows; on SQLite, auctions wait while they are written
_COLUMNS = list(rate_sums.columns)[:-1]  # all but the stamp

_read_rows = msgspec.json.Decoder(list[StoredSums]).decode

_ByPlacement = dict[str, dict[RateKey, RateSums]]


class ClickRates:
    """Counts a worker's wins and charges, and gives the click rates learned from all workers'.

    Only the event loop may call it. Amounts are in the placement's currency.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("rates", threads=1, capacity=4)
        self._writer = SideWriter(worker.database, worker.writer, self._executor.run)
        self._epoch = clock.now()  # every sum in memory is as it would have stood at this time
        self._models: dict[str, RateModel] = defaultdict(RateModel)
        self._unapplied: _ByPlacement = defaultdict(dict)  # counted, but not yet in the models
        self._unsaved: _ByPlacement = defaultdict(dict)  # in the models, but not yet stored
        self._mark: Mark | None = None  # how far it has read the table's changes
        worker.on_reset(self._forget)
        worker.repeat(self._apply_counts, pause=_LEARN_SECONDS)
        worker.repeat(
            self._save_and_reload, pause=_SHARE_SECONDS, ready=lambda: self._mark is not None
        )

    def rates(self, placement: PlacementContent, ads: Array, rows: Array, now: int) -> Array:
        """The learned click rate, on a placement, of each of these rows of the ad table."""
        scale = decay(self._epoch - now)
        return self._models[placement.id].rates(ads, rows, placement.default_ctr, scale)

    def count_wins(
        self, placement: str, wins: Iterable[tuple[RateKey, float, float]], won_at: int
    ) -> None:
        """Counts an auction's `cpc` wins: each a key, a price and a position factor."""
        counted, scale = self._unapplied[placement], decay(self._epoch - won_at)
        for rate_key, price, factor in wins:
            add_sums(counted, rate_key, price * factor * scale, 0, factor * scale)

    def count_charge(self, placement: str, rate_key: RateKey, amount: float, won_at: int) -> None:
        """Counts what a click was charged, or with a negative amount what a void gave back."""
        add_sums(self._unapplied[placement], rate_key, 0, amount * decay(self._epoch - won_at), 0)

    async def _apply_counts(self) -> None:
        counted, self._unapplied = self._unapplied, defaultdict(dict)
        for placement, sums in counted.items():
            self._models[placement].add(totals := with_totals(sums))
            for rate_key, total in totals.items():
                add_sums(self._unsaved[placement], rate_key, *total)

    async def _save_and_reload(self) -> None:
        """Saves this worker's counts, and takes in the sums that any worker has changed."""
        await self._save()
        resets = self._worker.resets
        read = self._worker.report if self._mark is None else self._worker.read
        mark, stored = await read(partial(_changed_sums, earlier=self._mark, epoch=self._epoch))
        if self._worker.resets != resets:
            return
        if self._mark is None:
            self._models.clear()
        self._mark = mark
        for placement, sums in stored.items():
            unsaved = self._unsaved[placement]
            for rate_key in sums.keys() & unsaved.keys():
                add_sums(sums, rate_key, *unsaved[rate_key])
            self._models[placement].add(sums, replace=True)

    async def _save(self) -> None:
        for placement, unsaved in list(self._unsaved.items()):
            for keys in chunked(list(unsaved), _SAVED_AT_ONCE):
                # Should the write fail, these are lost. Trying again might count them twice.
                sums = {rate_key: unsaved.pop(rate_key) for rate_key in keys}
                await self._writer.write(partial(save_sums, placement, sums, self._epoch))

    def _forget(self) -> None:
        self._mark = None


def add_sums(
    sums: dict[RateKey, RateSums], key: RateKey, sold: float, paid: float, shown: float
) -> None:
    """Adds to the sums of one key, in place."""
    earlier = sums.get(key)
    sums[key] = (
        [earlier[0] + sold, earlier[1] + paid, earlier[2] + shown]
        if earlier
        else [sold, paid, shown]
    )


def save_sums(
    placement: str, new: Mapping[RateKey, RateSums], epoch: int, connection: Connection
) -> None:
    """Adds a placement's new sums, which are as of the time `epoch`, to the table."""
    lock_name(connection, b"rates")
    among: bulk.Among = {rate_sums.c.id: {_id_of(rate_key) for rate_key in new}}
    stored = _as_of(epoch, _read_rows(bulk.select_json(connection, _COLUMNS, among)))[placement]
    now, rows = clock.now(), []
    scale = decay(now - epoch)
    for rate_key, sums in new.items():
        add_sums(stored, rate_key, *sums)
        sold, paid, shown = (scale * number for number in stored[rate_key])
        key = _id_of(rate_key), rate_key.advertiser, rate_key.kind, placement
        rows.append(astuple(StoredSums(*key, sold, paid, shown, now)))
    changes.save(connection, rate_sums, rows)


def _changed_sums(
    connection: Connection, earlier: Mark | None, epoch: int
) -> tuple[Mark, _ByPlacement]:
    """The sums that have changed since a mark, or all of them, and the next mark."""
    later = changes.mark(connection, rate_sums)
    if earlier is None:
        rows = bulk.select_json(connection, _COLUMNS, {})
    else:
        rows = changes.between(connection, rate_sums, earlier, later)
    return later, _as_of(epoch, _read_rows(rows))


def _as_of(epoch: int, rows: Sequence[StoredSums]) -> _ByPlacement:
    """Groups stored sums by placement, and scales them to what they would have been at `epoch`."""
    found: _ByPlacement = defaultdict(dict)
    for row in rows:
        own_id = "" if row.kind == "advertiser" else row.id
        rate_key = RateKey(cast(Any, row.kind), row.advertiser, own_id)
        scale = decay(epoch - row.updated_at)
        found[row.placement][rate_key] = [row.sold * scale, row.paid * scale, row.shown * scale]
    return found


def _id_of(rate_key: RateKey) -> str:
    """The value of the column `id`. An advertiser's row repeats its name, to be quick to find."""
    return rate_key.id or rate_key.advertiser
