"""Says in words what is wrong with a curve or a click rate, for a bid and a stored ad alike.

The rules themselves are in engine/ads/kernel/packed.py, so that they can run compiled.
"""

from app.core.text import quote
from clearslot.wire.fields import Curve
from clearslot.wire.problems import Fault
from engine.ads import SMALLEST_RATE, Rule, check_curve, is_tiny

TINY_RATE = f"A rate other than 0 must be at least {SMALLEST_RATE:g}. Use 0 for none."


def rate_fault(pointer: str, rate: float) -> Fault | None:
    return Fault(pointer, TINY_RATE) if is_tiny(rate) else None


def points_fault(pointer: str, points: int, limit: int) -> Fault | None:
    if points > limit:
        return Fault(pointer, f"The curve has {points:,} points. The limit is {limit:,}.")
    return None


def curve_fault(pointer: str, curve: Curve, max_price: float | None) -> Fault | None:
    """Sorts a curve's points by price, and returns the first thing wrong with it."""
    curve.sort()
    rule, point = check_curve(curve, max_price)
    return None if rule is Rule.VALID else Fault(pointer, describe_curve_rule(rule, curve, point))


def describe_curve_rule(rule: Rule, curve: Curve, point: int) -> str:
    """The message for a rule that a sorted curve breaks at one of its points."""
    if rule is Rule.FEW_POINTS:
        return "A curve needs at least two [price, utility] points."
    price, utility = map(quote, curve[point])
    if rule is Rule.PRICE_ORDER:
        return f"Two points have the price {price}. Keep one of them."
    if rule is Rule.UTILITY_ORDER:
        next_price, next_utility = map(quote, curve[point + 1])
        return (
            f"Utility must fall as price rises, but is {utility} at price {price} "
            f"and {next_utility} at price {next_price}."
        )
    return (
        f"The curve ends at price {price} with utility still above zero. Add a point "
        "at zero utility, or set max_price to that price or less."
    )
