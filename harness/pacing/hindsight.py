"""The most that the first advertiser could have made, knowing the whole day beforehand."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from app.core.clock import HOUR
from harness.pacing.day import Day
from harness.pacing.market import START

_WIDEST = 7.0  # the search spans this much of the logarithm of a pace
_POINTS, _ROUNDS = 13, 6


class Best(NamedTuple):
    profit: float
    pace: float  # of the first campaign


@lru_cache(maxsize=8)
def best_fixed(day: Day) -> Best:
    """With constant paces, found by ever finer grids. Other advertisers bid as they did."""
    first = day.market.bidders[0].advertiser
    own = [n for n, bidder in enumerate(day.market.bidders) if bidder.advertiser == first]
    to_beat = np.array(day.to_beat)[:, None]
    rates = day.traffic.rates[:, own]
    prices = np.maximum(to_beat / rates, day.market.floor)
    budgets, values, caps = np.array([day.market.bidders[n][:3] for n in own]).T
    clicks = rates / day.market.promised

    def profit(log_paces: Sequence[float], within: Any) -> float:
        """In expectation, so that it cannot pick lucky clicks. A campaign stops at its budget."""
        price, chance = prices[within], clicks[within]
        utility = np.where(price <= caps, chance * (values - price / np.exp(log_paces)), -1)
        won = chance * ((utility >= 0) & (utility == utility.max(axis=1, keepdims=True)))
        won *= np.cumsum(won * price, axis=0) <= budgets
        return float((won * (values - price)).sum())

    best, reach = (-_WIDEST / 2,) * len(own), _WIDEST / 2
    for _ in range(_ROUNDS):
        grids = [np.minimum(np.linspace(at - reach, at + reach, _POINTS), 0) for at in best]
        highest = np.minimum(values * np.exp([grid[-1] for grid in grids]), caps)
        (within,) = np.nonzero((prices <= highest).any(axis=1))
        made, best = max((profit(paces, within), paces) for paces in product(*grids))
        reach /= 3
    return Best(made, float(np.exp(best[0])))


def best_even_profit(day: Day) -> float:
    """Of the first campaign, if it spent an equal share in each hour on its cheapest clicks."""
    bidder, rates = day.market.bidders[0], day.traffic.rates[:, 0]
    prices = np.maximum(np.array(day.to_beat) / rates, day.market.floor)
    clicks = rates / day.market.promised * (prices <= min(bidder.value, bidder.cap))
    hours, profit = (np.array(day.traffic.times) - START) // HOUR, 0.0
    for hour in range(24):
        (within,) = np.nonzero(hours == hour)
        cheapest = within[np.argsort(prices[within])]
        bought = cheapest[np.cumsum(clicks[cheapest] * prices[cheapest]) <= bidder.budget / 24]
        profit += clicks[bought] @ (bidder.value - prices[bought])
    return float(profit)
