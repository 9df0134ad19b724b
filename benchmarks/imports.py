"""Importing 100,000 synthetic ads while auctions go on, beside the same auctions on their own.

`python -m benchmarks.imports 5000` tries a smaller file.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle
from pathlib import Path
from random import Random
from time import perf_counter, sleep
from typing import Any

import numpy as np

from benchmarks.measure import bodies, databases, scratch_folder, table
from harness.servers import Server, scratch_database

_ADS_PER_CAMPAIGN = 50
_QUIET_SECONDS = 3


def synthetic_sheet(rows: int, seed: int) -> bytes:
    """Another seed changes every ad. One in five has a curve, and one in five a map by slot."""
    random = Random(seed)
    lines = ["ad,campaign,advertiser,pricing,value,utility,max_price,daily_budget,time_zone"]
    for number in range(rows):
        campaign, value = number // _ADS_PER_CAMPAIGN, round(random.uniform(1, 5), 4)
        offer = {
            0: f',"[[0, {value}], [0.5, {value - 0.6:.4f}], [{value}, 0]]"',
            1: f'"{{""top"": {value}, ""side"": 0.5}}",',
        }.get(number % 5, f"{value},")
        ids = f"sku-{number},campaign-{campaign},advertiser-{campaign // 4}"
        lines.append(f"{ids},cpc,{offer},{random.uniform(1, 3):.2f},{50 + seed},Europe/Paris")
    return "\n".join(lines).encode()


def _by_command(server: Server, sheet: bytes) -> None:
    done = server.command("import", "-", stdin=sheet)
    assert done.returncode == 0, done.stderr


def _by_route(server: Server, sheet: bytes) -> None:
    server.post("/v1/ads/import", content=sheet).raise_for_status()


def _export(server: Server) -> None:
    server.get("/v1/ads?format=csv").raise_for_status()


def auctions_during(server: Server, job: Future[Any], pause: float = 0) -> list[str]:
    """One auction at a time. On SQLite the slowest shows how long the write lock was held."""
    requests, times, failed, started = cycle(bodies(40, 20, 4)), [], 0, perf_counter()
    while not job.done():
        sent = perf_counter()
        failed += server.post("/v1/auctions", content=next(requests)).status_code != 201
        times.append(1000 * (perf_counter() - sent))
        sleep(pause)
    job.result()
    figures = (perf_counter() - started, *np.percentile(times, (50, 99, 100)))
    return [*(f"{figure:,.1f}" for figure in figures), f"{failed} of {len(times):,}"]


def _measure(folder: Path, kind: str, rows: int) -> Iterator[list[str]]:
    first, second = synthetic_sheet(rows, 0), synthetic_sheet(rows, 1)
    with (
        scratch_database(kind, folder) as url,
        Server(folder, url) as server,
        ThreadPoolExecutor(1) as pool,
    ):
        jobs: dict[str, Callable[[], None]] = {
            "nothing": lambda: sleep(_QUIET_SECONDS),
            "new ads, by command": lambda: _by_command(server, first),
            "all changed, by route": lambda: _by_route(server, second),
            "none changed, by route": lambda: _by_route(server, second),
            "export": lambda: _export(server),
        }
        for name, job in jobs.items():
            yield [kind, name, *auctions_during(server, pool.submit(job))]
        assert server.sql("SELECT count(*) FROM versions WHERE kind = 'ad'") == [(2 * rows,)]


def main(rows: int = 100_000) -> None:
    with scratch_folder() as folder:
        table(
            f"Auctions during an import of {rows:,} synthetic ads",
            ("Database", "Job", "Seconds", "Median ms", "99th percentile ms", "Most ms", "Failed"),
            (row for kind in databases() for row in _measure(folder, kind, rows)),
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
