"""Scales up the utilities of a buyer who states tiny ones, so that floats keep their digits.

Multiplying all of one buyer's utilities changes no winner and no price. The factor is a power of
two, which floats multiply by without rounding.
"""

import math
from typing import Any

import numpy as np

from engine.ads.kernel.table import AT, SIZE, BidTable, curve_on
from engine.kernel.edges import Array
from engine.kernel.jit import leaf, step

TINY_UTILITY = 1e-100
_MOST_DOUBLINGS = 1000  # a float overflows at 1,024


@step
def scale_utilities(first_bid: Array, *arrays: Any) -> tuple[Array, Array]:
    """Returns the table's numbers with the utilities scaled, and each bid's factor.

    Each buyer's bids start at its place in `first_bid`. Its largest and its smallest utility end
    up equally far from 1.
    """
    table = BidTable(*arrays)
    numbers, factors = table.numbers.copy(), np.ones(len(table.bids))
    for buyer in range(len(first_bid) - 1):
        bids = range(first_bid[buyer], first_bid[buyer + 1])
        least, most = 1.0, 0.0
        for bid in bids:
            for at in _utility_places(table, bid):
                if numbers[at]:
                    least, most = min(least, abs(numbers[at])), max(most, abs(numbers[at]))
        if least < TINY_UTILITY:
            doublings = min(-(math.log2(least) + math.log2(most)) // 2, _MOST_DOUBLINGS)
            for bid in bids:
                factors[bid] = 2.0**doublings
                for at in _utility_places(table, bid):
                    numbers[at] *= factors[bid]
    return numbers, factors


@leaf
def _utility_places(table: BidTable, bid: int) -> range:
    """Where a bid's utilities are among the table's numbers. Its curves lie side by side."""
    last = curve_on(table, bid, table.slots - 1)
    end = table.curves[last, AT] + 2 * table.curves[last, SIZE]
    return range(table.curves[curve_on(table, bid, 0), AT] + 1, end, 2)
