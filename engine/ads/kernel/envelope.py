"""A buyer with several ads: on each slot, its curve is the upper envelope of theirs."""

from typing import NamedTuple

import numpy as np

from engine.ads.kernel.reduction import LAST_BIT, along
from engine.kernel.edges import NONE, Array, Edges, utility_at
from engine.kernel.jit import leaf, step
from engine.rational import Scalar

_EQUALLY_GOOD = 10**12  # two ads' utilities within one part in this many of their greatest


class CurveSet(NamedTuple):
    """Falling curves. Curve c has the knots from `first[c]` up to `first[c + 1]`."""

    first: Array
    price: Array
    utility: Array


class _Span(NamedTuple):
    """The rows of one buyer's bids."""

    first: int
    end: int


@step
def by_buyer(bids: Edges, first_bid: Array, last_bit: Scalar) -> Edges:
    """A row for each buyer, whose bids' rows start at `first_bid`. It keeps the bids' curves."""
    buyers, slots, kind = len(first_bid) - 1, len(bids.floors), bids.floors.dtype
    curve = np.empty((buyers, slots), np.int32)
    by_edge = np.empty((3, buyers, slots), kind)
    count = bids.curve.max() + 1
    first_knot = _with_room(bids.first_knot, count + 1, count + buyers * slots + 1)
    flat = _with_room(bids.flat, count, count + buyers * slots)
    prices = _with_room(bids.knot_price, first_knot[count], 2 * first_knot[count])
    utilities = _with_room(bids.knot_utility, first_knot[count], 2 * first_knot[count])
    for buyer in range(buyers):
        span = _Span(first_bid[buyer], first_bid[buyer + 1])
        for slot in range(slots):
            lead, buying = _lead(bids, span, slot)
            across, up = bids.price_scale[lead, slot], bids.utility_scale[lead, slot]
            by_edge[0, buyer, slot], by_edge[1, buyer, slot] = across, up
            if buying < 2:
                curve[buyer, slot] = bids.curve[lead, slot]
                by_edge[2, buyer, slot] = bids.break_even[lead, slot]
                continue
            if not (slot and _like_last_slot(bids, span, lead, slot, last_bit)):
                top = merge_all(_in_units_of(bids, span, lead, slot), last_bit)
                start, size = first_knot[count], top.first[1]
                if start + size > len(prices):
                    prices = _with_room(prices, start, 2 * (start + size))
                    utilities = _with_room(utilities, start, 2 * (start + size))
                for knot in range(size):
                    prices[start + knot] = top.price[knot]
                    utilities[start + knot] = top.utility[knot]
                flat[count] = _flat(bids, span, slot) / up
                count += 1
                first_knot[count] = start + size
            curve[buyer, slot] = count - 1
            by_edge[2, buyer, slot] = prices[first_knot[count] - 1] * across
    return Edges(
        curve, by_edge[0], by_edge[1], by_edge[2], first_knot, prices, utilities, flat, bids.floors
    )


@step
def by_buyer_in_floats(first_bid: Array, *bids: Array) -> tuple[Array, ...]:
    return by_buyer(Edges(*bids), first_bid, LAST_BIT)[:]


@step
def best_bids(bids: Edges, first_bid: Array, prices: Array, owner: Array) -> Array:
    """By slot, the bid that its owner likes best at its price. The first of equals wins."""
    best = np.full(len(owner), NONE)
    for slot in range(len(owner)):
        if owner[slot] == NONE:
            continue
        span, price = _Span(first_bid[owner[slot]], first_bid[owner[slot] + 1]), prices[slot]
        best[slot], most, found = span.first, price * 0, False
        for bid in range(span.first, span.end):
            limit = bids.break_even[bid, slot]
            if limit < 0 or limit + limit / _EQUALLY_GOOD < price:
                continue
            utility = utility_at(bids, bid, slot, price) if price < limit else price * 0
            if not found or utility > most + utility_at(bids, bid, slot, price * 0) / _EQUALLY_GOOD:
                best[slot], most, found = bid, utility, True
    return best


@step
def best_bids_in_floats(first_bid: Array, prices: Array, owner: Array, *bids: Array) -> Array:
    return best_bids(Edges(*bids), first_bid, prices, owner)


@step
def _with_room(items: Array, used: int, size: int) -> Array:
    larger = np.empty(size, items.dtype)
    for place in range(used):
        larger[place] = items[place]
    return larger


@leaf
def _lead(bids: Edges, span: _Span, slot: int) -> tuple[int, int]:
    """The bid in whose units the buyer's edge is, and how many bids would pay anything."""
    lead, buying = span.first, 0
    for bid in range(span.first, span.end):
        if not buying and bids.break_even[bid, slot] > bids.break_even[lead, slot]:
            lead = bid
        buying += int(bids.break_even[bid, slot] > 0)
    return lead, buying


@leaf
def _like_last_slot(bids: Edges, span: _Span, lead: int, slot: int, last_bit: Scalar) -> bool:
    """Whether the bids have the same curves, all scaled alike, as by a position factor."""
    if bids.curve[lead, slot - 1] == NONE:
        return False
    across = bids.price_scale[lead, slot] / bids.price_scale[lead, slot - 1]
    up = bids.utility_scale[lead, slot] / bids.utility_scale[lead, slot - 1]
    for bid in range(span.first, span.end):
        if bids.curve[bid, slot] != bids.curve[bid, slot - 1]:
            return False
        if bids.break_even[bid, slot] > 0 and not (
            _is_near(
                bids.price_scale[bid, slot - 1] * across, bids.price_scale[bid, slot], last_bit
            )
            and _is_near(
                bids.utility_scale[bid, slot - 1] * up, bids.utility_scale[bid, slot], last_bit
            )
        ):
            return False
    return True


