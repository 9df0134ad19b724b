"""Notices that the database has gone back in time, as after a restore or a lossy failover.

The worker then drops its caches. If sealed leaves were lost, the log also takes a new origin, since
a key must never sign two checkpoints of one origin that contradict each other.

Each worker checks five times a second that it has the same copy of the database, and that the
versions and leaves which it has seen are still there. A restart of PostgreSQL has the same harmless
effect on its caches. After leaves were lost, it gives no checkpoint until the log is renamed.
"""

import asyncio
import logging
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection, select, update

from app.sealed_log import origins, sealing
from app.sealed_log.merkle import Peaks
from app.sealed_log.tables import head
from app.sealed_log.tree import StoredTree, read_head
from app.storage.database import DatabaseError
from app.storage.operations import copy_id
from app.storage.side_writer import SideWriter
from app.web.worker import Worker
from clearslot.proofs import Checkpoint

log = logging.getLogger("clearslot")

_PAUSE_SECONDS = 0.2


class _LogState(NamedTuple):
    copy_id: str
    origin: str
    peaks: Peaks
    has_lost_leaves: bool


class RollbackWatch:
    """Checks several times a second, and before each signature, that the log has only grown."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("rollback", threads=1, capacity=4)
        self._writer = SideWriter(worker.database, worker.writer, self._executor.run)
        self._seen: dict[str, Peaks] = {}  # the largest tree under each origin
        self._last: tuple[str, str] | None = None  # a copy's id, and its log's origin
        self._checking = asyncio.Lock()
        worker.repeat(self.checkpoint, pause=_PAUSE_SECONDS)

    async def checkpoint(self) -> Checkpoint:
        """The latest checkpoint, which contradicts none that this worker has seen."""
        try:
            async with asyncio.timeout(self._worker.database.timeout), self._checking:
                state = await self._worker.read(
                    partial(_read, seen=dict(self._seen)), self._executor
                )
                self._reset_if_replaced(state)
                if state.has_lost_leaves:
                    state = await self._writer.write(partial(_repair, seen=dict(self._seen)))
                    self._reset_if_replaced(state)
                self._seen[state.origin] = state.peaks
        except TimeoutError:
            raise DatabaseError("The query took too long.") from None
        return Checkpoint(state.origin, state.peaks.size, state.peaks.root())

    def _reset_if_replaced(self, state: _LogState) -> None:
        # Another copy may lack a commit that was cached, but was too recent to be sealed.
        last, self._last = self._last, (state.copy_id, state.origin)
        if last not in (None, self._last):
            self._worker.reset()


def rename(connection: Connection) -> str:
    """Gives the log a new origin, and returns it. The leaves stay as they are."""
    sealing.lock(connection)
    origin = origins.restored(connection.execute(select(head.c.origin)).scalar_one())
    connection.execute(update(head), {"origin": origin})
    return origin


def _read(connection: Connection, seen: Mapping[str, Peaks]) -> _LogState:
    origin, peaks = read_head(connection.execute(select(head)).first())
    is_lost = origin in seen and not StoredTree(connection).extends(seen[origin], peaks)
    return _LogState(copy_id(connection, head), origin, peaks, is_lost)


def _repair(connection: Connection, seen: Mapping[str, Peaks]) -> _LogState:
    """Renames the log, unless another worker has just done so."""
    sealing.lock(connection)
    if not (state := _read(connection, seen)).has_lost_leaves:
        return state
    origin = rename(connection)
    fields = {"origin": origin, "earlier_size": seen[state.origin].size}
    log.error("the sealed log has lost leaves, and takes a new origin", extra={"fields": fields})
    return state._replace(origin=origin, has_lost_leaves=False)
