"""The kernel's steps in order: one call from a market to a checked equilibrium."""

import numpy as np

from engine.kernel.check import Flaw, check
from engine.kernel.edges import NONE, Array, Edges, Precision
from engine.kernel.jit import step
from engine.kernel.matching import match
from engine.kernel.pivot import pivot
from engine.kernel.settle import settle
from engine.kernel.shortlist import shortlist
from engine.kernel.start import starting_prices
from engine.kernel.tight import tight_edges

NOISE = 2e-15
TOLERANCE = 1e-12
ACCURACY = 1e-9

# Prices, utilities, each good's buyer, the tight edges, whether the order of the buyers may have
# decided the matching, whether the result can be trusted, the work done and the rotations made.
Result = tuple[Array, Array, Array, Array, bool, bool, int, int]


@step
def lowest(edges: Edges, queue: Array, precision: Precision, budget: int) -> Result:
    """Solve a market with at least one good.

    Ties go to buyers early in `queue`, which is empty or has every buyer with a tight edge.
    """
    start, hopefuls = starting_prices(edges)
    listed = shortlist(edges, start, hopefuls)
    forest, work, rotations = pivot(listed, start, precision.tolerance, budget)
    settled = settle(edges, listed, forest, start, precision)
    prices, utilities, owner = settled.prices, settled.utilities, settled.owner
    contenders, tight, spare_edges, trusted = tight_edges(edges, settled, hopefuls, precision)

    # With no tight edge but the forest's and no winner at zero utility, the matching is unique.
    dear = np.empty(len(prices), np.bool_)
    unique = True
    for good in range(len(prices)):
        dear[good] = prices[good] > edges.floors[good]
        spare_edges -= int(dear[good]) + int(owner[good] != NONE)
        unique &= not dear[good] if owner[good] == NONE else utilities[owner[good]] > 0
    tied = spare_edges != 0 or not unique
    if tied:
        gaining = np.zeros(len(utilities), np.bool_)
        for buyer in contenders:
            gaining[buyer] = utilities[buyer] > 0
        owner = match(tight, queue if len(queue) else contenders, gaining, dear)

    flaw, _, _ = check(edges, prices, utilities, owner, precision.tolerance)
    trusted &= flaw == Flaw.SOUND.value and work <= budget
    return prices, utilities, owner, tight, tied, trusted, work, rotations


@step
def lowest_in_floats(queue: Array, resolution: float, budget: int, *arrays: Array) -> Result:
    """Takes the arrays of `Edges` one by one, since Numba is slow to recognise a named tuple."""
    return lowest(Edges(*arrays), queue, Precision(NOISE, TOLERANCE, ACCURACY, resolution), budget)
