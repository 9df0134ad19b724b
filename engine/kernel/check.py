"""The independent check that an outcome is the lowest equilibrium.

It shares the market's arrays with the solver and no logic. Every comparison is of prices, or
on a nearly flat curve of utilities too, and is written so that a NaN fails it.
"""

from enum import IntEnum

import numpy as np

from engine.kernel.edges import NONE, Array, Edges
from engine.kernel.jit import leaf, step
from engine.rational import Scalar


class Flaw(IntEnum):
    SOUND = 0
    UNDER_FLOOR = 1
    UNSOLD_ABOVE_FLOOR = 2
    NO_EDGE = 3
    TWO_GOODS = 4
    PAST_BREAK_EVEN = 5
    WRONG_UTILITY = 6
    ENVY = 7
    FILLABLE = 8
    NOT_LOWEST = 9


@step
def check(
    edges: Edges, prices: Array, utilities: Array, owner: Array, tolerance: Scalar
) -> tuple[int, int, int]:
    """The first `Flaw` found, with its buyer and its good (NONE where it has none)."""
    buyers, goods = edges.break_even.shape
    held = np.full(buyers, NONE)
    for good in range(goods):
        flaw = _sale_flaw(edges, prices[good], utilities, owner[good], good, held, tolerance)
        if flaw != Flaw.SOUND:
            return flaw.value, owner[good], good

    # wants[a, b]: the owner of a is indifferent to b. The last row stands for all losers.
    wants = np.zeros((goods + 1, goods), np.bool_)
    within_reach = np.empty(goods, prices.dtype)
    for good in range(goods):
        within_reach[good] = prices[good] * (1 - tolerance)
    for buyer in range(buyers):
        if held[buyer] == NONE and utilities[buyer] != 0:
            return Flaw.WRONG_UTILITY.value, buyer, NONE
        out_of_reach = 0
        for good in range(goods):  # a count, which is vectorised, clears most buyers
            out_of_reach += int(edges.break_even[buyer, good] < within_reach[good])
        for good in range(goods if out_of_reach < goods else 0):
            if edges.break_even[buyer, good] < within_reach[good]:
                continue
            excess = _willing_to_pay(edges, buyer, good, utilities[buyer]) - prices[good]
            margin = tolerance * edges.break_even[buyer, good]
            if abs(excess) <= margin or _level(
                edges, buyer, good, prices[good], utilities[buyer], tolerance
            ):
                wants[goods if held[buyer] == NONE else held[buyer], good] = True
            elif not excess < 0:
                return Flaw.ENVY.value, buyer, good

    reached = np.zeros(goods + 1, np.bool_)
    stack = np.empty(goods + 1, np.int64)
    _spread(wants, goods, reached, stack)
    for good in range(goods):
        if reached[good] and owner[good] == NONE:
            return Flaw.FILLABLE.value, NONE, good
    for good in range(goods):
        if not reached[good] and prices[good] == edges.floors[good]:
            _spread(wants, good, reached, stack)
    for good in range(goods):
        if not reached[good]:  # Theorem 4
            return Flaw.NOT_LOWEST.value, owner[good], good
    return Flaw.SOUND.value, NONE, NONE


@step
def check_in_floats(
    prices: Array, utilities: Array, owner: Array, tolerance: float, *arrays: Array
) -> tuple[int, int, int]:
    return check(Edges(*arrays), prices, utilities, owner, tolerance)


@leaf
def _sale_flaw(
    edges: Edges,
    price: Scalar,
    utilities: Array,
    buyer: int,
    good: int,
    held: Array,
    tolerance: Scalar,
) -> Flaw:
    if not price >= edges.floors[good]:
        return Flaw.UNDER_FLOOR
    if buyer == NONE:
        return Flaw.SOUND if price == edges.floors[good] else Flaw.UNSOLD_ABOVE_FLOOR
    if not 0 <= buyer < len(held) or edges.curve[buyer, good] == NONE:
        return Flaw.NO_EDGE
    if held[buyer] != NONE:
        return Flaw.TWO_GOODS
    held[buyer] = good
    margin = tolerance * edges.break_even[buyer, good]
    if not (price <= edges.break_even[buyer, good] + margin and utilities[buyer] >= 0):
        return Flaw.PAST_BREAK_EVEN
    if abs(_willing_to_pay(edges, buyer, good, utilities[buyer]) - price) <= margin:
        return Flaw.SOUND
    if _level(edges, buyer, good, price, utilities[buyer], tolerance):
        return Flaw.SOUND
    return Flaw.WRONG_UTILITY


@leaf
def _level(
    edges: Edges, buyer: int, good: int, price: Scalar, utility: Scalar, tolerance: Scalar
) -> bool:
    """Whether a nearly flat curve gives this utility at this price."""
    curve = edges.curve[buyer, good]
    if not edges.flat[curve] > 0:
        return False
    paid = price / edges.price_scale[buyer, good]
    right = edges.first_knot[curve + 1] - 1
    while right - 1 > edges.first_knot[curve] and edges.knot_price[right - 1] > paid:
        right -= 1
    high, low = edges.knot_utility[right - 1], edges.knot_utility[right]
    cheap, dear = edges.knot_price[right - 1], edges.knot_price[right]
    given = low + (dear - paid) / (dear - cheap) * (high - low)
    gap = abs(given - utility / edges.utility_scale[buyer, good])
    return bool(gap <= tolerance * edges.flat[curve])


@leaf
def _willing_to_pay(edges: Edges, buyer: int, good: int, utility: Scalar) -> Scalar:
    """Interpolates between knots, searching from the curve's far end."""
    level = utility / edges.utility_scale[buyer, good]
    curve = edges.curve[buyer, good]
    right = edges.first_knot[curve + 1] - 1
    while right - 1 > edges.first_knot[curve] and edges.knot_utility[right - 1] < level:
        right -= 1
    high, low = edges.knot_utility[right - 1], edges.knot_utility[right]
    cheap, dear = edges.knot_price[right - 1], edges.knot_price[right]
    return edges.price_scale[buyer, good] * (cheap + (high - level) / (high - low) * (dear - cheap))


@leaf
def _spread(wants: Array, source: int, reached: Array, stack: Array) -> None:
    reached[source] = True
    stack[0] = source
    size = 1
    while size:
        size -= 1
        here = stack[size]
        for good in range(wants.shape[1]):
            if wants[here, good] and not reached[good]:
                reached[good] = True
                stack[size] = good
                size += 1
