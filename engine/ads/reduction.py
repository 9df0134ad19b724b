"""Definition 6's reduction, over arrays. Like the kernel, it runs on floats and on rationals.

A CPM bid's utility for a slot at price p is f(p). A CPC bid's is
1000 · believed_ctr · f(p / (1000 · ctr)). The paper's section 5 has the revenue of a click price x
as x / ctr; it is x · ctr, as Definition 6 itself says.
"""

import numpy as np

from engine.kernel.edges import NONE, Array, Edges
from engine.kernel.jit import leaf, step
from engine.rational import Scalar

# `numbers` holds the floors, the position factors, and then each bid's cap, rates, believed rates
# and curves. `layout` holds, for each bid, how many numbers or curves each of those four has, and
# then each curve's size. A missing rate is 0, and a missing value is -1.
ABSENT, SHARED, BY_SLOT = 0, 1, 2  # a field that is not given, one for all slots, or a list
VALUE_SHARED, VALUE_BY_SLOT = 3, 4  # curves given as plain values, with no sizes

# A cap within one part in this many of a floor is equal to it. The rule is the same in both
# arithmetics, since 0.24 · 1000 · 0.09 is not 21.6 in floats and an edge cannot be half there.
_COINCIDENCE = 10**14


@step
def reduce(layout: Array, numbers: Array, bids: int, slots: int, curves: int, knots: int) -> Edges:
    """The reduced market. `curves` and `knots` are upper bounds on its size."""
    one = numbers[0] * 0 + 1
    by_edge = np.empty((3, bids, slots), numbers.dtype)
    edges = Edges(
        curve=np.empty((bids, slots), np.int32),
        price_scale=by_edge[0],
        utility_scale=by_edge[1],
        break_even=by_edge[2],
        first_knot=np.zeros(curves + 1, np.int64),
        knot_price=np.empty(knots, numbers.dtype),
        knot_utility=np.empty(knots, numbers.dtype),
        floors=numbers[:slots].copy(),
    )
    told, read, curve = 0, 2 * slots, 0
    for bid in range(bids):
        capped, rates, beliefs, form = (
            layout[told],
            layout[told + 1],
            layout[told + 2],
            layout[told + 3],
        )
        told += 4
        cap_micros = numbers[read] if capped else -one
        read = _scale(edges, bid, rates, beliefs, numbers, read + capped)

        own_break_even, exists = -one, False
        for slot in range(slots):
            if slot == 0 or form in (BY_SLOT, VALUE_BY_SLOT):
                if form in (VALUE_SHARED, VALUE_BY_SLOT):
                    size = _copy_value(edges, curve, numbers[read])
                    read += 1
                else:
                    size = _copy_points(edges, curve, numbers, read, layout[told])
                    read += 2 * layout[told]
                    told += 1
                exists = size > 0
                if exists:
                    own_break_even = _finish_curve(edges, curve, size, cap_micros)
                    curve += 1
            scale = edges.price_scale[bid, slot]
            cap = cap_micros / 1_000_000 * scale
            under_floor = capped and cap + cap / _COINCIDENCE < edges.floors[slot]
            if exists and scale > 0 and edges.utility_scale[bid, slot] > 0 and not under_floor:
                edges.curve[bid, slot] = curve - 1
                edges.break_even[bid, slot] = -one if own_break_even < 0 else own_break_even * scale
            else:
                edges.curve[bid, slot] = NONE
                edges.break_even[bid, slot] = -one
    edges.first_knot[curve:] = edges.first_knot[curve]
    return edges


@leaf
def _scale(edges: Edges, bid: int, rates: int, beliefs: int, numbers: Array, read: int) -> int:
    """Set a bid's scales from the rates at `read`, and return where they end."""
    slots = len(edges.floors)
    believed = read + (slots if rates == BY_SLOT else rates)
    for slot in range(slots):
        factor = numbers[slots + slot]
        if rates == ABSENT:
            across = factor * 0 + 1
        else:
            across = 1000 * (numbers[read] * factor if rates == SHARED else numbers[read + slot])
        if beliefs == ABSENT:
            up = across
        elif beliefs == SHARED:
            up = 1000 * (numbers[believed] * factor)
        else:
            up = 1000 * numbers[believed + slot]
        edges.price_scale[bid, slot], edges.utility_scale[bid, slot] = across, up
    return believed + (slots if beliefs == BY_SLOT else beliefs)


@leaf
def _along(known: Array, wanted: Array, knot: int, at: Scalar) -> Scalar:
    """Read a segment's line. By proportion, since its slope might overflow or underflow."""
    share = (at - known[knot]) / (known[knot + 1] - known[knot])
    return wanted[knot] + share * (wanted[knot + 1] - wanted[knot])


@leaf
def _copy_value(edges: Edges, curve: int, value: Scalar) -> int:
    if value < 0:
        return 0
    knot = edges.first_knot[curve]
    far = value if value > 0 else value + 1
    edges.knot_price[knot], edges.knot_utility[knot] = value * 0, value
    edges.knot_price[knot + 1], edges.knot_utility[knot + 1] = far, value - far
    return 2


@leaf
def _copy_points(edges: Edges, curve: int, numbers: Array, read: int, size: int) -> int:
    first = edges.first_knot[curve]
    for point in range(size):
        edges.knot_price[first + point] = numbers[read + 2 * point]
        edges.knot_utility[first + point] = numbers[read + 2 * point + 1]
    if size and edges.knot_price[first] > 0:
        zero = edges.knot_price[first] * 0
        edges.knot_utility[first] = _along(edges.knot_price, edges.knot_utility, first, zero)
        edges.knot_price[first] = zero
    return size


@leaf
def _finish_curve(edges: Edges, curve: int, size: int, cap_micros: Scalar) -> Scalar:
    """End the curve at zero utility or with its cap's drop, and return its break-even price."""
    prices, utilities = edges.knot_price, edges.knot_utility
    first = knot = edges.first_knot[curve]
    while knot < first + size - 2 and utilities[knot + 1] > 0:
        knot += 1
    if utilities[first] <= 0:
        break_even = utilities[first] * 0 - (1 if utilities[first] < 0 else 0)
    elif utilities[knot + 1] == 0:
        break_even = prices[knot + 1]
    else:
        break_even = _along(utilities, prices, knot, utilities[knot] * 0)
    end = knot + 2

    cap, past_cap = cap_micros / 1_000_000, (cap_micros + 1) / 1_000_000
    if cap_micros >= 0 and break_even > past_cap:
        while prices[knot] > cap:
            knot -= 1
        if prices[knot] < cap:
            utilities[knot + 1] = _along(prices, utilities, knot, cap)
            prices[knot + 1] = cap
            knot += 1
        prices[knot + 1], utilities[knot + 1] = past_cap, cap * 0
        break_even, end = past_cap, knot + 2
    edges.first_knot[curve + 1] = end
    return break_even
