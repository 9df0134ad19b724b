"""Replays of 100 bids by 10 slots on one core, beside clearing the same auctions."""

from functools import partial

from app.auctions.clearing import clear_new
from app.auctions.record import Record
from app.auctions.request import read_request
from app.audit.replay import replay
from benchmarks.measure import bodies, side_by_side, table
from engine.solver import Budget


def _clear(body: bytes) -> Record:
    return clear_new(read_request(body, None), "USD", Budget()).record


def main() -> None:
    rows = []
    for variant in ("plain", "ties", "caps"):
        requests = bodies(30, 100, 10, variant)
        records = list(map(_clear, requests))
        contenders = {
            "clear": (_clear, requests),
            "replay": (replay, records),
            "exact": (partial(replay, exact=True), records),
        }
        rows.append((variant, *(f"{1 / s:,.0f}" for s in side_by_side(contenders, 7).values())))
    table("Replays a second, one core", ("Workload", "Clearing", "Replay", "Exact replay"), rows)
