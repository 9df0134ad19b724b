"""Markets as arrays, solved in floats or in fractions. The library and the ads both stand on it."""

from engine.solver.lowest import LinearMarket, Lottery, Solution, WorkLimit, solve, solve_exactly
from engine.solver.swapped import solve_highest

__all__ = [
    "LinearMarket",
    "Lottery",
    "Solution",
    "WorkLimit",
    "solve",
    "solve_exactly",
    "solve_highest",
]
