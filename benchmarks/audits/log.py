"""The service with and without its log, and proofs in a small log and a large one."""

import sys
from contextlib import ExitStack
from functools import partial
from hashlib import sha256
from pathlib import Path
from random import Random
from statistics import median
from time import process_time

from more_itertools import chunked
from sqlalchemy import Connection

from app.sealed_log import sealing, tree
from app.sealed_log.leaves import auction_leaf
from app.sealed_log.sealing import enqueue
from app.storage.database import LONG_SECONDS, Database
from benchmarks import marketplace
from benchmarks.audits import unlogged
from benchmarks.measure import databases, scratch_folder, side_by_side, table
from benchmarks.service import CONNECTIONS, is_sealed
from benchmarks.wrk import load
from harness.in_process import opened
from harness.servers import Server, scratch_database, sql, wait_until

ROUNDS, SECONDS = 4, 2
SIZES = 100_000, 1_000_000
_GROUP, _SEALED_AT_ONCE = 16, 1024  # auctions in a commit, and in a turn of sealing, under load


def main() -> None:
    throughput, proofs = [], []
    with scratch_folder() as folder:
        for kind in databases():
            throughput.append((kind, *_throughput(folder, kind)))
            proofs.append((kind, *_proofs(folder, kind)))
    headings = "Database", "With the log", "Without", "Cost"
    table(f"Stored-ad auctions of 100×10 a second, {CONNECTIONS} connections", headings, throughput)
    headings = (
        "Database",
        "µs of CPU a leaf",
        "Bytes a leaf",
        *(f"Proof at {n:,}, ms" for n in SIZES),
    )
    table("Sealing, and proofs", (*headings, "Ratio"), proofs)


def _throughput(folder: Path, kind: str) -> tuple[str, ...]:
    pages = marketplace.pages(200, 100, 10)
    with ExitStack() as stack:
        servers = []
        for command in (None, [sys.executable, unlogged.__file__, "serve"]):
            marketplace.stock(url := stack.enter_context(scratch_database(kind, folder)))
            servers.append(stack.enter_context(Server(folder, url, command)))

        def turn(server: Server, seconds: int = SECONDS) -> float:
            wait_until(lambda: all(map(is_sealed, servers)))  # or one would slow the other
            return load(server, pages, CONNECTIONS, seconds).per_second

        for server in servers:
            turn(server, 1)
        rounds = [[turn(server) for server in servers] for _ in range(ROUNDS)]
    rates = (f"{median(side):,.0f}" for side in zip(*rounds, strict=True))
    return (*rates, f"{1 - median(logged / bare for logged, bare in rounds):.1%}")


def _proofs(folder: Path, kind: str) -> tuple[str, ...]:
    with ExitStack() as stack:
        contenders = {}
        for size in SIZES:
            database = stack.enter_context(
                opened(url := stack.enter_context(scratch_database(kind, folder)))
            )
            empty, cpu = _bytes(url), _grow(database, size)
            each = (_bytes(url) - empty) / size
            receipts = [_receipt(n) for n in Random(0).sample(range(size), 100)]
            contenders[str(size)] = partial(_prove, database, size), receipts
        small, large = side_by_side(contenders, 3).values()
    times = (f"{seconds * 1e3:.2f}" for seconds in (small, large))
    return (f"{cpu * 1e6:.1f}", f"{each:.0f}", *times, f"{large / small:.2f}")


def _receipt(number: int) -> tuple[str, str]:
    """With an id like those that the service makes."""
    digest = sha256(str(number).encode()).hexdigest()
    return f"{1_800_000_000_000_000 + 400 * number:014x}-{digest[-16:]}", digest


def _grow(database: Database, size: int) -> float:
    """Returns this process's CPU seconds for each of the last leaves, queued as under load."""
    timed = 10 * _SEALED_AT_ONCE

    def append(connection: Connection, numbers: list[int]) -> None:
        sealing.append(connection, sealing.lock(connection), _leaves(numbers))

    def queue(connection: Connection, leaves: list[str]) -> None:
        for group in chunked(leaves, _GROUP):
            enqueue(connection, group)

    for numbers in chunked(range(size - timed), 50_000):
        database.write(partial(append, numbers=numbers), LONG_SECONDS)
    turns = [*map(_leaves, chunked(range(size - timed, size), _SEALED_AT_ONCE))]
    started = process_time()
    for leaves in turns:
        database.write(partial(queue, leaves=leaves), LONG_SECONDS)
        sealing.seal_all(database)
    return (process_time() - started) / timed


def _leaves(numbers: list[int]) -> list[str]:
    return [auction_leaf(*_receipt(number)) for number in numbers]


def _prove(database: Database, size: int, receipt: tuple[str, str]) -> None:
    database.read(
        lambda c: tree.StoredTree(c).inclusion(tree.find_auction(c, *receipt).index, size)
    )


def _bytes(url: str) -> int:
    if url.startswith("sqlite"):
        return sql(
            url, "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()"
        )[0][0]
    return sql(url, "SELECT pg_database_size(current_database())")[0][0]
