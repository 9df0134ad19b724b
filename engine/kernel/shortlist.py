"""The few edges that can move a price, each with the segment of its curve that is in force."""

from typing import NamedTuple

import numpy as np

from engine.kernel.edges import Array, Edges, segment_slope
from engine.kernel.jit import leaf, step
from engine.rational import Scalar

# The columns of `Shortlist.segment`: its left knot, its slope and its right knot's price, in the
# market's units, and the edge's scales.
LEFT, HEIGHT, SLOPE, RIGHT, ACROSS, UP = range(6)


class Shortlist(NamedTuple):
    """The edges that break even above their good's starting price.

    Its buyers are numbered in the order of insertion, highest break-even price first. Indices are
    unsigned, which spares compiled code a test for a negative one at every use.
    """

    market_buyer: Array  # each listed buyer's number in the market
    first_edge: Array
    buyer: Array  # by edge
    good: Array  # by edge
    knot: Array  # by edge: the knot that starts its segment; only moves forward
    last_knot: Array  # by edge: the knot that starts its last segment, which has no right end
    segment: Array  # by edge
    knot_price: Array
    knot_utility: Array


@step
def shortlist(edges: Edges, start: Array, hopefuls: Array) -> Shortlist:
    listed = np.empty(len(hopefuls), np.int64)
    best = np.empty(len(hopefuls), start.dtype)
    count, edge_count = _rank(edges, start, hopefuls, listed, best)
    by_edge = np.empty((4, edge_count + 1), np.uint32)
    result = Shortlist(
        market_buyer=listed[:count],
        first_edge=np.empty(count + 1, np.uint32),
        buyer=by_edge[0],
        good=by_edge[1],
        knot=by_edge[2],
        last_knot=by_edge[3],
        segment=np.empty((edge_count, 6), start.dtype),
        knot_price=edges.knot_price,
        knot_utility=edges.knot_utility,
    )
    _lay_out(edges, start, result)
    return result


@leaf
def _rank(
    edges: Edges, start: Array, hopefuls: Array, listed: Array, best: Array
) -> tuple[int, int]:
    """List the buyers who have such an edge, in order, and count them and their edges."""
    count = edge_count = 0
    for buyer in hopefuls:
        found, highest = 0, edges.break_even[buyer, 0]
        for good in range(len(start)):
            limit = edges.break_even[buyer, good]
            found += int(limit > start[good])
            highest = limit if limit > highest else highest
        if found:
            place = count
            while place > 0 and best[place - 1] < highest:
                listed[place], best[place] = listed[place - 1], best[place - 1]
                place -= 1
            listed[place], best[place] = buyer, highest
            count += 1
            edge_count += found
    return count, edge_count


@leaf
def _lay_out(edges: Edges, start: Array, listed: Shortlist) -> None:
    end = listed.first_edge[0] = 0
    for place in range(len(listed.market_buyer)):
        buyer, first = listed.market_buyer[place], end
        for good in range(len(start)):
            listed.good[end] = good
            end += int(edges.break_even[buyer, good] > start[good])
        listed.first_edge[place + 1] = end
        for edge in range(first, end):
            good = listed.good[edge]
            curve, across = edges.curve[buyer, good], edges.price_scale[buyer, good]
            knot, last = edges.first_knot[curve], edges.first_knot[curve + 1] - 2
            for inner in range(knot + 1, last + 1):
                knot += int(across * edges.knot_price[inner] <= start[good])
            listed.buyer[edge], listed.last_knot[edge] = place, last
            listed.segment[edge, ACROSS] = across
            listed.segment[edge, UP] = edges.utility_scale[buyer, good]
            move_to(listed, edge, knot)


@leaf
def edges_of(listed: Shortlist, buyer: int) -> range:
    return range(np.int64(listed.first_edge[buyer]), np.int64(listed.first_edge[buyer + 1]))


@leaf
def segment_from(listed: Shortlist, edge: int, knot: int) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """LEFT, HEIGHT, SLOPE and RIGHT for the segment that starts at a knot."""
    across, up = listed.segment[edge, ACROSS], listed.segment[edge, UP]
    return (
        across * listed.knot_price[knot],
        up * listed.knot_utility[knot],
        segment_slope(listed.knot_price, listed.knot_utility, knot) * (up / across),
        across * listed.knot_price[knot + 1],
    )


@leaf
def move_to(listed: Shortlist, edge: int, knot: int) -> None:
    segment = listed.segment
    listed.knot[edge] = knot
    segment[edge, LEFT], segment[edge, HEIGHT], segment[edge, SLOPE], segment[edge, RIGHT] = (
        segment_from(listed, edge, knot)
    )


@leaf
def catch_up(listed: Shortlist, edge: int, price: Scalar) -> None:
    """Move an edge on to the segment to the right of its good's price."""
    while listed.segment[edge, RIGHT] <= price and listed.knot[edge] < listed.last_knot[edge]:
        move_to(listed, edge, listed.knot[edge] + 1)


@leaf
def utility_on(listed: Shortlist, edge: int, price: Scalar) -> Scalar:
    catch_up(listed, edge, price)
    run = price - listed.segment[edge, LEFT]
    return listed.segment[edge, HEIGHT] - listed.segment[edge, SLOPE] * run
