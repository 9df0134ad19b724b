"""The rules for one curve and one click rate, which hold for a bid and a stored ad alike."""

from app.core.text import quote
from clearslot.wire.fields import Curve
from clearslot.wire.problems import Fault

SMALLEST_RATE = 1e-12
TINY_RATE = f"A rate other than 0 must be at least {SMALLEST_RATE:g}. Use 0 for none."

SMALLEST_FALL = 1e-305  # below this, floats lose digits


def rate_fault(pointer: str, rate: float) -> Fault | None:
    return Fault(pointer, TINY_RATE) if 0 < rate < SMALLEST_RATE else None


def points_fault(pointer: str, points: int, limit: int) -> Fault | None:
    if points > limit:
        return Fault(pointer, f"The curve has {points:,} points. The limit is {limit:,}.")
    return None


def curve_fault(pointer: str, curve: Curve, max_price: float | None) -> Fault | None:
    """The first thing wrong with a curve. Sorts its points by price on the way."""
    if len(curve) < 2:
        return Fault(pointer, "A curve needs at least two [price, utility] points.")
    curve.sort()
    price, utility = curve[0]
    for next_price, next_utility in curve[1:]:
        if next_price == price:
            return Fault(pointer, f"Two points have the price {quote(price)}. Keep one of them.")
        if utility - next_utility < SMALLEST_FALL:
            return Fault(
                pointer,
                f"Utility must fall as price rises, but is {quote(utility)} at price "
                f"{quote(price)} and {quote(next_utility)} at price {quote(next_price)}.",
            )
        price, utility = next_price, next_utility
    if utility > 0 and (max_price is None or price < max_price):
        return Fault(
            pointer,
            f"The curve ends at price {quote(price)} with utility still above zero. Add a point "
            "at zero utility, or set max_price to that price or less.",
        )
    return None
