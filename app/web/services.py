"""What a worker holds while it runs. None of it is state that another worker would need."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from fastapi import Request
from sqlalchemy import Connection

from app.access.guard import Guard
from app.access.keys import Key, all_keys
from app.metrics import Metrics
from app.settings import Settings
from app.storage.database import LONG_SECONDS, Database, DatabaseError
from app.storage.writer import Writer
from app.web.lanes import Lane

Result = TypeVar("Result")

SMALL_BYTES = 64 * 1024  # work on a body up to this size is quicker than a hand-over to a thread


class Services:
    def __init__(self, settings: Settings, database: Database, metrics: Metrics) -> None:
        self.settings = settings
        self.metrics = metrics
        self.writer = Writer(database)
        self.guard = Guard(self._load_keys, allow_open=settings.allow_open)
        self.body_room = 16 * settings.max_body_bytes  # for all requests in flight together
        self._database = database
        # Each kind of slow work has its own lane, so that it delays only its own kind.
        self._medium = Lane("medium", threads=2, capacity=64)
        self._large = Lane("large", threads=1, capacity=32)
        self.audits = Lane("audits", threads=2, capacity=32)
        self._reads = Lane("reads", threads=4, capacity=settings.max_in_flight)
        self._reports = Lane("reports", threads=2, capacity=32)
        self._keys = Lane("keys", threads=2, capacity=settings.max_in_flight)

    async def by_size(self, size: int, work: Callable[[], Result]) -> Result:
        """Do work whose cost follows a body's size: at once if that is small, else in a lane."""
        return work() if size <= SMALL_BYTES else await self.lane_for(size).run(work)

    def lane_for(self, size: int) -> Lane:
        return self._medium if size <= 16 * SMALL_BYTES else self._large

    async def read(self, query: Callable[[Connection], Result]) -> Result:
        return await self._query(self._reads, query, self._database.timeout)

    async def report(self, query: Callable[[Connection], Result]) -> Result:
        """Like `read`, for a query that may scan many rows."""
        return await self._query(self._reports, query, LONG_SECONDS)

    def close(self) -> None:
        self.writer.close()
        for lane in (
            self._medium,
            self._large,
            self.audits,
            self._reads,
            self._reports,
            self._keys,
        ):
            lane.close()

    async def _load_keys(self) -> list[Key]:
        return await self._query(self._keys, all_keys, self._database.timeout)

    async def _query(
        self, lane: Lane, query: Callable[[Connection], Result], seconds: float
    ) -> Result:
        try:
            async with asyncio.timeout(seconds):
                return await lane.run(lambda: self._database.read(query, seconds))
        except TimeoutError:
            raise DatabaseError("The query took too long.") from None


def services_of(request: Request) -> Services:
    services: Services = request.scope["state"]["services"]
    return services