@leaf
def _is_near(one: Scalar, other: Scalar, last_bit: Scalar) -> bool:
    return bool(abs(one - other) <= 4 * last_bit * other)


@leaf
def _flat(bids: Edges, span: _Span, slot: int) -> Scalar:
    most = bids.floors[slot] * 0
    for bid in range(span.first, span.end):
        if bids.break_even[bid, slot] > 0:
            most = max(most, bids.flat[bids.curve[bid, slot]] * bids.utility_scale[bid, slot])
    return most


@step
def _in_units_of(bids: Edges, span: _Span, lead: int, slot: int) -> CurveSet:
    """The curves of the bids that would pay anything, each ending at its break-even price."""
    count = knots = 0
    for bid in range(span.first, span.end):
        if bids.break_even[bid, slot] > 0:
            curve = bids.curve[bid, slot]
            count, knots = count + 1, knots + bids.first_knot[curve + 1] - bids.first_knot[curve]
    kind = bids.floors.dtype
    curves = CurveSet(np.zeros(count + 1, np.int64), np.empty(knots, kind), np.empty(knots, kind))
    count = end = 0
    for bid in range(span.first, span.end):
        if bids.break_even[bid, slot] > 0:
            across = bids.price_scale[bid, slot] / bids.price_scale[lead, slot]
            up = bids.utility_scale[bid, slot] / bids.utility_scale[lead, slot]
            curve = bids.curve[bid, slot]
            for knot in range(bids.first_knot[curve], bids.first_knot[curve + 1]):
                curves.price[end] = bids.knot_price[knot] * across
                curves.utility[end] = bids.knot_utility[knot] * up
                end += 1
            if curves.utility[end - 1] != 0:
                curves.price[end - 1] = bids.break_even[bid, slot] / bids.price_scale[lead, slot]
                curves.utility[end - 1] *= 0
            count += 1
            curves.first[count] = end
    return curves


@step
def merge_all(curves: CurveSet, last_bit: Scalar) -> CurveSet:
    """The upper envelope of the curves, merged in pairs so that n of them take n log n."""
    while len(curves.first) > 2:
        count, kind = len(curves.first) - 1, curves.price.dtype
        room = 2 * curves.first[count]  # a crossing between any two knots
        merged = CurveSet(
            np.zeros((count + 1) // 2 + 1, np.int64), np.empty(room, kind), np.empty(room, kind)
        )
        for pair in range(len(merged.first) - 1):
            _merge(curves, 2 * pair, min(2 * pair + 1, count - 1), merged, pair, last_bit)
        curves = merged
    return curves


@leaf
def _merge(
    curves: CurveSet, one: int, other: int, out: CurveSet, into: int, last_bit: Scalar
) -> None:
    """Walk both curves from knot to knot, keeping the upper one's knots and each crossing."""
    a, last_a = curves.first[one], curves.first[one + 1] - 1
    b, last_b = curves.first[other], curves.first[other + 1] - 1
    price, high_a, high_b = curves.price[a], curves.utility[a], curves.utility[b]
    end = out.first[into]
    out.price[end], out.utility[end] = price, max(high_a, high_b)
    while a < last_a or b < last_b:
        knot_a = a < last_a and (b == last_b or curves.price[a + 1] <= curves.price[b + 1])
        # One of them moves on, even past a NaN, which the check then rejects.
        knot_b = b < last_b and (not knot_a or curves.price[b + 1] <= curves.price[a + 1])
        onward = curves.price[a + 1] if knot_a else curves.price[b + 1]
        low_a = _height(curves, a, last_a, onward, knot_a)
        low_b = _height(curves, b, last_b, onward, knot_b)
        before, after = high_a - high_b, low_a - low_b
        if (before > 0 and after < 0) or (before < 0 and after > 0):
            share = before / (before - after)
            # The flatter curve tells the utility best.
            high, low = (high_a, low_a) if high_a - low_a < high_b - low_b else (high_b, low_b)
            crossing = price + share * (onward - price)
            end = _append(out, end, crossing, high + share * (low - high), last_bit)
        if after == 0 or (knot_a if after > 0 else knot_b):
            end = _append(out, end, onward, max(low_a, low_b), last_bit)
        a, b = a + int(knot_a), b + int(knot_b)
        price, high_a, high_b = onward, low_a, low_b
    out.first[into + 1] = end + 1


@leaf
def _height(curves: CurveSet, knot: int, last: int, price: Scalar, is_knot: bool) -> Scalar:
    if knot == last:
        return price * 0
    return curves.utility[knot + 1] if is_knot else along(curves.price, curves.utility, knot, price)


@leaf
def _append(out: CurveSet, end: int, price: Scalar, utility: Scalar, last_bit: Scalar) -> int:
    """Add a knot after `end`. Where rounding has left a segment level or upright, tilt it."""
    last_price, last_utility = out.price[end], out.utility[end]
    if price <= last_price and utility >= last_utility:
        return end
    if last_utility <= 0:  # by rounding, just short of where the curve does end
        out.price[end] = price
        return end
    out.price[end + 1] = max(price, last_price + last_price * last_bit)
    out.utility[end + 1] = min(utility, last_utility - last_utility * last_bit)
    return end + 1
