"""The lowest and the highest equilibrium, by the fastest method that the market allows."""

import numpy as np

from engine.kernel.edges import NONE
from engine.paper.inductive import inductive_equilibrium
from engine.paper.market import Market, require_market
from engine.paper.outcome import Equilibrium, matching_of, numbers
from engine.solver import Solution, WorkLimit, solve, solve_exactly, solve_highest


def lowest_equilibrium(market: Market, *, exact: bool = False) -> Equilibrium:
    """The equilibrium with the lowest prices, which is every buyer's favourite (Theorem 1).

    It sells as many goods as those prices allow. Ties go to the lower-numbered buyer, who takes
    the lower-numbered good. The result is checked independently before it is returned.

    Raises:
        TooLargeError: The market is made of functions, and too large for Theorem 2's recursion.
    """
    require_market(market)
    if market._linear is None:
        return inductive_equilibrium(market, exact=exact)
    if exact:
        return _equilibrium(solve_exactly(market._linear, WorkLimit()), exact=True)
    return _equilibrium(solve(market._linear, WorkLimit()).in_floats(), exact=False)


def highest_equilibrium(market: Market, *, exact: bool = False) -> Equilibrium:
    """The equilibrium with the highest prices, which is every seller's favourite (Theorem 1).

    Raises:
        TooLargeError: The market is made of functions, and too large for Theorem 2's recursion.
    """
    require_market(market)
    if market._linear is None:
        return inductive_equilibrium(market, highest=True, exact=exact)
    limit = WorkLimit()
    owner = (solve_exactly if exact else solve)(market._linear, limit).owner
    winners = np.sort(owner[owner != NONE])
    return _equilibrium(solve_highest(market._linear, winners, limit, exact=exact), exact=exact)


def _equilibrium(solution: Solution, *, exact: bool) -> Equilibrium:
    buyers = len(solution.utilities)
    if exact:
        prices, utilities = (
            numbers(solution.prices, exact=True),
            numbers(solution.utilities, exact=True),
        )
        return Equilibrium(prices, utilities, matching_of(solution.owner, buyers))
    # Only winners have anything to convert, which matters among thousands of buyers.
    gains, gain_of = [0.0] * buyers, solution.utilities.item
    held: list[int | None] = [None] * buyers
    for good, buyer in enumerate(solution.owner.tolist()):
        if buyer != NONE:
            held[buyer], gains[buyer] = good, gain_of(buyer)
    return Equilibrium(tuple(solution.prices.tolist()), tuple(gains), tuple(held))
