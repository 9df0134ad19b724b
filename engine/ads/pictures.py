"""An auction's reduced curves, for drawing and for ranking its bids."""

import numpy as np

from engine.ads.clearing import Clearing
from engine.kernel.edges import NONE


def bids_by_nearness(clearing: Clearing) -> list[int]:
    """Winners by slot, and then the rest by how near they came to any slot's score."""
    nearness = (clearing.ads.bids.break_even / (clearing.solution.prices + 1e-9)).max(axis=1)
    winners = [bid for bid in clearing.winners.tolist() if bid != NONE]
    return list(dict.fromkeys([*winners, *np.argsort(-nearness, kind="stable").tolist()]))


def highest_bids(clearing: Clearing, slot: int, count: int) -> list[int]:
    """Of those that would buy the slot at some score."""
    limits = clearing.ads.bids.break_even[:, slot]
    return [bid for bid in np.argsort(-limits, kind="stable")[:count].tolist() if limits[bid] >= 0]


def curve_points(clearing: Clearing, bid: int, slot: int) -> list[tuple[float, float]]:
    """A bid's utility for a slot against the slot's score, down to zero utility."""
    edges = clearing.ads.bids
    curve = edges.curve[bid, slot]
    knots = slice(edges.first_knot[curve], edges.first_knot[curve + 1])
    scores = edges.knot_price[knots] * edges.price_scale[bid, slot]
    utilities = edges.knot_utility[knots] * edges.utility_scale[bid, slot]
    above = [(x, y) for x, y in zip(scores.tolist(), utilities.tolist(), strict=True) if y > 0]
    return [*above, (edges.break_even.item(bid, slot), 0.0)]
