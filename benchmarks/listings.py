"""Searches among synthetic ads with keywords, beside naming the same ads as candidates."""

import os
from collections.abc import Iterator
from random import Random
from time import perf_counter

import numpy as np

from app.campaigns.models import AdContent, CampaignContent, PlacementContent, VersionContent
from app.core import clock
from app.core.money import NANOS
from benchmarks import marketplace
from benchmarks.measure import compact, memory_mib, scratch_folder, table
from benchmarks.service import CONNECTIONS, bytes_stored, take_turns
from clearslot.wire.auctions import Slot
from harness.servers import Server, scratch_database

SIZES = [int(size) for size in os.environ.get("LISTED_ADS", "200000 1000000").split()]
_ADVERTISERS, _WORDS, _KEYWORDS = 1000, 50_000, 10
_SLOTS = [Slot(f"slot-{n + 1}", None, round(1 / (1 + 0.3 * n), 2), 0.25) for n in range(10)]
_EQUAL = range(100_000, 120_000)  # these ads all bid the same
# By keyword, the ads that have it. A query also has common words, whose lists must be searched.
_GROUPS = {
    **{f"hundred{n}": range(100 * n, 100 * n + 100) for n in range(100)},
    **{f"thousand{n}": range(10_000 + 1000 * n, 11_000 + 1000 * n) for n in range(10)},
    "varied": range(20_000, 40_000),
    "equal": _EQUAL,
}


def main() -> None:
    starts = []
    for size in SIZES:
        with scratch_folder() as folder, scratch_database("sqlite", folder) as url:
            marketplace.write(url, _contents(size), sealed=True)
            started = perf_counter()
            with Server(folder, url) as server:
                seconds, memory = perf_counter() - started, memory_mib(server.process.pid, "VmHWM")
                starts.append((f"{size:,}", f"{seconds:.1f}", memory))
                server.http.headers["Authorization"] = f"Bearer {server.new_key('serve')}"
                _searches(server, size)
    table("A worker's start", ("Ads", "Seconds until ready", "Peak MiB"), starts)


def _searches(server: Server, size: int) -> None:
    rows, searches = [], {}
    for found, word in ((100, "hundred"), (1000, "thousand")):
        groups = {name: ads for name, ads in _GROUPS.items() if name.startswith(word)}
        searches[found] = [_search(name, f"{word}s") for name in groups]
        named = [marketplace.page([*map(_sku, ads)], len(_SLOTS)) for ads in groups.values()]
        bytes_stored(server, searches[found] + named)
        ours, theirs = take_turns([(server, searches[found]), (server, named)], CONNECTIONS)
        rates = ours.per_second, theirs.per_second
        rows.append((f"{found:,}", *(f"{n:,.0f}" for n in rates), f"{rates[0] / rates[1]:.2f}"))
    headings = "Found", "Searches a second", "Named, a second", "Ratio"
    table(f"Searches among {size:,} ads, for 10 slots", headings, rows)

    sides = {"1,000": searches[1000]}
    sides |= {f"20,000, {name} bids": [_search(name, name)] for name in ("varied", "equal")}
    rows, times = [], []
    for name, bodies in sides.items():
        started = clock.now()
        times.append(take_turns([(server, bodies)], 1)[0].median_ms)
        size = "avg(length(request) + length(resolution) + length(outcome))"
        ((used,),) = server.sql(f"SELECT {size} FROM auctions WHERE created_at > :t", t=started)
        rows.append((name, f"{times[-1]:.1f}", f"{times[-1] / times[0]:.1f}", f"{used:,.0f}"))
    table("One caller's searches", ("Found", "Median ms", "÷ 1,000", "Bytes in a record"), rows)


def _search(keyword: str, placement: str) -> bytes:
    return compact({"placement": placement, "query": f"{_word(0)} {keyword}", "user": "u-81"})


def _sku(number: int) -> int:
    """Scatters the ids, so that the ads of one keyword compress no better than real ones would."""
    return 10**7 + number * 7_368_787 % 9_999_991


def _word(rank: int) -> str:
    return f"w{rank}ing"


def _contents(size: int) -> Iterator[VersionContent]:
    """Words follow Zipf's law. A keyword has one to three, and a fifth are phrases or exact."""
    for name in ("hundreds", "thousands", "varied", "equal"):
        yield PlacementContent(name, 1, _SLOTS, "USD", ["cpc"], 0.02)
    for number in range(2 * _ADVERTISERS):  # those of the equal ads have no budget, and so no pace
        budget = 10_000 * NANOS if number < _ADVERTISERS else None
        names = f"campaign-{number}", 1, f"advertiser-{number}", "USD"
        yield CampaignContent(*names, starts_at=clock.now(), daily_nanos=budget)
    random, words = Random(0), [_word(rank) for rank in range(_WORDS)]
    weights = (1 / np.arange(1, _WORDS + 1)).cumsum().tolist()
    own_keyword = {number: name for name, ads in _GROUPS.items() for number in ads}

    def keyword() -> str:
        chosen = random.choices(words, cum_weights=weights, k=random.choice((1, 2, 2, 3)))
        if set(chosen) == {words[0]}:  # which alone would match every query here
            chosen.append(random.choice(words[1:]))
        return random.choice(("%s",) * 8 + ('"%s"', "[%s]")) % " ".join(chosen)

    for number in range(size):
        owner = number % _ADVERTISERS + _ADVERTISERS * (number in _EQUAL)
        keywords = [
            own_keyword.get(number) or keyword(),
            *(keyword() for _ in range(_KEYWORDS - 1)),
        ]
        value = 1.0 if number in _EQUAL else round(random.lognormvariate(0, 0.5), 2)
        names = f"sku-{_sku(number)}", 1, f"campaign-{owner}", f"advertiser-{owner}", "cpc"
        yield AdContent(*names, value=value, product=f"product-{number}", keywords=keywords)
