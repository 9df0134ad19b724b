"""Solve in floats, check the result, and solve again exactly if it cannot be trusted.

What needs exact arithmetic is prices in the millions, bids that differ only in their last digits,
two caps whose drops overlap, a tie at the very end of a flat segment, and a curve that falls a
millionfold just above its floor and then goes on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from engine.errors import TooLargeError
from engine.kernel.edges import NONE, Array, Edges, Precision
from engine.kernel.jit import EXACT_STEP_COST, compiled
from engine.kernel.lowest import lowest, lowest_in_floats
from engine.kernel.start import hopeful_buyers
from engine.rational import ZERO

# Puts tied buyers in the order in which they are served.
Lottery: TypeAlias = Callable[[Array], Array]

_EXACT = Precision(ZERO, ZERO, ZERO, ZERO)
_NO_QUEUE = np.empty(0, np.int64)
# Building an exact edge and passing over it, and building one knot, in kernel steps.
_STEPS_PER_EDGE, _STEPS_PER_KNOT = 8, 5

_lowest_in_floats = compiled(lowest_in_floats, slow=True)
_hopeful_buyers = compiled(hopeful_buyers)


class WorkLimit:
    """The work that solving may still do, in compiled steps of a few nanoseconds.

    Pivoting has no known polynomial bound. Counting steps, not seconds, makes a refusal repeatable.
    """

    __slots__ = ("left",)

    def __init__(self, steps: int = 10**12) -> None:
        self.left = steps

    def spend(self, steps: int) -> None:
        self.left -= steps
        if self.left < 0:
            raise TooLargeError("the market needs more work than the solver's budget allows")


@dataclass(frozen=True, slots=True)
class LinearMarket:
    """A piecewise-linear market in floats, with the means to rebuild any buyers' rows exactly."""

    edges: Edges
    exact_rows: Callable[[Array], Edges]
    resolution: float = math.inf  # the most absolute doubt allowed in a price
    precise_break_evens: bool = True  # whether they may choose the rows to solve exactly
    # Where buyers' rows are put together from others: those, and which of them some buyers need.
    made_from: tuple[Edges, Callable[[Array], Array]] | None = None

    def exact_edges(self, buyers: Array, limit: WorkLimit) -> Edges:
        limit.spend(_steps_to_build(self.edges, buyers))
        if self.made_from:
            parts, parts_of = self.made_from
            limit.spend(_steps_to_build(parts, parts_of(buyers)))
        return self.exact_rows(buyers)

    def contenders(self) -> Array:
        """A superset of the buyers who win, or hold up a price, at the lowest equilibrium."""
        if self.precise_break_evens:
            return _hopeful_buyers(self.edges)
        return np.arange(len(self.edges.break_even))


def _steps_to_build(edges: Edges, rows: Array) -> int:
    curves = np.unique(edges.curve[rows])
    curves = curves[curves != NONE]
    knots = int((edges.first_knot[curves + 1] - edges.first_knot[curves]).sum())
    count = len(rows) * len(edges.floors)
    return EXACT_STEP_COST * (_STEPS_PER_EDGE * count + _STEPS_PER_KNOT * knots)


class Solution(NamedTuple):
    """A checked lowest equilibrium. Its numbers are rationals if `exact`, else floats."""

    prices: Array
    utilities: Array
    owner: Array  # by good: its buyer, or NONE
    tight: Array  # buyers × goods: whether the good is one of her best choices
    exact: bool
    rotations: int

    def in_floats(self) -> "Solution":
        if not self.exact:
            return self
        return self._replace(
            prices=self.prices.astype(float), utilities=self.utilities.astype(float)
        )


def solve(market: LinearMarket, limit: WorkLimit, lottery: Lottery | None = None) -> Solution:
    """The lowest equilibrium. Without a lottery, ties go to the lowest-numbered buyer."""
    edges = market.edges
    if len(edges.floors):
        queue = _NO_QUEUE
        while True:
            prices, utilities, owner, tight, tied, trusted, work, rotations = _lowest_in_floats(
                queue, market.resolution, limit.left, *edges
            )
            limit.spend(work)
            if not trusted:
                break
            if lottery is None or not tied or len(queue):
                return Solution(prices, utilities, owner, tight, False, rotations)
            queue = lottery(np.flatnonzero(tight.any(axis=1)))  # tickets only where they matter
    return solve_exactly(market, limit, lottery)


def solve_exactly(
    market: LinearMarket, limit: WorkLimit, lottery: Lottery | None = None
) -> Solution:
    """The lowest equilibrium in rationals, from the same source uncompiled."""
    buyers, goods = market.edges.break_even.shape
    all_utilities, all_tight = np.full(buyers, ZERO), np.zeros((buyers, goods), bool)
    if not goods:
        return Solution(np.full(0, ZERO), all_utilities, np.full(0, NONE), all_tight, True, 0)
    rows = market.contenders()
    queue = np.searchsorted(rows, lottery(rows)) if lottery else _NO_QUEUE
    edges = market.exact_edges(rows, limit)
    prices, utilities, owner, tight, _, trusted, work, rotations = lowest(
        edges, queue, _EXACT, limit.left
    )
    limit.spend(work)
    if not trusted:
        raise AssertionError("the exact solver's result failed the independent check")
    all_utilities[rows], all_tight[rows] = utilities, tight
    owner[owner != NONE] = rows[owner[owner != NONE]]
    return Solution(prices, all_utilities, owner, all_tight, True, rotations)
