"""The service over HTTP, against a stock FastAPI route. Keys, logs, commits and sealing are on."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median, quantiles

from benchmarks import baseline, marketplace
from benchmarks.callers import steady
from benchmarks.measure import bodies, databases, scratch_folder, table
from benchmarks.wrk import Load, load
from harness.servers import Server, scratch_database, wait_until

ROUNDS, SECONDS, CONNECTIONS = 3, 2, 32
_WORKLOADS = (("inline", 20, 4), ("inline", 100, 10), ("stored", 100, 10), ("stored", 1000, 10))


@contextmanager
def serving(
    folder: Path, kind: str = "sqlite", workers: int = 1, ads: int = 0, *, favourite: bool = False
) -> Iterator[Server]:
    with scratch_database(kind, folder) as url:
        if ads:
            marketplace.stock(url, ads, favourite=favourite)
        with Server(folder, url, workers=workers) as server:
            server.http.headers["Authorization"] = f"Bearer {server.new_key('serve', 'audit')}"
            wait_until(lambda: is_sealed(server), 300)
            yield server


def is_sealed(server: Server) -> bool:
    return server.sql("SELECT count(*) FROM log_queue") == [(0,)]


def take_turns(sides: Sequence[tuple[Server, Sequence[bytes]]], connections: int) -> list[Load]:
    """Each side's median figures."""
    rounds = [[load(*side, connections, SECONDS) for side in sides] for _ in range(ROUNDS)]
    return [Load(*map(median, zip(*side, strict=True))) for side in zip(*rounds, strict=True)]


def main() -> None:
    throughput, alone, tails, stored = [], [], [], []
    kinds, command = databases(), [sys.executable, baseline.__file__]
    with scratch_folder() as folder, Server(folder, command=command) as peer:
        for form, bids, slots in _WORKLOADS:
            inline, name = bodies(40, bids, slots), f"{form.capitalize()} {bids:,}×{slots}"
            ads = marketplace.ADS if form == "stored" else 0
            requests = marketplace.pages(200, bids, slots) if ads else inline
            with ExitStack() as stack:
                servers = [stack.enter_context(serving(folder, kind, 1, ads)) for kind in kinds]
                empty = [bytes_stored(server, requests) for server in servers]
                sides = [(peer, inline), *((server, requests) for server in servers)]
                theirs, *ours = take_turns(sides, CONNECTIONS)
                for kind, figures, server, before in zip(kinds, ours, servers, empty, strict=True):
                    rate = figures.per_second
                    ratios = rate / theirs.per_second, rate / ours[0].per_second
                    rates = (f"{n:,.0f}" for n in (rate, theirs.per_second))
                    throughput.append((name, kind, *rates, *(f"{n:.2f}" for n in ratios)))
                    size, count = (a - b for a, b in zip(bytes_stored(server), before, strict=True))
                    sent = sum(map(len, requests)) // len(requests)
                    stored.append((name, kind, f"{sent:,}", f"{size // count:,}"))
                    if bids == 100:
                        tails.append((name, kind, *_at_half(server, requests, rate)))
                if bids <= 100:
                    theirs, *ours = take_turns(sides, 1)
                    for kind, (_, ms, _) in zip(kinds, ours, strict=True):
                        times = ms, theirs.median_ms, ms / theirs.median_ms
                        alone.append((name, kind, *(f"{n:.2f}" for n in times)))
    start = "Auction", "Database"
    rates = "Clearslot", "Baseline", "÷ baseline", "÷ SQLite"
    table(f"Auctions per second, {CONNECTIONS} callers", (*start, *rates), throughput)
    table("One caller's median, in ms", (*start, "Clearslot", "Baseline", "÷ baseline"), alone)
    waits = "Per second", "Median", "p99", "p99 ÷ median"
    table("Steady arrivals at half of capacity, in ms", (*start, *waits), tails)
    table("Bytes for each auction", (*start, "Request", "Stored"), stored)


def _at_half(server: Server, requests: Sequence[bytes], capacity: float) -> list[str]:
    cuts = quantiles(steady(server, requests, capacity / 2, 3 * SECONDS), n=100)
    figures = 1000 * cuts[49], 1000 * cuts[98], cuts[98] / cuts[49]
    return [f"{capacity / 2:,.0f}", *(f"{n:.2f}" for n in figures)]


def bytes_stored(server: Server, warm_with: Sequence[bytes] = ()) -> tuple[int, int]:
    """The database's whole size once all is sealed, and its auctions."""
    for body in warm_with:
        server.post("/v1/auctions", content=body).raise_for_status()
    wait_until(lambda: is_sealed(server))
    size = "pg_database_size(current_database())"
    if server.database_url.startswith("sqlite"):
        size = "(SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size())"
    return tuple(map(int, server.sql(f"SELECT {size}, count(*) FROM auctions")[0]))
