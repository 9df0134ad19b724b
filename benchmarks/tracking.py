"""Whole pages with a search, a user and events by token, beside pages that name the same ads."""

from collections.abc import Iterator, Sequence
from itertools import count, cycle
from random import Random
from statistics import median
from time import perf_counter

import msgspec

from app.campaigns.models import AdContent, CampaignContent, PlacementContent, VersionContent
from app.core import clock
from app.core.money import NANOS
from benchmarks import marketplace
from benchmarks.callers import Caller, converse
from benchmarks.measure import compact, scratch_folder, table
from benchmarks.service import CONNECTIONS, ROUNDS
from clearslot.wire.auctions import Answer, Slot
from harness.servers import Server, scratch_database

_ADS, _CAMPAIGNS, _FOUND, _CLICK_RATE, _SECONDS = 10_000, 1000, 100, 0.02, 3
_SLOTS = [Slot(f"slot-{n + 1}", None, round(1 / (1 + 0.3 * n), 2), 0.25) for n in range(10)]
_read_answer = msgspec.json.Decoder(Answer).decode
_users = count()


def main() -> None:
    groups = [range(start, start + _FOUND) for start in range(0, _ADS, _FOUND)]
    named = [marketplace.page(list(ads), len(_SLOTS)) for ads in groups]
    searches = [
        compact({"placement": "search", "query": f"red word{ads[0]}", "user": "u-%d"})
        for ads in groups
    ]
    sides = {
        "Candidates, and /v1/events": (named, "/v1/events"),
        "A search, and tokens to /v1/events": (searches, "/v1/events"),
        "A search, and tokens to /v1/track": (searches, "/v1/track"),
    }
    with scratch_folder() as folder, scratch_database("sqlite", folder) as url:
        marketplace.write(url, _contents(), sealed=True)
        with Server(folder, url) as server:
            server.http.headers["Authorization"] = f"Bearer {server.new_key('serve', 'audit')}"
            _pages_per_second(server, named, "/v1/events")  # which warms it up
            rounds = [
                [_pages_per_second(server, *s) for s in sides.values()] for _ in range(ROUNDS)
            ]
    rates = list(map(median, zip(*rounds, strict=True)))
    rows = [(n, f"{r:,.0f}", f"{r / rates[0]:.2f}") for n, r in zip(sides, rates, strict=True)]
    table("Whole pages at 100×10", ("Page", "Pages a second", "Ratio"), rows)


def _pages_per_second(server: Server, requests: Sequence[bytes], path: str) -> float:
    """The time includes a last report, so that the running totals have counted every entry."""
    random, turns, started, pages = Random(0), cycle(requests), perf_counter(), count()

    def caller() -> Caller:
        while perf_counter() < started + _SECONDS:
            body = next(turns).replace(b"%d", b"%d" % next(_users))
            answer = _read_answer((yield "/v1/auctions", body))
            wins = [
                {"token": won.token} if won.token else {"auction": answer.id, "slot": slot.id}
                for slot in answer.slots
                if (won := slot.winner)
            ]
            events = [win | {"type": "impression"} for win in wins]
            events += [win | {"type": "click"} for win in wins if random.random() < _CLICK_RATE]
            assert len(wins) == len(_SLOTS)
            yield path, msgspec.json.encode({"events": events})
            next(pages)

    def impressions() -> int:
        return sum(row["impressions"] for row in server.get("/v1/reports/spend").json()["rows"])

    before, started = impressions(), perf_counter()
    converse(server, (caller() for _ in range(CONNECTIONS)))
    done = next(pages)
    assert impressions() - before == done * len(_SLOTS)
    return done / (perf_counter() - started)


def _contents() -> Iterator[VersionContent]:
    yield PlacementContent("search", 1, _SLOTS, "USD", ["cpc"], 0.02)
    for number in range(_CAMPAIGNS):
        names = f"campaign-{number}", 1, f"advertiser-{number}", "USD"
        yield CampaignContent(*names, starts_at=clock.now(), daily_nanos=10_000 * NANOS)
    random = Random(0)
    for number in range(_ADS):
        owner, value = number % _CAMPAIGNS, round(random.lognormvariate(0, 0.5), 2)
        names = f"sku-{number}", 1, f"campaign-{owner}", f"advertiser-{owner}", "cpc"
        keywords = [f"word{number - number % _FOUND}"]
        yield AdContent(*names, value=value, product=f"product-{number}", keywords=keywords)
