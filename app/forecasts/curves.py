"""Reads and rescales the values of a bid, in its own unit and before any pace or cap."""

import math
from bisect import bisect_left
from itertools import pairwise

from msgspec.structs import replace

from clearslot.wire.auctions import Bid
from clearslot.wire.fields import Curve

_ROUND_STEPS = 1, 2, 2.5, 5, 10
_MICRO = 1e-6


def curve_on(bid: Bid, slot: int) -> Curve | None:
    """Return a bid's utility curve on a slot, or None if it has none. A value becomes a line."""
    if bid.value is None:
        return bid.slot_utilities[slot] if bid.slot_utilities else bid.utility
    value = bid.value[slot] if isinstance(bid.value, list) else bid.value
    return None if value is None else [(value, 0.0), (value + 1, -1.0)]


def utility_at(curve: Curve, price: float) -> float:
    """Interpolate a curve's utility at a price, extending its first and last segments."""
    end = bisect_left(curve, (price,), 1, len(curve) - 1)
    (left, high), (right, low) = curve[end - 1], curve[end]
    return high + (low - high) * (price - left) / (right - left)


def break_even_price(curve: Curve | None) -> float:
    """Find the price at which utility reaches zero, or the last price if the curve stops short."""
    for (left, high), (right, low) in pairwise(curve or ()):
        if low <= 0:
            return max(right + low * (right - left) / (high - low), 0.0) if high else left
    return curve[-1][0] if curve else 0.0


def highest_value(bid: Bid, slots: int) -> float:
    """Sum a bid up in one number: the most that any slot is worth to it."""
    return max((break_even_price(curve_on(bid, slot)) for slot in range(slots)), default=0.0)


def with_value(bid: Bid, old: float, new: float) -> Bid:
    """Scale a bid's values or curves, so that its highest value goes from `old` to `new`."""
    if isinstance(bid.value, float | int):
        return replace(bid, value=new)
    if not old:  # there is no shape to keep
        by_slot = bid.value or bid.slot_utilities
        value = [None if entry is None else new for entry in by_slot] if by_slot else new
        return replace(bid, value=value, utility=None, slot_utilities=None)

    def scaled(curve: Curve | None) -> Curve | None:
        return curve and [(price / old * new, utility / old * new) for price, utility in curve]

    return replace(
        bid,
        value=bid.value and [value and value / old * new for value in bid.value],
        utility=scaled(bid.utility),
        slot_utilities=bid.slot_utilities and list(map(scaled, bid.slot_utilities)),
    )


def evenly_spaced_amounts(top: float, most: int) -> list[float]:
    """List round amounts, evenly spaced from 0 to at least `top`, in no more than `most` steps."""
    least = max(top / most, _MICRO)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * size for size in _ROUND_STEPS if power * size >= least * (1 - 1e-9))
    return [round(step * count, 6) for count in range(math.ceil(top / step - 1e-9) + 1)]
