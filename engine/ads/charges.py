"""From a slot's price back to what its winner pays, in whole micros of its own unit."""

import math

from engine.ads.bids import MICROS, Bid, cap_micros
from engine.kernel.edges import Edges
from engine.kernel.lowest import TOLERANCE
from engine.paper.curves import Polyline
from engine.rational import rational


def nearest_micros(price: float) -> int:
    """Round halves up. A half that floats left a hair short is still a half."""
    micros = price * MICROS
    whole = math.floor(micros)
    return whole + (micros - whole + min(micros * 1e-13, 1e-3) >= 0.5)


def charge(bid: Bid, edges: Edges, row: int, slot: int, price: float) -> int:
    """The nearest micro, but never above the bid's cap or its break-even price, rounded down."""
    scale = edges.price_scale.item(row, slot)
    micros = nearest_micros(price / scale)
    if micros >= edges.break_even.item(row, slot) / scale * MICROS * (1 - TOLERANCE):
        micros = min(micros, _break_even_micros(bid, slot))
    return micros if bid.max_price is None else min(micros, cap_micros(bid.max_price))


def _break_even_micros(bid: Bid, slot: int) -> int:
    """In rationals, since floats cannot tell a whole micro from just under one."""
    value = bid.value[slot] if isinstance(bid.value, list) else bid.value
    if value is not None:
        return int(rational(value) * MICROS)
    points = bid.slot_utilities[slot] if bid.slot_utilities else bid.utility
    curve = Polyline((rational(price), rational(utility)) for price, utility in points or ())
    return max(0, int(curve.break_even * MICROS))
