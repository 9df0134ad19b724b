"""Seals each change of the billing window, so that an audit knows which one a charge was under.

The window is 7 days until a leaf says otherwise, and while replicas differ the longest counts.
Earlier releases sealed none, so if their ledger has an entry later than 7 days, the upgrade seals a
window that allows for it.
"""

from functools import partial

from sqlalchemy import Connection, select

from app.core import clock
from app.sealed_log import sealing, tree
from app.sealed_log.leaves import WINDOW_SUBJECT, BillingWindow, Leaf, window_leaf, windows_among
from app.sealed_log.tables import queue
from app.storage.side_writer import SideWriter
from app.web.worker import Worker

# This holds until the log's first leaf about the window, so it can never change.
FIRST_WINDOW = BillingWindow(since=clock.Period().start, length=7 * clock.DAY)

_PAUSE = 60  # seconds, well within the five minutes that an audit allows for


def window_leaves(connection: Connection) -> list[Leaf]:
    """The leaves that set the billing window, whether sealed or waiting."""
    # The queue first, or a leaf that is sealed between the two queries would be missed.
    query = select(queue.c.leaves).where(queue.c.leaves.startswith(WINDOW_SUBJECT))
    waiting = [Leaf(None, text) for text in connection.scalars(query).all()]
    return tree.find_leaves(connection, [WINDOW_SUBJECT]) + waiting


class WindowRecorder:
    """Records a worker's window when it starts, unless the log already has that one.

    While replicas disagree, the one with the longest window records it again whenever another has
    started, since it still bills by it.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._is_starting = worker, True
        self._executor = worker.new_executor("window", threads=1, capacity=1)
        self._writer = SideWriter(worker.database, worker.writer, self._executor.run)
        worker.on_reset(self._start_again)
        worker.repeat(self._record, pause=_PAUSE)

    def _start_again(self) -> None:
        self._is_starting = True

    async def _record(self) -> None:
        resets = self._worker.resets
        leaves = await self._worker.read(window_leaves, self._executor)
        recorded = max(windows_among(leaves).values(), default=FIRST_WINDOW).length
        own = self._worker.settings.event_window
        if own > recorded or (own < recorded and self._is_starting):
            leaf = window_leaf(BillingWindow(clock.now(), own))
            await self._writer.write(partial(sealing.enqueue, leaves=[leaf]))
        self._is_starting = self._worker.resets != resets
