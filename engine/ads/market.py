"""From bids to the reduced market: flatten them to two arrays, for the reduction to read."""

import struct
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from engine.ads.bids import Bid, Points, Slot, cap_micros
from engine.ads.reduction import ABSENT, BY_SLOT, SHARED, VALUE_BY_SLOT, VALUE_SHARED, reduce
from engine.kernel.edges import Array, Edges
from engine.kernel.jit import compiled
from engine.rational import rational
from engine.solver import LinearMarket

# Floats are trusted only where they are sure of a price to a quarter of a micro.
_RESOLUTION = 0.25e-6
# Extending a curve back by more than this many first segments would magnify its rounding.
_SAFE_EXTENSION = 4

_reduce = compiled(reduce)


def reduced_market(slots: Sequence[Slot], bids: Sequence[Bid]) -> LinearMarket:
    def exact_rows(rows: Array) -> Edges:
        return exact_edges(slots, [bids[row] for row in rows.tolist()])

    layout, numbers, curves, knots = _flatten(slots, bids, exact=False)
    # struct packs a list of numbers several times faster than NumPy reads one.
    edges = _reduce(
        np.frombuffer(struct.pack(f"{len(layout)}q", *layout), np.int64),
        np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers)),
        len(bids),
        len(slots),
        curves,
        knots,
    )
    return LinearMarket(edges, exact_rows, _RESOLUTION)


def exact_edges(slots: Sequence[Slot], bids: Sequence[Bid]) -> Edges:
    layout, numbers, curves, knots = _flatten(slots, bids, exact=True)
    exact = rationals(numbers)
    return reduce(np.array(layout, np.int64), exact, len(bids), len(slots), curves, knots)


def rationals(numbers: Sequence[float]) -> Array:
    return np.fromiter(map(rational, numbers), object, len(numbers))


def _flatten(
    slots: Sequence[Slot], bids: Sequence[Bid], *, exact: bool
) -> tuple[list[int], list[Any], int, int]:
    """The layout and numbers that `reduce` documents, and bounds on the curves and knots."""
    layout: list[int] = []
    numbers: list[Any] = [slot.floor for slot in slots] + [slot.factor for slot in slots]
    curves = points = 0
    for bid in bids:
        capped = 0
        if bid.max_price is not None:
            capped = 1
            numbers.append(cap_micros(bid.max_price))
        rates = beliefs = ABSENT
        if bid.pricing == "cpc":
            rates = _append(numbers, bid.ctr, 0.0)
            beliefs = _append(numbers, bid.believed_ctr, 0.0)
        if bid.value is not None:
            shared = _append(numbers, bid.value, -1.0) == SHARED
            layout += (capped, rates, beliefs, VALUE_SHARED if shared else VALUE_BY_SLOT)
            curves += 1 if shared else len(slots)
            continue
        layout += (capped, rates, beliefs, BY_SLOT if bid.slot_utilities else SHARED)
        for curve in bid.slot_utilities or (bid.utility,):
            if curve and curve[0][0] and not exact:
                curve = _anchored(curve)
            size = len(curve) if curve else 0
            layout.append(size)
            numbers += chain.from_iterable(curve or ())
            curves += 1
            points += size
    return layout, numbers, curves, points + 3 * curves


def _append(numbers: list[Any], field: Any, missing: float) -> int:
    if field is None:
        return ABSENT
    if type(field) is not list:
        numbers.append(field)
        return SHARED
    numbers += field if all(field) else [missing if item is None else item for item in field]
    return BY_SLOT


def _anchored(curve: Points) -> Points:
    """Add the curve's point at price 0, worked out exactly, where floats would get it wrong."""
    (price, utility), (next_price, next_utility) = curve[0], curve[1]
    if utility > 0 and price <= _SAFE_EXTENSION * (next_price - price):
        return curve
    slope = (rational(utility) - rational(next_utility)) / (rational(next_price) - rational(price))
    return [(0.0, float(rational(utility) + slope * rational(price))), *curve]
