"""Seals queued leaves in the background, so that no answer waits for the log."""

import asyncio
import time
from functools import partial

from app.sealed_log import sealing
from app.storage.side_writer import SideWriter
from app.web.worker import Worker

_PAUSE_SECONDS = 0.5
_BEHIND_AFTER_SECONDS = 60


class Sealer:
    """The background task of each worker that seals, and knows whether it has fallen behind."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("sealing", threads=1, capacity=4)
        self._writer = SideWriter(worker.database, worker.writer, self._executor.run)
        self._sealed = worker.metrics.counter("sealed_leaves", "Leaves added to the sealed log.")
        self._caught_up_at, self._is_failing = time.monotonic(), False
        worker.repeat(self._seal_and_note_health, pause=_PAUSE_SECONDS)

    @property
    def is_behind(self) -> bool:
        """True if this worker's last try at sealing failed, or it has not caught up for a while."""
        return self._is_failing or time.monotonic() - self._caught_up_at > _BEHIND_AFTER_SECONDS

    async def _seal_and_note_health(self) -> None:
        try:
            await self._catch_up()
        except Exception:
            self._is_failing = True
            raise
        self._caught_up_at, self._is_failing = time.monotonic(), False

    async def _catch_up(self) -> None:
        """Seals until nothing waits. New rows go first, so that the backlog never delays them."""
        more = True
        while more:
            queued, inherited = await self._worker.read(sealing.waiting, self._executor)
            more = queued and await self._seal_queued()
            if inherited:
                await self._seal_inherited()
                more = True

    async def _seal_queued(self) -> bool:
        count, more = await self._writer.write(sealing.seal_queued)
        self._sealed.inc(count)
        return more

    async def _seal_inherited(self) -> None:
        began = time.monotonic()
        if batch := await self._worker.read(sealing.next_backlog_batch, self._executor):
            self._sealed.inc(await self._writer.write(partial(sealing.seal_inherited, batch=batch)))
        # It rests twice as long as it worked, so that a large backlog leaves room for auctions.
        await asyncio.sleep(min(2 * (time.monotonic() - began), _PAUSE_SECONDS))
