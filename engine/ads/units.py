"""Scores as each bid sees them: in its own unit, and held to its own floor and cap."""

import numpy as np

from engine.ads.clearing import Clearing
from engine.ads.kernel.table import (
    CAP,
    FLOOR_CPC,
    FLOOR_CPM,
    IS_CPC,
    MICROS,
    MIN_PRICE,
    QUALITY,
    START,
)
from engine.kernel.edges import NONE, Array


class Units:
    """Arrays of bids × slots, with NaN where a bid has no edge."""

    def __init__(self, clearing: Clearing) -> None:
        table, edges = clearing.ads.table, clearing.ads.bids
        head = table.numbers[: 3 * table.slots].reshape(3, -1)
        cap, least, self.quality = (
            table.numbers[table.bids[:, START] + field][:, None]
            for field in (CAP, MIN_PRICE, QUALITY)
        )
        self.scale = np.where(edges.curve == NONE, np.nan, edges.price_scale)
        self.cap = np.where(cap < 0, np.inf, cap / MICROS)
        least = np.maximum(least, table.bids[:, [IS_CPC]] * head[FLOOR_CPC]) / MICROS
        self.floor = np.maximum(least, head[FLOOR_CPM] * self.quality / self.scale)
        # The most that it would pay, as a score; negative if it never buys.
        self.worth: Array = np.fmin(edges.break_even, self.cap * self.scale)

    def charge(self, scores: Array, bid: int | slice = slice(None)) -> Array:
        """Unrounded, and whether or not the bid would pay it."""
        charges: Array = np.maximum(scores / self.scale[bid], self.floor[bid])
        return charges
