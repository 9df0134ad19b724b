"""Runs imports in a worker. A large one gets its own process, so that auctions keep the GIL."""

import gc
from functools import partial

from app.campaigns.cache import VersionCaches
from app.campaigns.spreadsheets.importing import import_sheet
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.workbooks import is_workbook
from app.core.settings import Settings
from app.storage.database import Database
from app.web.subprocesses import run_in_subprocess
from app.web.worker import SMALL_BYTES, Worker
from clearslot.wire.campaigns import ImportResult


class Importer:
    """Runs a worker's imports off the event loop, one at a time."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor("imports", threads=1, capacity=4)

    async def run(self, data: bytes, options: ImportOptions) -> ImportResult:
        """Import a file, and return once it is durable and this worker's caches have it."""
        worker = self._worker
        if len(data) <= SMALL_BYTES and not is_workbook(data):  # it may unpack to far more
            work = partial(import_sheet, worker.database, worker.settings, data, options)
            result = await self._executor.run(work)
        else:
            job = partial(_import_in_subprocess, data=data, options=options)
            result = await run_in_subprocess(self._executor, worker.settings, job)
        await worker.component(VersionCaches).catch_up()
        return result


def _import_in_subprocess(
    database: Database, settings: Settings, data: bytes, options: ImportOptions
) -> ImportResult:
    gc.disable()  # an import makes many objects and little garbage, and then its process ends
    return import_sheet(database, settings, data, options)
