"""One server process: its database, threads, background tasks and the features' components."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar, cast

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.core.errors import OverloadedError, UnavailableError, reasons
from app.core.metrics import Metrics
from app.core.settings import Settings
from app.storage.database import LONG_SECONDS, Database, DatabaseError
from app.storage.writer import Writer

Result = TypeVar("Result")


class BoundedExecutor:
    """A few threads behind a short queue. Work that finds the queue full is shed."""

    def __init__(self, name: str, threads: int, capacity: int) -> None:
        self._pool = ThreadPoolExecutor(threads, name)
        self._room = capacity

    async def run(self, work: Callable[[], Result]) -> Result:
        if not self._room:
            raise OverloadedError
        self._room -= 1
        try:
            return await asyncio.wrap_future(self._pool.submit(work))
        finally:
            self._room += 1

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


Part = TypeVar("Part")

log = logging.getLogger("clearslot")

SMALL_BYTES = 64 * 1024  # work on a body up to this size is quicker than a hand-over to a thread


class Worker:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings = settings
        self.database = database
        self.writer = Writer(database)
        self.body_room = 16 * settings.max_body_bytes  # for all requests in flight together
        self.metrics = Metrics()
        requests = self.metrics.histogram("request_seconds", "Time to answer.", "route", "status")
        self.requests = cache(requests.labels)
        self.refusals = self.metrics.counter(
            "refusals", "Requests and batch items refused.", "reason"
        )
        for reason in sorted(reasons()):  # an alert on a rise cannot see a counter's first value
            self.refusals.labels(reason)
        self._parts: dict[Callable[[Worker], Any], Any] = {}
        self._chores: list[asyncio.Task[None]] = []
        self._executors: list[BoundedExecutor] = []
        self._medium = self.new_executor("medium", threads=2, capacity=64)
        self._large = self.new_executor("large", threads=1, capacity=32)
        self._reads = self.new_executor("reads", threads=4, capacity=settings.max_in_flight)
        self._reports = self.new_executor("reports", threads=2, capacity=32)

    def component(self, kind: Callable[["Worker"], Part]) -> Part:
        """This worker's one `kind`, which a feature keeps here."""
        if kind not in self._parts:
            self._parts[kind] = kind(self)
        return cast(Part, self._parts[kind])

    def new_executor(self, name: str, *, threads: int, capacity: int) -> BoundedExecutor:
        """Each kind of slow work has its own lane, so that it delays only its own kind."""
        self._executors.append(BoundedExecutor(name, threads, capacity))
        return self._executors[-1]

    def repeat(self, chore: Callable[[], Awaitable[object]], *, pause: float) -> None:
        """Do a chore behind the answers, again and again, until the worker stops."""

        async def keep_at_it() -> None:
            while True:
                try:
                    await chore()
                except UnavailableError:
                    pass  # the database has logged the cause, and the next turn tries again
                except Exception:
                    log.exception("unexpected error in a chore")
                await asyncio.sleep(pause)

        self._chores.append(asyncio.create_task(keep_at_it()))

    async def by_size(self, size: int, work: Callable[[], Result]) -> Result:
        """Do work whose cost follows a body's size: at once if that is small, else in a lane."""
        return work() if size <= SMALL_BYTES else await self.executor_for(size).run(work)

    def executor_for(self, size: int) -> BoundedExecutor:
        return self._medium if size <= 16 * SMALL_BYTES else self._large

    async def read(
        self, query: Callable[[Connection], Result], executor: BoundedExecutor | None = None
    ) -> Result:
        return await self._query(executor or self._reads, query, self.database.timeout)

    async def report(self, query: Callable[[Connection], Result]) -> Result:
        """Like `read`, for a query that may scan many rows."""
        return await self._query(self._reports, query, LONG_SECONDS)

    def close(self) -> None:
        for chore in self._chores:
            chore.cancel()
        self.writer.close()
        for executor in self._executors:
            executor.close()

    async def _query(
        self, executor: BoundedExecutor, query: Callable[[Connection], Result], seconds: float
    ) -> Result:
        try:
            async with asyncio.timeout(seconds):
                return await executor.run(lambda: self.database.read(query, seconds))
        except TimeoutError:
            raise DatabaseError("The query took too long.") from None


def worker_of(request: Request) -> Worker:
    worker: Worker = request.scope["state"]["worker"]
    return worker


Handler = Callable[[Request], Awaitable[Response]]


class Feature(NamedTuple):
    router: APIRouter
    # What it keeps in each worker, built at the start. Routes call `worker.component(kind)`.
    parts: Sequence[Callable[[Worker], object]] = ()
    # Handlers by "METHOD /path" that the gate calls directly, and that check their own roles.
    express: Mapping[str, Handler] = MappingProxyType({})
