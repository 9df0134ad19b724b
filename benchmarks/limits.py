"""The largest and most knotted auctions that the limits admit, and how long a start takes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from random import Random
from statistics import median
from time import perf_counter
from typing import Any

from benchmarks.measure import bodies, compact, memory_mib, scratch_folder, table
from harness.servers import Server, scratch_database
from harness.synthetic import synthetic_auction


def main() -> None:
    rows, starts, (small,) = [], [], bodies(1, 20, 4)
    for name, auction in _auctions():
        body = compact(auction)
        with scratch_folder() as folder, scratch_database("sqlite", folder) as url:
            started = perf_counter()
            with Server(folder, url) as server, ThreadPoolExecutor(1) as pool:
                starts.append(perf_counter() - started)
                status, seconds = _post(server, body)
                peak = memory_mib(server.process.pid, "VmHWM")
                again, waits = pool.submit(_post, server, body), []
                while not again.done():
                    waits.append(1000 * _post(server, small)[1])
        delays = f"{median(waits):.0f} / {max(waits):.0f}"
        rows.append((name, f"{len(body) / 2**20:.1f}", status, f"{seconds:.2f}", peak, delays))
    headings = "Auction", "MiB sent", "Status", "Seconds", "Peak MiB"
    table("At the limits", (*headings, "20×4 meanwhile, median / worst ms"), rows)
    print(f"\nFrom start to ready: median {median(starts):.1f} s, worst {max(starts):.1f} s.")


def _post(server: Server, body: bytes) -> tuple[int, float]:
    started = perf_counter()
    return server.post("/v1/auctions", content=body).status_code, perf_counter() - started


def _auctions() -> Iterator[tuple[str, dict[str, Any]]]:
    random = Random(0)
    slots = [{"id": slot} for slot in range(100)]

    def curve(scale: float) -> list[list[float]]:
        prices, utilities = (sorted(random.sample(range(1, 10_000), 63)) for _ in range(2))
        points = zip([0, *prices], [*reversed(utilities), 0], strict=True)
        return [[round(price * scale, 3), utility] for price, utility in points]

    def rates() -> list[float]:
        return [round(random.uniform(0.5, 0.6), 5) for _ in slots]

    def by_slot(scale: int, count: int) -> dict[str, Any]:
        bids = [
            {"advertiser": n, "pricing": "cpm", "slot_utilities": [curve(scale) for _ in slots]}
            for n in range(count)
        ]
        return {"slots": slots, "bids": bids}

    def shared(scale: float) -> dict[str, Any]:
        bids = [
            {
                "advertiser": n,
                "pricing": "cpc",
                "utility": curve(scale),
                "ctr": rates(),
                "believed_ctr": rates(),
            }
            for n in range(781)
        ]
        return {"slots": slots, "bids": bids}

    yield "10,000×40, the usual workload", synthetic_auction(random, 10_000, 40)
    yield "10,000×100, the usual workload", synthetic_auction(random, 10_000, 100)
    equal = [{"advertiser": n, "pricing": "cpm", "value": 5, "max_price": 2} for n in range(10_000)]
    yield "10,000×100, all bids equal", {"slots": slots, "bids": equal}
    yield "781×100, a 64-point curve for each bid", shared(0.001)
    yield "200×100, a 64-point curve for each edge", by_slot(1, 200)
    # Floats cannot resolve a micro at these prices, so both need the exact fallback.
    yield "781×100 as above, at prices near 1e9", shared(100_000)
    yield "101×100 as above, at prices near 1e9", by_slot(100_000, 101)
