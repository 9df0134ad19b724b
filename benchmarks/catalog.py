"""Auctions among a million stored ads, beside the same among ten thousand."""

from contextlib import ExitStack

from benchmarks import marketplace
from benchmarks.measure import memory_mib, scratch_folder, table
from benchmarks.service import CONNECTIONS, serving, take_turns

SIZES = (10_000, 1_000_000)
_AT_ONCE = 5000


def main() -> None:
    with scratch_folder() as folder, ExitStack() as stack:
        sides = []
        for ads in SIZES:
            server = stack.enter_context(serving(folder, ads=ads))
            # Every ad passes through the worker first, so that its memory is as full as it gets.
            tour = (list(range(start, start + _AT_ONCE)) for start in range(0, ads, _AT_ONCE))
            requests = marketplace.pages(200, 100, 10, ads)
            for body in (*(marketplace.page(numbers, 1) for numbers in tour), *requests * 2):
                server.post("/v1/auctions", content=body).raise_for_status()
            sides.append((server, requests))
        rates = [figures.per_second for figures in take_turns(sides, CONNECTIONS)]
        rows = [
            (
                f"{ads:,}",
                f"{rate:,.0f}",
                f"{rates[0] / rate:.2f}",
                memory_mib(server.process.pid, "VmHWM"),
            )
            for ads, rate, (server, _) in zip(SIZES, rates, sides, strict=True)
        ]
    headings = "Stored ads", "Auctions per second", "Time ÷ among 10,000", "Peak MiB"
    table("Auctions at 100×10, once their ads have been seen", headings, rows)
