"""The upper envelope of falling curves, merged in pairs so that n of them take n log n."""

from typing import NamedTuple

import numpy as np

from engine.ads.kernel.shaping import along
from engine.kernel.edges import Array
from engine.kernel.jit import leaf, step
from engine.rational import Scalar


class Curves(NamedTuple):
    """Curve c has the knots from `first[c]` up to `first[c + 1]`, from price 0 to zero utility."""

    first: Array
    price: Array
    utility: Array


@step
def merge_all(curves: Curves, last_bit: Scalar) -> Curves:
    while len(curves.first) > 2:
        count, kind = len(curves.first) - 1, curves.price.dtype
        room = 2 * curves.first[count]  # a crossing between any two knots
        merged = Curves(
            np.zeros((count + 1) // 2 + 1, np.int64), np.empty(room, kind), np.empty(room, kind)
        )
        for pair in range(len(merged.first) - 1):
            _merge(curves, 2 * pair, min(2 * pair + 1, count - 1), merged, pair, last_bit)
        curves = merged
    return curves


@leaf
def _merge(curves: Curves, one: int, other: int, out: Curves, into: int, last_bit: Scalar) -> None:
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
def _height(curves: Curves, knot: int, last: int, price: Scalar, is_knot: bool) -> Scalar:
    if knot == last:
        return price * 0
    return curves.utility[knot + 1] if is_knot else along(curves.price, curves.utility, knot, price)


@leaf
def _append(out: Curves, end: int, price: Scalar, utility: Scalar, last_bit: Scalar) -> int:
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
