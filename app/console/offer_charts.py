"""The picture of a value or a curve, in the bid's own unit, beside the box where it is typed."""

from itertools import pairwise
from typing import Any

from app.campaigns.bid_rules import curve_fault
from app.console import notation
from app.console.charts import Line, Marker, Plot, Point, plot
from app.console.figures import short
from app.core.errors import InvalidError
from app.core.money import UNITS
from clearslot.wire.fields import LARGEST_AMOUNT

_MOST_LINES = 5
_LARGEST_GAIN = 1e30


def offer_chart(offer_text: str, cap_text: str, pricing: str) -> Plot | None:
    """None while what is typed cannot be drawn."""
    try:
        offer, cap = notation.read(offer_text), notation.read_number(cap_text)
    except InvalidError:
        return None
    by_slot = offer if isinstance(offer, dict) else {"": offer}
    curves = {slot: _drawn(item, cap) for slot, item in list(by_slot.items())[:_MOST_LINES]}
    if not curves or not all(curves.values()) or not 0 <= (cap or 0) <= LARGEST_AMOUNT:
        return None
    lines = [
        Line(curve, slot, style=f"c{n} d{n}") for n, (slot, curve) in enumerate(curves.items())
    ]
    binds = cap is not None and any(curve[-1][0] >= cap for curve in curves.values())
    markers = [Marker(cap, f"Cap {short(cap)}", strong=False)] if cap is not None and binds else []
    return plot(lines, (f"Price {UNITS.get(pricing, '')}", "Gain"), markers)


def _drawn(item: Any, cap: float | None) -> list[Point]:
    """From price 0 to where the gain or the cap ends it. Empty if it is no valid offer."""
    if item is None or item == 0:
        return []
    curve = [(x, y) for x, y in item] if isinstance(item, list) else [(0, item), (item, 0)]
    sane = all(0 <= x <= LARGEST_AMOUNT and abs(y) < _LARGEST_GAIN for x, y in curve)
    if not sane or curve_fault("", curve, cap):
        return []
    points = [(0.0, _gain_at(0, curve[0], curve[1]))]
    if not 0 < points[0][1] < _LARGEST_GAIN:
        return []
    for left, right in pairwise(curve):
        zero = left[0] + (right[0] - left[0]) * left[1] / (left[1] - right[1])
        end = min(zero, LARGEST_AMOUNT if cap is None else cap)
        if end <= right[0]:
            return [*points, (end, _gain_at(end, left, right)), (end, 0)]
        points.append(right)
    return points


def _gain_at(price: float, left: Point, right: Point) -> float:
    return left[1] + (right[1] - left[1]) * (price - left[0]) / (right[0] - left[0])
