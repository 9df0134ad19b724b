"""Synthetic markets for one slot: who bids, and a day's auctions."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.core import clock
from app.core.clock import DAY, MINUTE

Rule = Literal["pace", "throttling", "none"]
Floats = NDArray[np.float64]

START = clock.from_text("2026-03-02")


class Bidder(NamedTuple):
    budget: float
    value: float = 2.0  # of a click, truly
    cap: float = np.inf
    advertiser: int = 0
    stated: float = 1.0  # the share of its value that it bids
    rule: Rule = "pace"


class Market(NamedTuple):
    bidders: tuple[Bidder, ...]
    auctions: int = 40_000
    rival: float = 1.0  # the median of the best bid with no budget, per click at the usual rate
    floor: float = 0.0  # per click
    promised: float = 1.0  # the seller's click rates, over the true ones
    delay: Callable[[np.random.Generator, int], Any] = lambda _, n: np.full(n, 5.0)  # minutes
    burst: float = 0.0  # the share of auctions that come in the day's first four minutes


class Traffic(NamedTuple):
    times: list[int]
    rates: Floats  # the seller's click rates, by auction and bidder
    rivals: Floats  # the best bid with no budget, per impression
    luck: Floats  # a win is clicked if this is under its true rate
    delays: list[int]
    coins: Floats  # for throttling


def traffic(market: Market, seed: int) -> Traffic:
    """Six times as much at the day's peak as at its trough, which the seed places."""
    random, count = np.random.default_rng(seed), market.auctions
    grid = np.linspace(0, 1, 1441)
    passed = np.cumsum(3.5 + 2.5 * np.sin(2 * np.pi * (grid + random.random())))
    shares = np.interp(random.uniform(passed[0], passed[-1], count), passed, grid)
    in_burst = round(market.burst * count)
    shares[:in_burst] = random.uniform(0, 4 / 1440, in_burst)
    return Traffic(
        (START + np.sort(shares * DAY).astype(np.int64)).tolist(),
        market.promised * 0.05 * random.lognormal(0, 0.3, (count, len(market.bidders))),
        market.promised * 0.05 * market.rival * random.lognormal(0, 0.5, count),
        random.random(count),
        (market.delay(random, count) * MINUTE).astype(np.int64).tolist(),
        random.random(count),
    )
