"""Chart geometry. Templates draw it, so that all text goes through their escaping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

Point = tuple[float, float]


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
        return round(self.start + (self.end - self.start) * max(value, 0) / self.top, 1)

    def ticks(self) -> list[tuple[float, str]]:
        values = (self.step * n for n in range(round(self.top / self.step) + 1))
        return [(self.at(value), _short(value)) for value in values]


def _short(value: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1000 * size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"


class Line(NamedTuple):
    points: Sequence[Point]
    name: str = ""  # in the legend, if it has one
    note: str = ""
    style: str = "c0"  # the stylesheet's colours c0 to c9, dashes d0 to d5, and `heavy`


class Marker(NamedTuple):
    """An upright line with a label. A chart has room for two."""

    x: float
    text: str
    strong: bool = True


class Plot(NamedTuple):
    x: Axis
    y: Axis
    x_ticks: list[tuple[float, str]]
    titles: tuple[str, str]
    lines: Sequence[Line]
    markers: list[Marker]
    dot: Point | None

    def path(self, line: Line) -> str:
        return " ".join(f"{self.x.at(x)},{self.y.at(y)}" for x, y in line.points)


def plot(
    lines: Sequence[Line],
    titles: tuple[str, str],
    markers: Sequence[Marker] = (),
    dot: Point | None = None,
    x_labels: Sequence[str] = (),
) -> Plot:
    """With `x_labels`, x runs from 0 to 1, and they are spread evenly along it."""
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
    """A negative value, from credits alone, gets no bar."""
    axis = Axis.up_to(max(top, *values), 118, 10)
    pitch = 266 / len(values)
    width = min(28, 0.74 * pitch)
    bars = []
    for place, (label, value) in enumerate(zip(labels, values, strict=True)):
        y = axis.at(value)
        x = round(46 + pitch * (place + 0.5) - width / 2, 1)
        bars.append(Bar(label, x, y, round(axis.start - y, 1), value))
    return BarChart(axis, round(width, 1), bars)
