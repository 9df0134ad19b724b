"""Replays of 100 bids by 10 slots on one core, beside clearing the same auctions."""

from functools import partial

from app.explain.replay import replay
from benchmarks.measure import bodies, clear_body, side_by_side, table


def main() -> None:
    rows = []
    for variant in ("plain", "ties", "caps"):
        requests = bodies(30, 100, 10, variant)
        records = [clear_body(body).record for body in requests]
        contenders = {
            "clear": (clear_body, requests),
            "replay": (replay, records),
            "exact": (partial(replay, exact=True), records),
        }
        rows.append((variant, *(f"{1 / s:,.0f}" for s in side_by_side(contenders, 7).values())))
    table("Replays a second, one core", ("Workload", "Clearing", "Replay", "Exact replay"), rows)
