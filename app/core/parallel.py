"""Maps a function over a stream, in order and in constant memory: on this machine's cores, or on a
Dask cluster.
"""

import gc
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import closing
from functools import partial
from itertools import chain, islice
from multiprocessing import get_context
from typing import TypeVar

from more_itertools import constrained_batches

from app.core.errors import ClearslotError, MissingExtraError

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHUNK_ITEMS = 100
_CHUNK_BYTES = 2**20
_SECONDS_ALONE = 1  # a job this small is over before other processes could start
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_POLL_SECONDS = 1


def parallel_map(
    work: Callable[[Item], Result], items: Iterable[Item], size: Callable[[Item], int]
) -> Iterator[Result]:
    """Like `on_cores`, for small items, which it sends in chunks. `size` gives an item's bytes."""
    chunks = constrained_batches(items, _CHUNK_BYTES, _CHUNK_ITEMS, size, strict=False)
    return chain.from_iterable(on_cores(partial(_map, work), chunks))


def on_cores(work: Callable[[Item], Result], tasks: Iterable[Item]) -> Iterator[Result]:
    """Starts in this process, and moves to a process for each core if the job is a long one.

    `work` must be picklable.
    """
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    tasks = iter(tasks)
    for task in islice(tasks, 1):  # this also leaves the kernel compiled for the others
        yield _run_task(work, task)
    until = time.thread_time() + _SECONDS_ALONE
    for task in tasks:
        yield _run_task(work, task)
        if cores > 1 and time.thread_time() > until:
            break
    else:
        return
    leave_interrupts_to_parent = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(cores, get_context("spawn"), *leave_interrupts_to_parent) as pool:
        try:
            with closing(_submitted(pool, work, tasks, lambda: 2 * cores)) as futures:
                yield from (future.result() for future in futures)
        except BrokenExecutor:
            raise ClearslotError("A worker process died. Is the machine short of memory?") from None


def on_cluster(
    address: str, work: Callable[[Item], Result], tasks: Iterable[Item], warn: Callable[[str], None]
) -> Iterator[Result]:
    """Runs the tasks on Dask's workers. Dask runs those of a worker that dies again elsewhere.

    Whenever there is no worker, it warns, waits a minute for one, and then gives up.
    """
    try:
        import distributed
    except ImportError:
        raise MissingExtraError("--scheduler needs Dask", "cluster") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClearslotError(f"No Dask scheduler answers at {address}: {error}") from None

    def threads() -> int:
        if not (count := sum(client.nthreads().values())):
            warn(f"The cluster has no workers. Waiting {_WORKER_SECONDS} seconds for one.")
            try:
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError:
                raise ClearslotError(
                    f"There are no workers. Run `dask worker {address}`."
                ) from None
        return count or 1

    futures = _submitted(client.get_executor(pure=False), work, tasks, lambda: 4 * threads())
    with client, closing(futures):
        try:
            for future in futures:
                while not wait([future], _POLL_SECONDS).done:
                    threads()
                yield future.result()
        except (CancelledError, distributed.KilledWorker, OSError) as error:
            raise ClearslotError(f"The cluster at {address} could not finish: {error!r}") from None


def _submitted(
    pool: Executor, work: Callable[[Item], Result], tasks: Iterable[Item], ahead: Callable[[], int]
) -> Generator[Future[Result], None, None]:
    """The tasks' futures, in order. `ahead` says how many more may be under way meanwhile."""
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(_run_task, work, task))
            if len(pending) > ahead():
                yield pending.popleft()
        while pending:
            yield pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _run_task(work: Callable[[Item], Result], task: Item) -> Result:
    gc.disable()  # a task holds many objects at once, and makes few cycles
    try:
        return work(task)
    finally:
        gc.enable()


def _map(work: Callable[[Item], Result], chunk: Iterable[Item]) -> list[Result]:
    return list(map(work, chunk))
