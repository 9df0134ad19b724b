"""Group commit: one thread writes, and all that arrived during one commit shares the next."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Connection

from app.storage.database import Database, DatabaseError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Writes some items, and returns a result for each.
Store = Callable[[Connection, Sequence[Item]], Sequence[Result]]


class _Job(NamedTuple):
    """One caller's items, the function that stores them, and where its results go."""

    store: Store[Any, Any]
    items: Sequence[Any]
    future: "asyncio.Future[Any]"


class _Turn(NamedTuple):
    """The jobs from one turn of the event loop."""

    jobs: list[_Job]
    deadline: asyncio.TimerHandle


_Outcome = Sequence[Any] | Exception


class Writer:
    """A worker's one thread for the writes that callers wait for."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._loop = asyncio.get_running_loop()
        self._this_turn: list[_Job] = []
        self._turns: SimpleQueue[_Turn | None] = SimpleQueue()  # None means stop
        self._thread = threading.Thread(target=self._work, name="writer", daemon=True)
        self._thread.start()

    def write(
        self, store: Store[Item, Result], items: Sequence[Item]
    ) -> "asyncio.Future[Sequence[Result]]":
        """Has `store` write the items. The future has their results once they are durable."""
        if not self._this_turn:
            self._loop.call_soon(self._hand_over)
        job = _Job(store, items, self._loop.create_future())
        self._this_turn.append(job)
        return job.future

    def close(self) -> None:
        self._turns.put(None)
        self._thread.join(1)  # no caller waits by now, and a stuck commit must not delay the exit

    def _hand_over(self) -> None:
        """Passes a turn's jobs to the thread together, which delays none and saves commits."""
        jobs, self._this_turn = self._this_turn, []
        too_slow = DatabaseError("The commit took too long.")
        deadline = self._loop.call_later(self._database.timeout, _deliver, jobs, too_slow)
        self._turns.put(_Turn(jobs, deadline))

    def _work(self) -> None:
        while first := self._turns.get():
            turns = [first, *(self._turns.get() for _ in range(self._turns.qsize()))]
            try:
                self._write(list(filter(None, turns)))
            except RuntimeError:
                if not self._loop.is_closed():  # the worker may have stopped waiting for this
                    raise
            if None in turns:
                return

    def _write(self, turns: list[_Turn]) -> None:
        """Makes one commit for each kind of job, and answers its callers before the next kind."""
        groups: dict[Store[Any, Any], list[_Job]] = {}
        for turn in turns:
            for job in turn.jobs:
                groups.setdefault(job.store, []).append(job)
        for left, (store, jobs) in zip(reversed(range(len(groups))), groups.items(), strict=True):
            wanted = [job for job in jobs if not job.future.done()]
            outcome = self._commit(store, wanted) if wanted else []
            self._loop.call_soon_threadsafe(_finish, [] if left else turns, wanted, outcome)

    def _commit(self, store: Store[Any, Any], jobs: list[_Job]) -> _Outcome:
        items = [item for job in jobs for item in job.items]
        try:
            return self._database.write_reserved(lambda connection: store(connection, items))
        except Exception as error:
            return error


def _finish(turns: list[_Turn], jobs: list[_Job], outcome: _Outcome) -> None:
    for turn in turns:
        turn.deadline.cancel()
    _deliver(jobs, outcome)


def _deliver(jobs: list[_Job], outcome: _Outcome) -> None:
    end = 0
    for job in jobs:
        start, end = end, end + len(job.items)
        if job.future.done():
            continue
        if isinstance(outcome, Exception):
            job.future.set_exception(outcome)
        else:
            job.future.set_result(outcome[start:end])
