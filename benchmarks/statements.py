"""Closing a month of 10 million synthetic entries for 10,000 advertisers, while auctions go on.

`python -m benchmarks.statements 200000 sqlite` tries a smaller ledger, on one database.
"""

import os
import pty
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from random import Random
from time import sleep

from msgspec.structs import astuple
from sqlalchemy import Connection

from app.billing.tables import Entry, ledger
from app.core import clock
from app.sealed_log import sealing
from app.sealed_log.leaves import entry_leaf
from app.storage import bulk
from app.storage.database import LONG_SECONDS
from app.storage.operations import refresh_statistics
from benchmarks.imports import auctions_during
from benchmarks.measure import databases, memory_mib, scratch_folder, table
from harness.in_process import opened
from harness.processes import CLEARSLOT
from harness.servers import Server, environment, scratch_database

ADVERTISERS = 10_000
_START, _DAYS = clock.from_text("2025-11-01"), 30
_TENTH = "2025-11-04"
_EVENTS = [*((f"slot-{n}", "impression") for n in range(4)), ("slot-0", "click")]  # of an auction
_AUCTIONS_AT_ONCE = 10_000
_PAUSE = 0.02  # seconds between two auctions


def _fill(url: str, entries: int) -> int:
    """Stores and seals entries as billing would, without their auctions. Returns their nanos.

    A close reads no auction, so they might as well have been pruned.
    """
    random, auctions = Random(0), entries // len(_EVENTS)
    payers = [(f"advertiser-{n // 2}", f"campaign-{n}") for n in range(2 * ADVERTISERS)]

    def entries_of(number: int) -> Iterator[Entry]:
        moment = _START + number * _DAYS * clock.DAY // auctions
        name, winners = f"{moment:014x}-{number:016x}", random.choices(payers, k=len(_EVENTS) - 1)
        for (slot, kind), (payer, campaign) in zip(_EVENTS, [*winners, winners[0]], strict=True):
            nanos = random.randrange(10**6) * 1000 if kind == "click" else 0
            times = moment + 1, moment + 1
            yield Entry(
                moment, name, slot, kind, payer, "cpc", "USD", nanos, 0, *times, "ad", campaign, 1
            )

    def store(connection: Connection, first: int) -> int:
        numbers = range(first, min(first + _AUCTIONS_AT_ONCE, auctions))
        rows = [entry for number in numbers for entry in entries_of(number)]
        bulk.insert(connection, ledger, [*map(astuple, rows)])
        sealing.append(connection, sealing.lock(connection), [*map(entry_leaf, rows)])
        return sum(entry.amount_nanos for entry in rows)

    with opened(url) as database:
        firsts = range(0, auctions, _AUCTIONS_AT_ONCE)
        nanos = sum(database.write(partial(store, first=n), LONG_SECONDS) for n in firsts)
        database.write(lambda connection: refresh_statistics(connection, ledger), LONG_SECONDS)
    return nanos


def _by_command(url: str, *arguments: str) -> str:
    """Runs `clearslot close` on a terminal. Returns its peak memory, and the progress it showed."""
    screen, terminal = pty.openpty()
    settings = environment(database_url=url) | {"TERM": "xterm"}
    command = [*CLEARSLOT, "close", *arguments]
    shown, peak = set(), 0
    with subprocess.Popen(command, env=settings, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        with suppress(OSError, IndexError):  # which is how the terminal and /proc show its end
            while output := os.read(screen, 2**16):
                shown.update(re.findall(rb"(\d+)%", output))
                peak = memory_mib(process.pid, "VmHWM")
    os.close(screen)
    assert process.returncode == 0
    return f"{peak} MiB at most, {len(shown)} percentages shown"


def _by_route(server: Server) -> str:
    answer = server.http.put("/v1/periods/tenth?dry_run=true", json={"until": _TENTH})
    return f"{answer.raise_for_status().json()['statements']:,} statements"


def _entries_as_csv(server: Server) -> str:
    answer = server.get("/v1/ledger?statement=1&format=csv").raise_for_status()
    return f"{len(answer.text.splitlines()) - 1:,} rows"


def _measure(folder: Path, kind: str, entries: int) -> Iterator[list[str]]:
    with scratch_database(kind, folder) as url, ThreadPoolExecutor(1) as pool:
        nanos = _fill(url, entries)
        with Server(folder, url) as server:
            tenth = "tenth", "--until", _TENTH, "--dry-run"
            jobs: dict[str, Callable[[], str | None]] = {
                "nothing": lambda: sleep(3),
                "dry run of a tenth, by route": lambda: _by_route(server),
                "dry run of a tenth, by command": lambda: _by_command(url, *tenth),
                "close, by command": lambda: _by_command(url, "2025-11"),
                "one statement's entries as CSV": lambda: _entries_as_csv(server),
            }
            for name, work in jobs.items():
                figures = auctions_during(server, job := pool.submit(work), _PAUSE)
                yield [kind, name, job.result() or "", *figures]
            (total,) = server.get("/v1/periods/2025-11").json()["totals"]
    assert Decimal(total["total"]).scaleb(9) == nanos


def main(entries: int = 10_000_000, *kinds: str) -> None:
    auctions = "Median ms", "99th percentile ms", "Most ms", "Failed"
    with scratch_folder() as folder:
        table(
            f"Auctions during a close of {entries:,} entries for {ADVERTISERS:,} advertisers",
            ("Database", "Job", "Result", "Seconds", *auctions),
            (row for kind in kinds or databases() for row in _measure(folder, kind, entries)),
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
