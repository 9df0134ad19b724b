"""Runs a long job in a process of its own, so that the worker's auctions keep the GIL."""

import signal
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import TypeVar

from app.core import logs
from app.core.errors import ClearslotError, UnavailableError
from app.core.settings import Settings
from app.storage.database import Database
from app.web.worker import BoundedExecutor

Result = TypeVar("Result")


async def run_in_subprocess(
    executor: BoundedExecutor, settings: Settings, job: Callable[[Database, Settings], Result]
) -> Result:
    """The job must be picklable, and safe to kill at any moment. It takes one of the threads."""
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_main, args=(theirs, settings), daemon=True)

    def run() -> Result | ClearslotError:
        with ours:
            with theirs:
                child.start()
            try:
                ours.send(job)
                outcome: Result | ClearslotError = ours.recv()
            except (EOFError, OSError):
                outcome = UnavailableError(
                    "The job's process ended early, so it is not confirmed. A retry is safe."
                )
            child.join()
            return outcome

    try:
        outcome = await executor.run(run)
    finally:
        if child.is_alive():  # the server is stopping, and would otherwise wait for it
            child.kill()
    if isinstance(outcome, ClearslotError):
        raise outcome
    return outcome


def _main(parent: Connection, settings: Settings) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server to handle
    logs.configure(settings.log_level)
    with parent, Database(settings) as database, suppress(EOFError, BrokenPipeError):
        try:
            parent.send(parent.recv()(database, settings))
        except ClearslotError as error:
            parent.send(error)
