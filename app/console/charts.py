"""Chart geometry. Templates draw it, so that all text goes through their escaping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from app.audit.analysis import Analysis
from engine.ads import curve_points, highest_bids

_CURVES = 5


@dataclass(frozen=True)
class Axis:
    """From 0 to a round number, laid between two coordinates."""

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
        return round(self.start + (self.end - self.start) * value / self.top, 1)

    def ticks(self) -> list[tuple[float, str]]:
        values = (self.step * n for n in range(round(self.top / self.step) + 1))
        return [(self.at(value), _short(value)) for value in values]


def _short(value: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1000 * size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"


class Line(NamedTuple):
    advertiser: str
    role: str
    points: str


class SlotChart(NamedTuple):
    prices: Axis
    utilities: Axis
    lines: list[Line]
    floor: float
    price: float
    winner_utility: float | None


def slot_chart(analysis: Analysis, slot: int) -> SlotChart:
    """Curves in the reduced market: the winner's, its rival's, and the next highest bids'."""
    clearing, sale = analysis.clearing, analysis.sales[slot]
    winner, price, setter = sale.bid, sale.score, analysis.reasons.chain(slot)[0][1]
    leading = dict.fromkeys((winner, setter, *highest_bids(clearing, slot, _CURVES)))
    bids = [bid for bid in leading if bid is not None][:_CURVES]
    curves = [curve_points(clearing, bid, slot) for bid in bids]
    prices = Axis.up_to(max([price, *(curve[-1][0] for curve in curves)]), 46, 388, ticks=5)
    utilities = Axis.up_to(max((curve[0][1] for curve in curves), default=0), 204, 34)

    def role(bid: int) -> str:
        held = analysis.reasons.slot_of(bid) if analysis.fates[bid] == "won" else None
        roles = (
            [] if held is None else ["wins" if held == slot else f"has {analysis.slots[held].id}"]
        )
        return ", ".join([*roles, "sets the price"] if bid == setter else roles)

    def path(curve: Sequence[tuple[float, float]]) -> str:
        return " ".join(f"{prices.at(x)},{utilities.at(y)}" for x, y in curve)

    lines = [
        Line(analysis.roster.entrants[bid].name, role(bid), path(curve))
        for bid, curve in zip(bids, curves, strict=True)
    ]
    gain = None if winner is None else sale.utility
    return SlotChart(
        prices, utilities, lines, analysis.roster.request.slots[slot].floor, price, gain
    )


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
    """A negative value, from credits alone, gets no bar."""
    axis = Axis.up_to(max(top, *values), 118, 10)
    pitch = 266 / len(values)
    width = min(28, 0.74 * pitch)
    bars = []
    for place, (label, value) in enumerate(zip(labels, values, strict=True)):
        y = axis.at(max(value, 0))
        x = round(46 + pitch * (place + 0.5) - width / 2, 1)
        bars.append(Bar(label, x, y, round(axis.start - y, 1), value))
    return BarChart(axis, round(width, 1), bars)
