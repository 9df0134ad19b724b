"""Start high: the few edges that can move a price, laid out for pivoting."""

from typing import NamedTuple

import numpy as np

from engine.kernel.edges import Array, Edges, segment_slope
from engine.kernel.jit import leaf, step
from engine.rational import Scalar


class Shortlist(NamedTuple):
    """The edges that break even above their good's starting price, with scales multiplied out.

    Its buyers are numbered in the order of insertion, highest break-even price first.
    """

    market_buyer: Array  # each listed buyer's number in the market
    first_edge: Array
    buyer: Array  # by edge
    good: Array  # by edge
    segment: Array  # by edge: the knot left of the good's current price; only moves forward
    last_segment: Array  # by edge
    knot_price: Array
    knot_utility: Array
    slope: Array


@step
def starting_prices(edges: Edges) -> Array:
    """Each good's floor or, if more, its (m + 1)-th highest break-even price among m goods.

    One of those m + 1 buyers loses, so no equilibrium has a lower price.
    """
    buyers, goods = edges.break_even.shape
    start = edges.floors.copy()
    if buyers <= goods:
        return start
    highest = np.empty((goods, goods + 1), start.dtype)
    for good in range(goods):
        for rank in range(goods + 1):
            highest[good, rank] = start[good]
    for buyer in range(buyers):
        for good in range(goods):
            if edges.break_even[buyer, good] > start[good]:
                _replace_least(highest, good, edges.break_even[buyer, good])
                start[good] = highest[good, 0]
    return start


@leaf
def _replace_least(heaps: Array, row: int, value: Scalar) -> None:
    size = heaps.shape[1]
    hole = 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and heaps[row, child + 1] < heaps[row, child]:
            child += 1
        if heaps[row, child] >= value:
            break
        heaps[row, hole] = heaps[row, child]
        hole = child
    heaps[row, hole] = value


@step
def shortlist(edges: Edges, start: Array) -> Shortlist:
    buyers, goods = edges.break_even.shape
    listed = np.empty(min(buyers, goods * goods), np.int64)
    best = np.empty(len(listed), start.dtype)
    count = edge_count = knot_count = 0
    for buyer in range(buyers):
        earlier_edges = edge_count
        highest = start[0] * 0
        for good in range(goods):
            if edges.break_even[buyer, good] > start[good]:
                curve = edges.curve[buyer, good]
                edge_count += 1
                knot_count += edges.first_knot[curve + 1] - edges.first_knot[curve] - 1
                highest = max(highest, edges.break_even[buyer, good])
        if edge_count > earlier_edges:
            place = count
            while place > 0 and best[place - 1] < highest:
                listed[place], best[place] = listed[place - 1], best[place - 1]
                place -= 1
            listed[place], best[place] = buyer, highest
            count += 1

    by_edge = np.empty((4, edge_count), np.int64)
    by_knot = np.empty((3, knot_count), start.dtype)
    result = Shortlist(
        market_buyer=listed[:count],
        first_edge=np.empty(count + 1, np.int64),
        buyer=by_edge[0],
        good=by_edge[1],
        segment=by_edge[2],
        last_segment=by_edge[3],
        knot_price=by_knot[0],
        knot_utility=by_knot[1],
        slope=by_knot[2],
    )
    _lay_out(edges, start, result)
    return result


@leaf
def _lay_out(edges: Edges, start: Array, listed: Shortlist) -> None:
    """Copy each edge's segments from its starting price to its break-even price."""
    edge = segment = 0
    for place in range(len(listed.market_buyer)):
        buyer = listed.market_buyer[place]
        listed.first_edge[place] = edge
        for good in range(len(start)):
            if not edges.break_even[buyer, good] > start[good]:
                continue
            listed.buyer[edge], listed.good[edge], listed.segment[edge] = place, good, segment
            across, up = edges.price_scale[buyer, good], edges.utility_scale[buyer, good]
            curve = edges.curve[buyer, good]
            first, last = edges.first_knot[curve], edges.first_knot[curve + 1] - 2
            while first < last and across * edges.knot_price[first + 1] <= start[good]:
                first += 1
            for knot in range(first, last + 1):
                slope = segment_slope(edges.knot_price, edges.knot_utility, knot)
                listed.knot_price[segment] = across * edges.knot_price[knot]
                listed.knot_utility[segment] = up * edges.knot_utility[knot]
                listed.slope[segment] = slope * (up / across)
                segment += 1
                if edges.knot_utility[knot + 1] <= 0:
                    break
            listed.last_segment[edge] = segment - 1
            edge += 1
    listed.first_edge[len(listed.market_buyer)] = edge
