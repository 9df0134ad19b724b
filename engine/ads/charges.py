"""From a slot's price back to what its winner pays, in whole micros of its own unit."""

import math
from collections.abc import Sequence

from engine.ads.bids import MICROS, Bid, Slot, cap_micros
from engine.ads.market import exact_edges
from engine.kernel.edges import Edges
from engine.kernel.lowest import TOLERANCE
from engine.rational import rational


def nearest_micros(price: float) -> int:
    """Round halves up. A half that floats left a hair short is still a half."""
    micros = price * MICROS
    whole = math.floor(micros)
    return whole + (micros - whole + min(micros * 1e-13, 1e-3) >= 0.5)


def charge(
    slots: Sequence[Slot], bids: Sequence[Bid], edges: Edges, bid: int, slot: int, price: float
) -> int:
    """The nearest micro, but never above the bid's cap or its break-even price, rounded down."""
    scale = edges.price_scale.item(bid, slot)
    micros = nearest_micros(price / scale)
    if micros >= edges.break_even.item(bid, slot) / scale * MICROS * (1 - TOLERANCE):
        micros = min(micros, _break_even_micros(slots, bids[bid], slot))
    max_price = bids[bid].max_price
    return micros if max_price is None else min(micros, cap_micros(max_price))


def _break_even_micros(slots: Sequence[Slot], bid: Bid, slot: int) -> int:
    """In rationals, since floats cannot tell a whole micro from just under one."""
    value = bid.value[slot] if isinstance(bid.value, list) else bid.value
    if value is not None:
        return int(rational(value) * MICROS)
    edges = exact_edges(slots, [bid])
    return max(0, int(edges.break_even[0, slot] / edges.price_scale[0, slot] * MICROS))
