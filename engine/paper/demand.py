"""Who wants what at given prices, and what that shows: Definitions 1 and 5, Theorems 4 and 5.

Ints and fractions are taken at their word. A float price is trusted to a billionth of the
break-even price of the curve that it is put into.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from engine.errors import MarketError, NoEquilibriumError
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled
from engine.kernel.lowest import ACCURACY
from engine.kernel.matching import match
from engine.paper.induced import read_vector, utilities_at
from engine.paper.market import Market
from engine.paper.outcome import Equilibrium, Matching, matching_of, numbers
from engine.rational import ZERO, Number, Scalar, rational

_match = compiled(match)


def supporting_matching(market: Market, prices: Iterable[Number]) -> Matching:
    """Each buyer's good, or `None`, in a matching that makes these prices an equilibrium.

    Raises:
        NoEquilibriumError: There is none. It names the goods that are over- or under-demanded.
    """
    return matching_of(Demand.read(market, prices).support(), market.buyers)


def demanded_goods(
    market: Market, prices: Iterable[Number], buyers: Iterable[int]
) -> frozenset[int]:
    """The goods that are a best choice, and no worse than nothing, for any of these buyers."""
    tight = Demand.read(market, prices).tight
    rows = _indices(buyers, market.buyers, "buyer")
    return frozenset(np.flatnonzero(tight[rows].any(axis=0)).tolist())


def demanding_buyers(
    market: Market, prices: Iterable[Number], goods: Iterable[int]
) -> frozenset[int]:
    """The buyers for whom any of these goods is a best choice, and no worse than nothing."""
    tight = Demand.read(market, prices).tight
    columns = _indices(goods, market.goods, "good")
    return frozenset(np.flatnonzero(tight[:, columns].any(axis=1)).tolist())


def is_lowest(market: Market, prices: Iterable[Number]) -> bool:
    """Whether these are the lowest equilibrium's prices, by Theorem 4 and one graph search."""
    demand = Demand.read(market, prices)
    try:
        owner = demand.support()
    except NoEquilibriumError:
        return False
    return _has_spare_demand(demand.tight, owner, demand.dear)


def is_highest(market: Market, prices: Iterable[Number]) -> bool:
    """Whether these are the highest equilibrium's prices, by Theorem 4 and one graph search."""
    demand = Demand.read(market, prices)
    try:
        owner = demand.support()
    except NoEquilibriumError:
        return False
    return _has_spare_demand(demand.tight.T, _inverse(owner, market.buyers), demand.gaining)


def rematch(
    market: Market,
    prices: Iterable[Number],
    *,
    without_buyer: int | None = None,
    without_good: int | None = None,
) -> Matching:
    """A matching that keeps all prices and utilities when a buyer or a good leaves (Theorem 5).

    One exists for any buyer at the lowest prices, and for any good at the highest. Buyers and
    goods keep their numbers.

    Raises:
        NoEquilibriumError: The rest of the market is not in equilibrium at these prices.
    """
    if without_buyer is None and without_good is None:
        raise MarketError("say who leaves: without_buyer or without_good")
    demand = Demand.read(market, prices)
    if without_buyer is not None:
        buyer = _index(without_buyer, market.buyers, "buyer")
        demand.tight[buyer] = demand.gaining[buyer] = False
    if without_good is not None:
        good = _index(without_good, market.goods, "good")
        demand.tight[:, good] = demand.dear[good] = False
    return matching_of(demand.support(), market.buyers)


def equilibrium_at(
    market: Market, prices: Sequence[Scalar], *, trusted: bool, exact: bool
) -> Equilibrium:
    """The equilibrium with these prices, which are `trusted` to the last digit or are rounded."""
    owner = Demand.at(market, prices, trusted=trusted).support()
    matching = matching_of(owner, market.buyers)
    utilities = [
        ZERO if good is None else utility
        for good, utility in zip(matching, utilities_at(market, prices), strict=True)
    ]
    return Equilibrium(numbers(prices, exact=exact), numbers(utilities, exact=exact), matching)


