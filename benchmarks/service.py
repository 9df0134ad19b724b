"""The service over HTTP, with keys, logs and durable commits on, against a stock FastAPI route."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks import baseline
from benchmarks.measure import bodies, databases, scratch_folder, table
from benchmarks.wrk import Load, load
from tests.support.servers import Server, scratch_database

ROUNDS, SECONDS, CONNECTIONS, BATCH = 5, 3, 32, 50


@contextmanager
def serving(folder: Path, kind: str = "sqlite", workers: int = 1) -> Iterator[Server]:
    with scratch_database(kind, folder) as url, Server(folder, url, workers=workers) as server:
        server.http.headers["Authorization"] = f"Bearer {server.new_key('serve', 'audit')}"
        yield server


def main() -> None:
    setups = [(kind, n) for kind in databases() for n in ((1,) if kind == "sqlite" else (1, 2))]
    throughput, latency, stages, stored = [], [], [], []
    with (
        scratch_folder() as folder,
        Server(folder, command=[sys.executable, baseline.__file__]) as peer,
    ):
        for kind, workers in setups:
            for bids, slots in ((20, 4), (100, 10)):
                requests, size = bodies(40, bids, slots), f"{bids}×{slots}"
                with serving(folder, kind, workers) as server:
                    if workers == 1 and bids == 100:
                        ours, theirs = _take_turns(server, peer, requests, 1)
                        times = (*ours[1:], theirs.median_ms)
                        ratios = ours.median_ms / theirs.median_ms, ours.p99_ms / ours.median_ms
                        latency.append((kind, *(f"{n:.2f}" for n in times + ratios)))
                        stages.append((kind, *_stages(server)))
                    ours, theirs = _take_turns(server, peer, requests, CONNECTIONS)
                    rates = ours.per_second, theirs.per_second, _in_batches(server, requests)
                    ratio = f"{ours.per_second / theirs.per_second:.2f}"
                    throughput.append((kind, workers, size, *(f"{n:,.0f}" for n in rates), ratio))
                    if workers == 1:
                        sent = sum(map(len, requests)) // len(requests)
                        stored.append((kind, size, f"{sent:,}", f"{_bytes_each(server):,}"))
    table(
        f"Auctions a second, {CONNECTIONS} connections",
        (
            "Database",
            "Workers",
            "Size",
            "Clearslot",
            "Baseline",
            f"In batches of {BATCH}",
            "Clearslot ÷ baseline",
        ),
        throughput,
    )
    table(
        "One caller at 100×10, in ms",
        ("Database", "Median", "p99", "Baseline's median", "Median ÷ baseline's", "p99 ÷ median"),
        latency,
    )
    table(
        "Where its time goes, mean µs", ("Database", "Parse", "Solve", "Store", "The rest"), stages
    )
    table("Bytes for each auction", ("Database", "Size", "Request", "Stored"), stored)


def _take_turns(
    ours: Server, peer: Server, requests: Sequence[bytes], connections: int
) -> list[Load]:
    rounds = [
        [load(s, requests, connections, SECONDS) for s in (ours, peer)] for _ in range(ROUNDS)
    ]
    return [Load(*map(median, zip(*side, strict=True))) for side in zip(*rounds, strict=True)]


def _in_batches(server: Server, requests: Sequence[bytes]) -> float:
    batch = b'{"auctions":[' + b",".join((*requests, *requests)[:BATCH]) + b"]}"
    return BATCH * load(server, [batch], 4, 2 * SECONDS, "/v1/auctions/batch").per_second


def _stages(server: Server) -> list[str]:
    """From the server's own metrics."""
    count = server.metric("auctions_total")
    names = ("parse", "solve", "store")
    parts = [server.metric(f'stage_seconds_sum{{stage="{name}"}}') for name in names]
    whole = server.metric('request_seconds_sum{route="POST /v1/auctions"')
    return [f"{seconds / count * 1e6:,.0f}" for seconds in (*parts, whole - sum(parts))]


def _bytes_each(server: Server) -> int:
    size = "pg_database_size(current_database())"
    if server.database_url.startswith("sqlite"):
        size = "(SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size())"
    return int(server.sql(f"SELECT {size} / count(*) FROM auctions")[0][0])
