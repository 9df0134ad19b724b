"""One server process: its database, threads, background tasks and the features' components."""

import asyncio
import logging
import math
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
Component = TypeVar("Component")
Handler = Callable[[Request], Awaitable[Response]]

log = logging.getLogger("clearslot")

SMALL_BYTES = 64 * 1024  # work on a body up to this size is quicker than a hand-over to a thread
_READY_POLL_SECONDS = 0.2


class BoundedExecutor:
    """A few threads behind a short queue. Work that finds the queue full is shed."""

    def __init__(self, name: str, threads: int, capacity: int) -> None:
        self._pool = ThreadPoolExecutor(threads, name)
        self._free_places = capacity

    async def run(self, work: Callable[[], Result]) -> Result:
        if not self._free_places:
            raise OverloadedError
        self._free_places -= 1
        try:
            return await asyncio.wrap_future(self._pool.submit(work))
        finally:
            self._free_places += 1

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Worker:
    """All that one server process holds. It shares with others only through the database."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings = settings
        self.database = database
        self.writer = Writer(database)
        self.free_body_bytes = 16 * settings.max_body_bytes  # for all requests in flight together
        self.metrics = Metrics()
        requests = self.metrics.histogram("request_seconds", "Time to answer.", "route", "status")
        self.requests = cache(requests.labels)
        self.refusals = self.metrics.counter(
            "refusals", "Requests and batch items refused.", "reason"
        )
        for reason in sorted(reasons()):  # an alert on a rise cannot see a counter's first value
            self.refusals.labels(reason)
        self._components: dict[Callable[[Worker], Any], Any] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._executors: list[BoundedExecutor] = []
        self._on_reset: list[Callable[[], None]] = []
        self._loaders: list[tuple[asyncio.Event, Callable[[], bool]]] = []
        self.resets = 0
        self._medium = self.new_executor("medium", threads=2, capacity=64)
        self._large = self.new_executor("large", threads=1, capacity=32)
        self._reads = self.new_executor("reads", threads=4, capacity=settings.max_in_flight)
        self._reports = self.new_executor("reports", threads=2, capacity=32)

    def component(self, kind: Callable[["Worker"], Component]) -> Component:
        """Returns this worker's one instance of `kind`, and builds it on first use."""
        if kind not in self._components:
            self._components[kind] = kind(self)
        return cast(Component, self._components[kind])

    def new_executor(self, name: str, *, threads: int, capacity: int) -> BoundedExecutor:
        """Makes threads for one kind of slow work, so that it delays only its own kind."""
        self._executors.append(BoundedExecutor(name, threads, capacity))
        return self._executors[-1]

    def repeat(
        self,
        task: Callable[[], Awaitable[object]],
        *,
        pause: float,
        ready: Callable[[], bool] | None = None,
    ) -> None:
        """Runs a task in the background, again and again, until the worker stops.

        If it loads what auctions need, `ready` says whether it has. Until then, it runs again
        without waiting out its pause.
        """
        first_turn = asyncio.Event()

        async def run_forever() -> None:
            while True:
                try:
                    await task()
                except UnavailableError:
                    pass  # the database has logged the cause, and the next turn tries again
                except Exception:
                    log.exception("unexpected error in a background task")
                first_turn.set()
                steps = math.ceil(pause / _READY_POLL_SECONDS) if ready else 1
                for _ in range(steps):
                    await asyncio.sleep(pause / steps)
                    if ready and not ready():
                        break

        self._tasks.append(asyncio.create_task(run_forever()))
        if ready:
            self._loaders.append((first_turn, ready))

    @property
    def is_ready(self) -> bool:
        return all(ready() for _, ready in self._loaders)

    async def wait_for_first_load(self) -> None:
        """Returns once each task that loads something has had a turn, which may have failed."""
        for first_turn, _ in self._loaders:
            await first_turn.wait()

    async def require_ready(self) -> None:
        """Waits a little for a worker that is loading again, and else raises UnavailableError."""
        for _ in range(math.ceil(self.database.timeout / _READY_POLL_SECONDS)):
            if self.is_ready:
                return
            await asyncio.sleep(_READY_POLL_SECONDS)
        raise UnavailableError("The worker is still loading its ads. Retry shortly.")

    def on_reset(self, forget: Callable[[], None]) -> None:
        """Has `forget` called, on the event loop, when the database may have gone back in time.

        Whatever remembers the database must register here. It must also discard what it was
        reading at the time, which it can tell by a change in `resets` across the `await`.
        """
        self._on_reset.append(forget)

    def reset(self) -> None:
        """Makes every cache start afresh."""
        log.warning("the database may have gone back in time, so the caches start afresh")
        self.resets += 1
        for forget in self._on_reset:
            forget()

    async def by_size(self, size: int, work: Callable[[], Result]) -> Result:
        """Does work whose cost follows a body's size: at once if it is small, or on a thread."""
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
        for task in self._tasks:
            task.cancel()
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


class Feature(NamedTuple):
    """What a package of routes adds to the service."""

    router: APIRouter
    # What it keeps in each worker, built at the start. Routes call `worker.component(kind)`.
    components: Sequence[Callable[[Worker], object]] = ()
    # Handlers by "METHOD /path" that the middleware calls without FastAPI. See `direct_route`.
    direct_routes: Mapping[str, Handler] = MappingProxyType({})
    # The same for routes that need no key. They limit themselves, and never fill `max_in_flight`.
    public_routes: Mapping[str, Handler] = MappingProxyType({})
