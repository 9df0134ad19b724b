"""Map a function over a stream on all cores, in order and in constant memory."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHUNK_ITEMS = 100
_CHUNK_BYTES = 2**20
_CHUNKS_ALONE = 3  # a job this small is over before other processes could start


def parallel_map(
    work: Callable[[Item], Result], items: Iterable[Item], size: Callable[[Item], int]
) -> Iterator[Result]:
    """`work` must be picklable. `size` is an item's rough size in bytes."""
    chunks = _chunks(items, size)
    for chunk in islice(chunks, _CHUNKS_ALONE):  # also leaves the kernel compiled for the others
        yield from map(work, chunk)
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    pending: deque[Future[list[Result]]] = deque()
    leave_interrupts_to_parent = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(cores, get_context("spawn"), *leave_interrupts_to_parent) as pool:
        for chunk in chunks:
            pending.append(pool.submit(_map, work, chunk))
            if len(pending) > 2 * cores:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def _map(work: Callable[[Item], Result], chunk: list[Item]) -> list[Result]:
    return list(map(work, chunk))


def _chunks(items: Iterable[Item], size: Callable[[Item], int]) -> Iterator[list[Item]]:
    chunk: list[Item] = []
    total = 0
    for item in items:
        chunk.append(item)
        total += size(item)
        if len(chunk) == _CHUNK_ITEMS or total >= _CHUNK_BYTES:
            yield chunk
            chunk, total = [], 0
    if chunk:
        yield chunk
