"""Group commit: one thread writes, and all that arrived during one commit shares the next."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Connection

from app.storage.database import Database, DatabaseError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Writes some items, and returns a result for each.
Store = Callable[[Connection, Sequence[Item]], Sequence[Result]]


class _Job(NamedTuple):
    store: Store[Any, Any]
    items: Sequence[Any]
    future: "asyncio.Future[Any]"


class Writer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="writer", daemon=True)
        self._thread.start()

    async def write(self, store: Store[Item, Result], items: Sequence[Item]) -> Sequence[Result]:
        """The items' results, once they are durable."""
        future: asyncio.Future[Sequence[Result]] = self._loop.create_future()
        self._jobs.put(_Job(store, items, future))
        timer = self._loop.call_later(self._database.timeout, _give_up, future)
        try:
            return await future
        finally:
            timer.cancel()

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join(self._database.timeout)

    def _work(self) -> None:
        while True:
            jobs = [self._jobs.get()]
            jobs += [self._jobs.get() for _ in range(self._jobs.qsize())]
            groups: dict[Store[Any, Any], list[_Job]] = {}
            for job in jobs:
                if job and not job.future.done():
                    groups.setdefault(job.store, []).append(job)
            for store, group in groups.items():
                self._commit(store, group)
            if None in jobs:
                return

    def _commit(self, store: Store[Any, Any], jobs: list[_Job]) -> None:
        items = [item for job in jobs for item in job.items]
        outcome: Sequence[Any] | Exception
        try:
            outcome = self._database.write(lambda connection: store(connection, items))
        except Exception as error:
            outcome = error
        self._loop.call_soon_threadsafe(partial(_deliver, jobs, outcome))


def _deliver(jobs: list[_Job], outcome: Sequence[Any] | Exception) -> None:
    end = 0
    for job in jobs:
        start, end = end, end + len(job.items)
        if job.future.done():
            continue
        if isinstance(outcome, Exception):
            job.future.set_exception(outcome)
        else:
            job.future.set_result(outcome[start:end])


def _give_up(future: "asyncio.Future[Any]") -> None:
    if not future.done():
        future.set_exception(DatabaseError("The commit took too long."))
