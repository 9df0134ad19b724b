"""Runs imports in a worker. A large one gets its own process, so that auctions keep the GIL."""

import gc
import signal
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from multiprocessing.connection import Connection

from app.campaigns.cache import VersionCaches
from app.campaigns.spreadsheets.importing import ImportOptions, import_sheet
from app.core import logs
from app.core.errors import ClearslotError, UnavailableError
from app.core.settings import Settings
from app.storage.database import Database
from app.web.worker import SMALL_BYTES, Worker
from clearslot.wire.campaigns import ImportResult


class Importer:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("imports", threads=1, capacity=4)

    async def run(self, data: bytes, options: ImportOptions) -> ImportResult:
        """Import a file, and return once it is durable and this worker's caches have it."""
        worker = self._worker
        here = len(data) <= SMALL_BYTES
        work = partial(import_sheet, worker.database) if here else _import_in_subprocess
        result = await self._executor.run(partial(work, worker.settings, data, options))
        await worker.component(VersionCaches).catch_up()
        return result


def _import_in_subprocess(settings: Settings, data: bytes, options: ImportOptions) -> ImportResult:
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_subprocess_main, args=(theirs, settings, options), daemon=True)
    with ours:
        with theirs:
            child.start()
        try:
            ours.send_bytes(data)
            outcome: ImportResult | ClearslotError = ours.recv()
        except (EOFError, OSError):
            raise UnavailableError(
                "The import's process ended early, so it is not confirmed. A retry is safe."
            ) from None
        finally:
            child.join()
    if isinstance(outcome, ClearslotError):
        raise outcome
    return outcome


def _subprocess_main(parent: Connection, settings: Settings, options: ImportOptions) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server to handle
    gc.disable()  # an import makes many objects, little garbage, and ends
    logs.configure(settings.log_level)
    with parent, Database(settings) as database, suppress(EOFError, BrokenPipeError):
        try:
            parent.send(import_sheet(database, settings, parent.recv_bytes(), options))
        except ClearslotError as error:
            parent.send(error)
