"""Theorem 2's recursion: slow, for any utilities, and the reference for the pivoting solver."""

from functools import cache
from math import comb

from engine.errors import TooLargeError
from engine.paper.demand import equilibrium_at
from engine.paper.induced import best_price, best_utility, prices_at, require_linear
from engine.paper.market import Market
from engine.paper.outcome import Equilibrium
from engine.rational import Scalar, rational

# Evaluations of a curve. Either limit is roughly half a minute.
_MOST_FOR_POINTS = 15_000_000
_MOST_FOR_FUNCTIONS = 3_000_000

_Group = tuple[int, ...]
_Amounts = list[tuple[int, Scalar]]


def inductive_equilibrium(
    market: Market, *, highest: bool = False, exact: bool = False
) -> Equilibrium:
    """The lowest equilibrium, or the highest, from the equilibria of smaller markets (Theorem 2).

    A buyer's lowest-equilibrium utility is what the highest prices without her induce. A good's
    highest price is what the lowest-equilibrium utilities without it induce.

    Raises:
        TooLargeError: At once, if the memoised recursion, which is exponential, would not end soon.
    """
    require_linear(market, exact=exact)
    _refuse_if_large(market, highest=highest)

    @cache
    def lowest_utilities(buyers: _Group, goods: _Group) -> _Amounts:
        return [
            (buyer, best_utility(market, buyer, highest_prices(_without(buyers, buyer), goods)))
            for buyer in buyers
        ]

    @cache
    def highest_prices(buyers: _Group, goods: _Group) -> _Amounts:
        return [
            (good, best_price(market, good, lowest_utilities(buyers, _without(goods, good))))
            for good in goods
        ]

    everyone = tuple(range(market.buyers)), tuple(range(market.goods))
    if not (market.buyers and market.goods):
        prices = market._floors
    elif highest:
        prices = [price for _, price in highest_prices(*everyone)]
    else:
        prices = prices_at(market, [utility for _, utility in lowest_utilities(*everyone)])
    lowest_utilities.cache_clear()  # the two closures form a cycle, which would hold the memory
    highest_prices.cache_clear()
    trusted = market._linear is not None
    return equilibrium_at(market, list(map(rational, prices)), trusted=trusted, exact=exact)


def _without(group: _Group, member: int) -> _Group:
    place = group.index(member)
    return group[:place] + group[place + 1 :]


def _refuse_if_large(market: Market, *, highest: bool) -> None:
    """The recursion removes a member of each side in turn, so its sub-markets can be counted."""
    first, second = (market.goods, market.buyers) if highest else (market.buyers, market.goods)
    linear = market._linear is not None
    work = 0
    for depth in range(2 * min(first, second) + 1 if first and second else 0):
        gone_first, gone_second = (depth + 1) // 2, depth // 2
        size = (first - gone_first + 1) * (second - gone_second + 1)
        work += comb(first, gone_first) * comb(second, gone_second) * size
        if work > (_MOST_FOR_POINTS if linear else _MOST_FOR_FUNCTIONS):
            advice = "" if linear else "sample the functions into Market.from_points and "
            raise TooLargeError(
                f"{market.buyers} buyers and {market.goods} goods are too many for Theorem 2's "
                f"recursion, which is exponential; {advice}use lowest_equilibrium or "
                "highest_equilibrium"
            )
