"""Lay the library's curves out as the kernel's arrays, in floats or in rationals."""

from collections.abc import Sequence

import numpy as np

from engine.kernel.edges import NONE, Array, Edges
from engine.paper.curves import Polyline
from engine.rational import ONE, Scalar


def polyline_edges(
    grid: Sequence[Sequence[Polyline | None]], floors: list[Scalar], dtype: type
) -> Edges:
    shape = (len(grid), len(floors))
    curves = [curve for row in grid for curve in row]
    points = [curve.useful_points() if curve else [] for curve in curves]
    return _unscaled_edges(
        present=np.array([curve is not None for curve in curves], bool).reshape(shape),
        break_even=np.array([c.break_even if c else -ONE for c in curves], dtype).reshape(shape),
        first_knot=np.cumsum([0, *map(len, points)], dtype=np.int64),
        knots=np.array([point for curve in points for point in curve], dtype).reshape(-1, 2),
        floors=np.array(floors, dtype),
    )


def value_edges(values: Array, present: Array, floors: Array) -> Edges:
    far = np.where(values > 0, values, values * 0 + 1)
    knots = np.stack([values * 0, values, far, values - far], axis=-1).reshape(-1, 2)
    return _unscaled_edges(present, values, 2 * np.arange(values.size + 1), knots, floors)


def _unscaled_edges(
    present: Array, break_even: Array, first_knot: Array, knots: Array, floors: Array
) -> Edges:
    """Edges that each have a curve of their own, numbered row by row."""
    ones = np.full(present.shape, ONE, floors.dtype)
    numbers = np.arange(present.size, dtype=np.int32).reshape(present.shape)
    return Edges(
        curve=np.where(present, numbers, np.int32(NONE)),
        price_scale=ones,
        utility_scale=ones,
        break_even=np.where(break_even < 0, -ones, break_even),
        first_knot=first_knot,
        knot_price=knots[:, 0].copy(),
        knot_utility=knots[:, 1].copy(),
        flat=ones.ravel() * 0,
        floors=floors,
    )
