"""A worker's memory over three minutes of full load. It writes, then deletes, gigabytes."""

from benchmarks.measure import bodies, memory_mib, scratch_folder, table
from benchmarks.service import CONNECTIONS, serving
from benchmarks.wrk import load


def main() -> None:
    requests, rows = bodies(40, 100, 10), []
    with scratch_folder() as folder, serving(folder) as server:
        for minute in range(1, 4):
            rate = load(server, requests, CONNECTIONS, 60).per_second
            rows.append((minute, f"{rate:,.0f}", memory_mib(server.process.pid)))
    table("Three minutes at 100×10", ("Minute", "Auctions a second", "Resident MiB"), rows)
