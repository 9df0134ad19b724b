"""Writes that may be slow or wait for a lock, done so that auctions are held up least."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, cast

from sqlalchemy import Connection

from app.core.errors import ClearslotError
from app.storage.database import Database, DatabaseError, Result, Work
from app.storage.writer import Writer

RunInThread = Callable[[Callable[[], Any]], Awaitable[Any]]


class SideWriter:
    """Runs one kind of write, such as edits or sealing, beside the writer of auctions.

    On PostgreSQL it has a thread and a connection of its own. On SQLite a second connection would
    have to poll for the one lock, and could starve, so it takes turns in the writer's thread.
    """

    def __init__(self, database: Database, writer: Writer, run_in_thread: RunInThread) -> None:
        self._database, self._writer, self._run_in_thread = database, writer, run_in_thread

    async def write(self, work: Work[Result]) -> Result:
        """Returns once the work is durable.

        Several works may share a commit, so one may raise a ClearslotError only before it writes.
        """
        if self._database.file:
            (outcome,) = await self._writer.write(self._run_each, [work])
            if isinstance(outcome, ClearslotError):
                raise outcome
            return cast(Result, outcome)
        try:
            async with asyncio.timeout(self._database.timeout):
                return cast(Result, await self._run_in_thread(partial(self._database.write, work)))
        except TimeoutError:
            raise DatabaseError("The write took too long.") from None

    def _run_each(self, connection: Connection, works: Sequence[Work[Any]]) -> list[Any]:
        outcomes = []
        for work in works:
            try:
                outcomes.append(work(connection))
            except ClearslotError as refusal:
                outcomes.append(refusal)
        return outcomes
