"""The highest equilibrium of a piecewise-linear market: the lowest, with the sides swapped."""

import numpy as np

from engine.kernel.edges import NONE, Array, Edges
from engine.kernel.jit import compiled
from engine.kernel.lowest import NOISE
from engine.kernel.transpose import transpose
from engine.rational import ZERO
from engine.solver.lowest import LinearMarket, Solution, WorkLimit, solve, solve_exactly

_transpose = compiled(transpose)


def solve_highest(
    market: LinearMarket, buyers: Array, limit: WorkLimit, *, exact: bool = False
) -> Solution:
    """The highest equilibrium among `buyers` alone; floats unless `exact`.

    Losers only bound prices from below, so the winners of any one equilibrium are enough to get
    the highest equilibrium of the whole market.
    """

    def exact_rows(_: Array) -> Edges:
        return transpose(market.exact_edges(buyers, limit), np.arange(len(buyers)), ZERO)

    # Swapped, a break-even price is a utility at the floor, which a cap's drop makes imprecise.
    swapped = LinearMarket(
        _transpose(market.edges, buyers, NOISE), exact_rows, precise_break_evens=False
    )
    if exact:
        solution, floors = solve_exactly(swapped, limit), market.exact_rows(buyers[:0]).floors
    else:
        solution, floors = solve(swapped, limit).in_floats(), market.edges.floors
    utilities = np.full(len(market.edges.break_even), ZERO if exact else 0.0)
    utilities[buyers] = solution.prices
    owner = np.full(len(floors), NONE)
    matched = solution.owner != NONE
    owner[solution.owner[matched]] = buyers[matched]
    tight = np.zeros(market.edges.break_even.shape, bool)
    tight[buyers] = solution.tight.T
    return Solution(floors + solution.utilities, utilities, owner, tight, exact, solution.rotations)
