"""Definition 3: the ascending auction of Demange, Gale and Sotomayor."""

from dataclasses import dataclass, replace

import numpy as np

from engine.errors import MarketError, TooLargeError
from engine.kernel.edges import Array
from engine.paper.curves import Polyline
from engine.paper.demand import Demand, equilibrium_at
from engine.paper.induced import best_utility
from engine.paper.market import Market, require_market
from engine.paper.outcome import Equilibrium, numbers
from engine.rational import Number, Scalar

_MOST_ROUNDS = 100_000


@dataclass(frozen=True, slots=True)
class Round:
    """One rise in an ascending auction.

    Attributes:
        prices: By good, as the round begins.
        goods: A minimal over-demanded set.
        buyers: Those who want only these goods, and outnumber them.
        increment: What the round adds to the price of each of these goods.
    """

    prices: tuple[Number, ...]
    goods: frozenset[int]
    buyers: frozenset[int]
    increment: Number


@dataclass(frozen=True, slots=True)
class AscendingAuction(Equilibrium):
    """The lowest equilibrium, with the `rounds` that led to it from the floors."""

    rounds: tuple[Round, ...]


def ascending_auction(market: Market, *, exact: bool = False) -> AscendingAuction:
    """Raise the prices of a minimal over-demanded set together, until there is none.

    Raises:
        MarketError: The market is not quasilinear. The auction need not end then (Example 1).
    """
    require_market(market)
    _require_quasilinear(market)
    prices = list(market._floors)
    rounds: list[Round] = []
    while goods := _minimal_over_demanded(demand := Demand.at(market, prices, trusted=True)):
        if len(rounds) == _MOST_ROUNDS:
            raise TooLargeError(f"no end after {_MOST_ROUNDS:,} rounds; use lowest_equilibrium")
        buyers = np.flatnonzero(_confined(demand, goods)).tolist()
        increment = min(_lead(market, buyer, prices, goods) for buyer in buyers)
        (shown,) = numbers([increment], exact=exact)
        rounds.append(Round(numbers(prices, exact=exact), goods, frozenset(buyers), shown))
        for good in goods:
            prices[good] += increment
    end = equilibrium_at(market, prices, trusted=True, exact=exact)
    return AscendingAuction(end.prices, end.utilities, end.matching, tuple(rounds))


def _require_quasilinear(market: Market) -> None:
    for buyer, row in enumerate(market._curves):
        for good, curve in enumerate(row):
            if curve and not (isinstance(curve, Polyline) and set(curve.slopes) == {1}):
                raise MarketError(
                    "the ascending auction needs quasilinear utilities, as Market.from_values "
                    "makes; use lowest_equilibrium for any others",
                    buyer=buyer,
                    good=good,
                )


def _confined(demand: Demand, goods: frozenset[int]) -> Array:
    """The buyers who must be matched, and want nothing outside `goods`."""
    outside = np.delete(demand.tight, list(goods), axis=1)
    confined: Array = demand.gaining & ~outside.any(axis=1)
    return confined


def _minimal_over_demanded(demand: Demand) -> frozenset[int]:
    def over_demanded_within(goods: frozenset[int]) -> frozenset[int]:
        part = replace(demand, gaining=_confined(demand, goods))
        return frozenset(part.over_demanded(part.best_matching())[1])

    goods = over_demanded_within(frozenset(range(len(demand.dear))))
    for good in sorted(goods):
        if good in goods:
            goods = over_demanded_within(goods - {good}) or goods
    return goods


def _lead(market: Market, buyer: int, prices: list[Scalar], goods: frozenset[int]) -> Scalar:
    """By how much a buyer prefers the best of `goods` to any other, and to nothing."""
    others = [(good, price) for good, price in enumerate(prices) if good not in goods]
    return best_utility(market, buyer, enumerate(prices)) - best_utility(market, buyer, others)
