"""The equilibria between the lowest and the highest: Theorems 1 and 3, and Corollary 3."""

from collections.abc import Callable, Iterable
from typing import Any

from engine.errors import MarketError, NoEquilibriumError
from engine.kernel.lowest import ACCURACY
from engine.paper.curves import finite
from engine.paper.demand import Demand, equilibrium_at
from engine.paper.extremes import highest_equilibrium, lowest_equilibrium
from engine.paper.induced import read_prices_of, read_vector, require_linear
from engine.paper.market import Market, map_cells, market_of
from engine.paper.outcome import Equilibrium
from engine.rational import ZERO, Number, Scalar, rational


def meet(market: Market, first: Equilibrium, second: Equilibrium) -> Equilibrium:
    """The equilibrium with each good's lower price and each buyer's higher utility (Theorem 1)."""
    return _combine(market, first, second, min)


def join(market: Market, first: Equilibrium, second: Equilibrium) -> Equilibrium:
    """The equilibrium with each good's higher price and each buyer's lower utility (Theorem 1)."""
    return _combine(market, first, second, max)


def bounded_equilibrium(
    market: Market,
    *,
    min_prices: Iterable[Number] | None = None,
    min_utilities: Iterable[Number] | None = None,
    highest: bool = False,
    exact: bool = False,
) -> Equilibrium:
    """The lowest equilibrium, or the highest, among those that meet both bounds (Definition 4).

    Unlike a floor, a bound does not change the market: a good that stays unsold is still at its
    floor, so a higher bound on its price cannot be met.

    Raises:
        NoEquilibriumError: None exists.
    """
    require_linear(market, exact=exact)
    min_prices = [0] * market.goods if min_prices is None else min_prices
    min_utilities = [0] * market.buyers if min_utilities is None else min_utilities
    least_prices, exact_prices = read_vector(market, min_prices, "least price", "good")
    least_utilities, exact_utilities = read_vector(market, min_utilities, "least utility", "buyer")
    trusted = exact or (exact_prices and exact_utilities)

    # Theorem 3's shifted market holds every bounded equilibrium, and others only if there is none.
    shifted = market_of(
        map_cells(market._curves, lambda curve, buyer, _: curve.lowered(least_utilities[buyer])),
        list(map(max, market._floors, least_prices)),
    )
    prices = _extreme_prices(shifted, highest=highest)
    try:
        for buyer, least in enumerate(least_utilities):
            if least > 0 and not _can_reach(market, buyer, least, prices, trusted=trusted):
                raise NoEquilibriumError(f"buyer {buyer} cannot get utility {float(least):g}")
        return equilibrium_at(market, prices, trusted=trusted, exact=exact)
    except NoEquilibriumError as error:
        raise NoEquilibriumError(f"no equilibrium exists within these bounds: {error}") from None


def equilibrium_between(market: Market, position: Number, *, exact: bool = False) -> Equilibrium:
    """A point on Corollary 3's path from the lowest equilibrium (0) to the highest (1)."""
    require_linear(market, exact=exact)
    share = finite(position, "the position")
    if not 0 <= share <= 1:
        raise MarketError(f"the position must be from 0 to 1, not {position}")
    ends = zip(*(_extreme_prices(market, highest=end) for end in (False, True)), strict=True)
    bounds = [low + share * (high - low) for low, high in ends]
    return bounded_equilibrium(market, min_prices=bounds, exact=exact)


def _extreme_prices(market: Market, *, highest: bool) -> list[Scalar]:
    solver = highest_equilibrium if highest else lowest_equilibrium
    return list(map(rational, solver(market, exact=market._linear is not None).prices))


def _can_reach(
    market: Market, buyer: int, utility: Scalar, prices: list[Scalar], *, trusted: bool
) -> bool:
    accuracy = ZERO if trusted else rational(ACCURACY)
    return any(
        curve and curve.price(utility) + accuracy * curve.break_even >= price
        for curve, price in zip(market._curves[buyer], prices, strict=True)
    )


def _combine(
    market: Market, first: Equilibrium, second: Equilibrium, pick: Callable[[Any, Any], Any]
) -> Equilibrium:
    both, exact = [], True
    for equilibrium in (first, second):
        prices, trusted = read_prices_of(market, equilibrium)
        Demand.at(market, prices, trusted=trusted).support()
        both.append(prices)
        exact &= trusted
    return equilibrium_at(market, list(map(pick, *both)), trusted=exact, exact=exact)
