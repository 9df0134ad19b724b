"""Lays out charts. Templates draw them, so that all text goes through their escaping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from app.campaigns.bid_rules import curve_fault
from app.console import forms
from app.console.formats import short
from app.core.errors import InvalidError
from app.core.money import UNITS
from app.forecasts.curves import utility_at
from clearslot.wire.fields import LARGEST_AMOUNT

Point = tuple[float, float]

_MAX_LINES = 5
_LARGEST_GAIN = 1e30


@dataclass(frozen=True)
class Axis:
    """A scale from 0 to the round number `top`, drawn between two SVG coordinates."""

    start: float
    end: float
    step: float
    top: float

    @classmethod
    def up_to(cls, most: float, start: float, end: float, ticks: int = 4) -> "Axis":
        most = most if most > 1e-12 else 1
        power = 10 ** math.floor(math.log10(most / ticks))
        step = next(n * power for n in (1, 2, 2.5, 5, 10, 20) if n * power * ticks >= most)
        return cls(start, end, step, step * math.ceil(most / step - 1e-9))

    def at(self, value: float) -> float:
        """Convert a value to its SVG coordinate."""
        return round(self.start + (self.end - self.start) * max(value, 0) / self.top, 1)

    def ticks(self) -> list[tuple[float, str]]:
        values = (self.step * n for n in range(round(self.top / self.step) + 1))
        return [(self.at(value), _tick_label(value)) for value in values]


def _tick_label(value: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1000 * size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"


class Series(NamedTuple):
    """One line on a plot."""

    points: Sequence[Point]
    name: str = ""  # in the legend, if it has one
    note: str = ""
    style: str = "c0"  # the stylesheet's colours c0 to c9, dashes d0 to d5, and `heavy`


class Marker(NamedTuple):
    """A labelled vertical line. A plot has room for two."""

    x: float
    text: str
    strong: bool = True


class Plot(NamedTuple):
    x: Axis
    y: Axis
    x_ticks: list[tuple[float, str]]
    titles: tuple[str, str]
    lines: Sequence[Series]
    markers: list[Marker]
    dot: Point | None

    def path(self, line: Series) -> str:
        return " ".join(f"{self.x.at(x)},{self.y.at(y)}" for x, y in line.points)


def plot(
    lines: Sequence[Series],
    titles: tuple[str, str],
    markers: Sequence[Marker] = (),
    dot: Point | None = None,
    x_labels: Sequence[str] = (),
) -> Plot:
    """Lay out a line chart. With `x_labels`, x runs from 0 to 1 and they are spread along it."""
    points = [point for line in lines for point in line.points]
    widest = max([0, *(x for x, _ in points), *(marker.x for marker in markers)])
    x = Axis(52, 384, 1 / (len(x_labels) - 1), 1) if x_labels else Axis.up_to(widest, 52, 384, 5)
    y = Axis.up_to(max((y for _, y in points), default=0), 204, 34)
    ticks = [(x.at(n * x.step), label) for n, label in enumerate(x_labels)] or x.ticks()
    return Plot(x, y, ticks, titles, lines, sorted(markers), dot)


class Bar(NamedTuple):
    label: str
    x: float
    y: float
    height: float
    value: float


class BarChart(NamedTuple):
    axis: Axis
    width: float
    bars: list[Bar]


def bar_chart(labels: Sequence[str], values: Sequence[float], top: float = 0) -> BarChart:
    """Lay out a bar chart. A negative value, which credits can cause, gets no bar."""
    axis = Axis.up_to(max(top, *values), 118, 10)
    pitch = 266 / len(values)
    width = min(28, 0.74 * pitch)
    bars = []
    for place, (label, value) in enumerate(zip(labels, values, strict=True)):
        y = axis.at(value)
        x = round(46 + pitch * (place + 0.5) - width / 2, 1)
        bars.append(Bar(label, x, y, round(axis.start - y, 1), value))
    return BarChart(axis, round(width, 1), bars)


def offer_chart(offer_text: str, cap_text: str, pricing: str) -> Plot | None:
    """Plot a form's value or curve as gain against price. None if the text is not a valid one."""
    try:
        offer, cap = forms.parse_value(offer_text), forms.parse_number(cap_text)
    except InvalidError:
        return None
    by_slot = offer if isinstance(offer, dict) else {"": offer}
    curves = {slot: _curve_points(item, cap) for slot, item in list(by_slot.items())[:_MAX_LINES]}
    if not curves or not all(curves.values()) or not 0 <= (cap or 0) <= LARGEST_AMOUNT:
        return None
    lines = [
        Series(curve, slot, style=f"c{n} d{n}") for n, (slot, curve) in enumerate(curves.items())
    ]
    binds = cap is not None and any(curve[-1][0] >= cap for curve in curves.values())
    markers = (
        [Marker(cap, f"Max price {short(cap)}", strong=False)] if cap is not None and binds else []
    )
    return plot(lines, (f"Price {UNITS.get(pricing, '')}", "Gain"), markers)


def _curve_points(item: Any, cap: float | None) -> list[Point]:
    """Trace a value or a curve from price 0 to zero gain or the cap. Empty if it is invalid."""
    if item is None or item == 0:
        return []
    curve = [(x, y) for x, y in item] if isinstance(item, list) else [(0, item), (item, 0)]
    sane = all(0 <= x <= LARGEST_AMOUNT and abs(y) < _LARGEST_GAIN for x, y in curve)
    if not sane or curve_fault("", curve, cap):
        return []
    points = [(0.0, utility_at(curve[:2], 0))]
    if not 0 < points[0][1] < _LARGEST_GAIN:
        return []
    for left, right in pairwise(curve):
        zero = left[0] + (right[0] - left[0]) * left[1] / (left[1] - right[1])
        end = min(zero, LARGEST_AMOUNT if cap is None else cap)
        if end <= right[0]:
            return [*points, (end, utility_at([left, right], end)), (end, 0)]
        points.append(right)
    return points