@dataclass(frozen=True)
class Demand:
    tight: Array  # buyers × goods: a best choice, and no worse than nothing
    gaining: Array  # by buyer: her utility is positive, so she must be matched
    dear: Array  # by good: its price is above its floor, so it must be sold
    cheap: Array  # by good: its price is under its floor

    @classmethod
    def read(cls, market: Market, prices: Iterable[Number]) -> "Demand":
        given, exact = read_vector(market, prices, "price", "good")
        return cls.at(market, given, trusted=exact)

    @classmethod
    def at(cls, market: Market, prices: Sequence[Scalar], *, trusted: bool) -> "Demand":
        accuracy = ZERO if trusted else rational(ACCURACY)
        tight = np.zeros((market.buyers, market.goods), bool)
        gaining = np.zeros(market.buyers, bool)
        # A rounded price stands for a span of prices, and so for a span of utilities.
        slack_by_good = [accuracy * floor for floor in market._floors]
        for buyer, row in enumerate(market._curves):
            assured, hoped = ZERO, {}
            for good, curve in enumerate(row):
                if curve and curve.break_even >= 0:
                    slack = accuracy * rational(curve.break_even)
                    slack_by_good[good] = max(slack_by_good[good], slack)
                    assured = max(assured, curve.utility(prices[good] + slack))
                    hoped[good] = curve.utility(prices[good] - slack)
            gaining[buyer] = assured > 0
            tight[buyer, [good for good, utility in hoped.items() if utility >= assured]] = True
        margins = list(zip(prices, market._floors, slack_by_good, strict=True))
        dear = np.array([price > floor + slack for price, floor, slack in margins], bool)
        cheap = np.array([price < floor * (1 - accuracy) for price, floor, _ in margins], bool)
        return cls(tight, gaining, dear, cheap)

    def best_matching(self) -> Array:
        """Each good's buyer, covering all who must be matched if that can be done."""
        return _match(self.tight, np.arange(len(self.gaining)), self.gaining, self.dear)

    def over_demanded(self, owner: Array) -> tuple[list[int], list[int]]:
        """Gaining buyers who outnumber all the goods that they want, with those; else empty."""
        return _crowd(self.tight, owner, self.gaining)

    def support(self) -> Array:
        if self.cheap.any():
            raise NoEquilibriumError("its price is under its floor", good=int(self.cheap.argmax()))
        owner = self.best_matching()
        buyers, goods = self.over_demanded(owner)
        if buyers:
            raise NoEquilibriumError(
                f"prices are too low: buyers {buyers} must each get a good, "
                f"but want only goods {goods}"
            )
        goods, buyers = _crowd(self.tight.T, _inverse(owner, len(self.gaining)), self.dear)
        if goods:
            raise NoEquilibriumError(
                f"prices are too high: goods {goods} are above their floors and must sell, "
                f"but are wanted only by buyers {buyers}"
            )
        return owner


def _inverse(owner: Array, buyers: int) -> Array:
    held = np.full(buyers, NONE)
    held[owner[owner != NONE]] = np.flatnonzero(owner != NONE)
    return held


def _alternate(tight: Array, partner: Array, rows: Array) -> tuple[Array, Array]:
    """The rows and columns reached from `rows`, out along tight edges and back along matched."""
    rows, columns = rows.copy(), np.zeros(tight.shape[1], bool)
    while (found := tight[rows].any(axis=0) & ~columns).any():
        columns |= found
        rows[partner[found & (partner != NONE)]] = True
    return rows, columns


def _crowd(tight: Array, partner: Array, needy: Array) -> tuple[list[int], list[int]]:
    """Needy rows that outnumber their columns (Hall's condition), given a best matching."""
    left_out = needy & (_inverse(partner, len(needy)) == NONE)
    left_out[np.flatnonzero(left_out)[1:]] = False
    rows, columns = _alternate(tight, partner, left_out)
    return np.flatnonzero(rows).tolist(), np.flatnonzero(columns).tolist()


def _has_spare_demand(tight: Array, partner: Array, positive: Array) -> bool:
    """Whether each set of positive columns has more rows than columns, without listing the sets."""
    free = np.ones(len(tight), bool)
    free[partner[positive]] = False
    return bool((_alternate(tight, partner, free)[1] | ~positive).all())


def _indices(indices: Iterable[int], count: int, side: str) -> list[int]:
    if not isinstance(indices, Iterable):
        raise MarketError(f"the {side}s must be a list or a set, such as [{indices!r}]")
    return [_index(index, count, side) for index in indices]


def _index(index: int, count: int, side: str) -> int:
    # A list of booleans is a mask, and would pass for the numbers 0 and 1.
    if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= index < count:
        raise MarketError(f"there is no {side} {index!r}: the market has {count}, numbered from 0")
    return int(index)
