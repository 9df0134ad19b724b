"""Says in words what is wrong with a slot, a curve or a click rate, whether it is sent or stored.

The rules for bids are in engine/ads/kernel/packed.py, so that they can run compiled. Each
function imports the engine late, since it takes half a second to load and most imports of a
spreadsheet need none of it.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from app.core.text import has_control, quote
from clearslot.wire.auctions import Slot
from clearslot.wire.fields import LONGEST_NAME, Curve
from clearslot.wire.problems import Fault

if TYPE_CHECKING:
    from engine.ads import Rule


def tiny_rate_fault(pointer: str) -> Fault:
    from engine.ads import SMALLEST_RATE

    return Fault(
        pointer, f"A rate other than 0 must be at least {SMALLEST_RATE:g}. Use 0 for none."
    )


def slot_faults(slots: list[Slot], if_none: str) -> Iterator[Fault]:
    """Yields the faults of a list of slots. `if_none` is the message for an empty list."""
    from engine.ads import SMALLEST_RATE

    if not slots:
        yield Fault("/slots", if_none)
    names = [str(slot.id) for slot in slots]
    yield from name_faults(names, "/slots/{}/id")
    yield from duplicate_faults(names, "/slots/{}", "/id")
    for index, slot in enumerate(slots):
        if slot.position_factor and slot.position_factor < SMALLEST_RATE:
            yield tiny_rate_fault(f"/slots/{index}/position_factor")


def name_faults(names: list[str], pointer: str) -> Iterator[Fault]:
    """Yields a fault for each name that is not allowed. `pointer` has `{}` for its index."""
    if "".join(names).isprintable() and max(map(len, names), default=0) <= LONGEST_NAME:
        return
    for index, name in enumerate(names):
        if has_control(name):
            detail = "This has a control character, such as a tab. Remove it."
            yield Fault(pointer.format(index), detail)
        elif len(name) > LONGEST_NAME:
            detail = f"This has {len(name):,} digits. The limit is {LONGEST_NAME}."
            yield Fault(pointer.format(index), detail)


def duplicate_faults(names: list[str], item: str, field: str = "") -> Iterator[Fault]:
    """Yields a fault for each repeated name. `item` is a pointer with `{}` for the index."""
    first_seen: dict[str, int] = {}
    for index, name in enumerate(names if len(set(names)) < len(names) else ()):
        if (first := first_seen.setdefault(name, index)) != index:
            detail = f"{quote(name)} is repeated from {item.format(first)}. Each may appear once."
            yield Fault(item.format(index) + field, detail)


def rate_fault(pointer: str, rate: float) -> Fault | None:
    from engine.ads import is_tiny

    return tiny_rate_fault(pointer) if is_tiny(rate) else None


def points_fault(pointer: str, points: int, limit: int) -> Fault | None:
    if points > limit:
        return Fault(pointer, f"The curve has {points:,} points. The limit is {limit:,}.")
    return None


def curve_fault(pointer: str, curve: Curve, max_price: float | None) -> Fault | None:
    """Sorts a curve's points by price, and returns the first thing wrong with it."""
    from engine.ads import Rule, check_curve

    curve.sort()
    rule, point = check_curve(curve, max_price)
    return None if rule is Rule.VALID else Fault(pointer, describe_curve_rule(rule, curve, point))


def describe_curve_rule(rule: "Rule", curve: Curve, point: int) -> str:
    """The message for a rule that a sorted curve breaks at one of its points."""
    from engine.ads import Rule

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
