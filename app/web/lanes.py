"""Threads for work that must not run on the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from app.core.errors import OverloadedError

Result = TypeVar("Result")


class Lane:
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
