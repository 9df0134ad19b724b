"""Billing on budgeted campaigns: events by themselves, and whole pages."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from random import Random
from time import perf_counter

import msgspec

from benchmarks import marketplace
from benchmarks.callers import Caller, converse
from benchmarks.measure import databases, scratch_folder, table
from benchmarks.service import CONNECTIONS, SECONDS, serving, take_turns
from clearslot.wire.auctions import Answer
from clearslot.wire.billing import Event, Events
from harness.servers import Server

_AUCTIONS_TO_BILL, _EVENTS_IN_A_CALL, _CLICK_RATE = 4000, 100, 0.02
_read_answer = msgspec.json.Decoder(Answer).decode


def main() -> None:
    requests, events, pages = marketplace.pages(200, 100, 10), [], []
    with scratch_folder() as folder:
        for kind in databases():
            with serving(folder, kind, 1, marketplace.ADS) as server:
                wins = _wins(server, requests)
                auctions = take_turns([(server, requests)], CONNECTIONS)[0].per_second
                for event in ("impression", "click"):
                    rate = _events_per_second(server, wins, event)
                    events.append(
                        (kind, event, f"{rate:,.0f}", f"{auctions:,.0f}", f"{rate / auctions:.1f}")
                    )
            workers = 1 if kind == "sqlite" else 2
            with serving(folder, kind, workers, marketplace.ADS, favourite=True) as server:
                _wins(server, requests)
                pages.append((kind, workers, *_whole_pages(server, requests)))
    headings = "Database", "Event", "Events per second", "Auctions per second", "Ratio"
    table(f"Events in calls of {_EVENTS_IN_A_CALL}", headings, events)
    headings = "Database", "Workers", "Pages per second", "Slots won by one campaign"
    table("Whole pages at 100×10: an auction, its impressions and its clicks", headings, pages)


def _wins(server: Server, requests: Sequence[bytes]) -> list[tuple[str, str]]:
    wins, turns = [], cycle(requests)

    def caller() -> Caller:
        for _ in range(_AUCTIONS_TO_BILL // CONNECTIONS):
            answer = _read_answer((yield "/v1/auctions", next(turns)))
            wins.extend((answer.id, slot.id) for slot in answer.slots if slot.winner)

    converse(server, (caller() for _ in range(CONNECTIONS)))
    return wins


def _events_per_second(server: Server, wins: list[tuple[str, str]], kind: str) -> float:
    """Each event is new, and each click is charged."""
    size, status = _EVENTS_IN_A_CALL, b'"charged"' if kind == "click" else b'"recorded"'
    calls = [
        msgspec.json.encode(Events([Event(*win, kind) for win in wins[start : start + size]]))
        for start in range(0, len(wins) - size + 1, size)
    ]

    def caller(bodies: Iterator[bytes]) -> Caller:
        for body in bodies:
            assert (yield "/v1/events", body).count(status) == size

    shared = iter(calls)
    return len(calls) * size / converse(server, (caller(shared) for _ in range(8)))


def _whole_pages(server: Server, requests: Sequence[bytes]) -> tuple[str, str]:
    """Two calls a page: the auction, then all of its events."""
    random, turns, end = Random(0), cycle(requests), perf_counter() + 4 * SECONDS
    winners: list[list[str | None]] = []

    def caller() -> Caller:
        while perf_counter() < end:
            answer = _read_answer((yield "/v1/auctions", next(turns)))
            sold = [slot for slot in answer.slots if slot.winner]
            events = [Event(answer.id, slot.id, "impression") for slot in sold]
            events += [
                Event(answer.id, s.id, "click") for s in sold if random.random() < _CLICK_RATE
            ]
            yield "/v1/events", msgspec.json.encode(Events(events))
            winners.append([slot.winner.campaign for slot in sold])

    seconds = converse(server, (caller() for _ in range(CONNECTIONS)))
    share = sum(page.count("campaign-0") for page in winners) / sum(map(len, winners))
    return f"{len(winners) / seconds:,.0f}", f"{share:.0%}"
