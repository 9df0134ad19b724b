"""From a slot's price back to what its winner pays, in whole micros of its own unit."""

from typing import Any

import numpy as np

from engine.ads.kernel.table import (
    ABSENT,
    CAP,
    FLOOR_CPM,
    MICROS,
    QUALITY,
    RATES,
    RATES_AT,
    BidTable,
    least_micros,
    of_bid,
    of_slot,
    rate_on,
    revenue_scale,
)
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step
from engine.kernel.lowest import TOLERANCE


@step
def charges(prices: Array, bids: Array, limits: Array, holds_caps: bool, *arrays: Any) -> Array:
    """A row for each slot: revenue, charge, click rate (negative for none), and a least charge.

    The last is negative unless the charge may be past the bid's break-even price in `limits`,
    which floats cannot tell from a whole micro. With `holds_caps`, revenue stops at the cap too.
    """
    table = BidTable(*arrays)
    result = np.full((len(prices), 4), -1.0)
    for slot in range(len(prices)):
        bid, floor_cpm = bids[slot], of_slot(table, FLOOR_CPM, slot)
        scale = 0.0 if bid == NONE else revenue_scale(table, bid, slot)
        if bid != NONE and table.bids[bid, RATES] != ABSENT:
            rates, at = table.bids[bid, RATES], table.bids[bid, RATES_AT]
            result[slot, 2] = rate_on(table, rates, at, slot)
        if not scale > 0:
            result[slot, 0] = floor_cpm
            continue
        quality, cap = of_bid(table, bid, QUALITY), of_bid(table, bid, CAP)
        least = least_micros(table, bid, slot)
        revenue = max(prices[slot] / quality, floor_cpm, least / MICROS * scale)
        micros = max(_nearest_micros(revenue / scale), least)
        if cap >= 0:
            micros = min(micros, cap)
            if holds_caps:
                revenue = min(revenue, max(cap / MICROS * scale, floor_cpm))
        result[slot, 0], result[slot, 1] = revenue, micros
        if micros >= limits[bid, slot] / (scale * quality) * MICROS * (1 - TOLERANCE):
            result[slot, 3] = least
    return result


@leaf
def _nearest_micros(price: float) -> float:
    """Round halves up. A half that floats left a hair short is still a half."""
    micros = price * MICROS
    whole: float = np.floor(micros)
    return whole + (micros - whole + min(micros * 1e-13, 1e-3) >= 0.5)
