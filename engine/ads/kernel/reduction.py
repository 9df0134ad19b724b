"""Definition 6's reduction, with the terms of sale: a row of the market for each bid.

A slot's price p is a score, quality × expected revenue. With s a bid's revenue for each unit that
it is charged, q its quality and r its floor, it is charged max(p / (q · s), r). The paper's
section 5 has the revenue of a click price x as x / ctr; it is x · ctr, as Definition 6 itself says.
"""

from typing import Any

import numpy as np

from engine.ads.kernel.table import (
    ABSENT,
    AT,
    BELIEFS,
    BELIEFS_AT,
    BY_SLOT,
    CAP,
    COINCIDENCE,
    CURVES,
    FLOOR_CPM,
    IMPRESSIONS,
    IS_CPC,
    MICROS,
    QUALITY,
    SIZE,
    BidTable,
    curve_on,
    floor_score,
    least_micros,
    of_bid,
    of_slot,
    rate_on,
    revenue_scale,
)
from engine.kernel.edges import NONE, Array, Edges
from engine.kernel.jit import leaf, step
from engine.rational import Scalar

LAST_BIT = 2.0**-52
SPARE_KNOTS = 2  # the most that a cap and a floor add to a curve's points
TICKET_RANGE = 2**32
WHOLE_MICRO = -1  # in place of a ticket: the drop of engine version 1


@step
def reduce(
    table: BidTable, bids: Array, tickets: Array, same_floors: bool, last_bit: Scalar
) -> Edges:
    """The rows of some bids. `tickets` is by bid, and `last_bit` is 0 for rationals.

    If all bids have the `same_floors` in score, prices start there. If not, all start at 0, even
    on a slot where they agree: a bid that is charged its floor on two slots would prefer the one
    that started lower, and raise its price for no reason.
    """
    curves = knots = 0
    for bid in bids:
        several = table.bids[bid, CURVES] == BY_SLOT or not same_floors
        for slot in range(table.slots if several else 1):
            curves += 1
            knots += table.curves[curve_on(table, bid, slot), SIZE] + SPARE_KNOTS
    kind = table.numbers.dtype
    by_edge = np.empty((3, len(bids), table.slots), kind)
    edges = Edges(
        curve=np.empty((len(bids), table.slots), np.int32),
        price_scale=by_edge[0],
        utility_scale=by_edge[1],
        break_even=by_edge[2],
        first_knot=np.zeros(curves + 1, np.int64),
        knot_price=np.empty(knots, kind),
        knot_utility=np.empty(knots, kind),
        flat=np.empty(curves, kind),
        floors=np.empty(table.slots, kind),
    )
    _set_floors(edges, table, bids, same_floors)
    curve = 0
    for row in range(len(bids)):
        curve = _add_row(edges, row, curve, table, bids[row], tickets, same_floors, last_bit)
    return edges


@step
def reduce_in_floats(tickets: Array, same_floors: bool, *table: Any) -> tuple[Array, ...]:
    """Takes and gives plain tuples, since Numba is slow to recognise or make a named one."""
    edges = reduce(BidTable(*table), np.arange(len(tickets)), tickets, same_floors, LAST_BIT)
    return edges[:]


@leaf
def _set_floors(edges: Edges, table: BidTable, bids: Array, same_floors: bool) -> None:
    for slot in range(table.slots):
        floor = of_slot(table, FLOOR_CPM, slot)
        if not same_floors:
            floor *= 0
        elif len(table.bids):
            floor = floor_score(table, 0, slot)
            for bid in bids if len(bids) < len(table.bids) else bids[:0]:
                floor = min(floor, floor_score(table, bid, slot))  # in floats they were equal
        edges.floors[slot] = floor


@leaf
def _add_row(
    edges: Edges,
    row: int,
    curve: int,
    table: BidTable,
    bid: int,
    tickets: Array,
    same_floors: bool,
    last_bit: Scalar,
) -> int:
    """Write a bid's edges, with its curves numbered from `curve`, and return the next number."""
    cap_micros, quality = of_bid(table, bid, CAP), of_bid(table, bid, QUALITY)
    never = quality * 0 - 1
    shaped, shaped_floor, limit = NONE, never, never
    for slot in range(table.slots):
        revenue = up = revenue_scale(table, bid, slot)
        beliefs = table.bids[bid, BELIEFS]
        if beliefs != ABSENT and table.bids[bid, IS_CPC]:
            up = IMPRESSIONS * rate_on(table, beliefs, table.bids[bid, BELIEFS_AT], slot)
        across = revenue * quality
        edges.price_scale[row, slot], edges.utility_scale[row, slot] = across, up
        edges.curve[row, slot], edges.break_even[row, slot] = NONE, never

        source, floor_cpm = curve_on(table, bid, slot), of_slot(table, FLOOR_CPM, slot)
        if not (table.curves[source, SIZE] and revenue > 0 and up > 0):
            continue
        if cap_micros >= 0:
            most = cap_micros / MICROS * revenue
            if most + most / COINCIDENCE < floor_cpm or cap_micros < least_micros(table, bid, slot):
                continue
        floor = never * 0
        if not same_floors:
            floor = max(least_micros(table, bid, slot) / MICROS, floor_cpm / revenue)
        if source != shaped or floor != shaped_floor:
            limit = _shape(edges, curve, table, source, cap_micros, tickets[bid], floor, last_bit)
            shaped, shaped_floor, curve = source, floor, curve + 1
        edges.curve[row, slot] = curve - 1
        edges.break_even[row, slot] = never if limit < 0 else limit * across
    return curve


@leaf
def _shape(
    edges: Edges,
    curve: int,
    table: BidTable,
    source: int,
    cap_micros: Scalar,
    ticket: int,
    floor: Scalar,
    last_bit: Scalar,
) -> Scalar:
    """Write one curve, and return its break-even price, or -1 if the bid never buys."""
    limit = copy_curve(edges, curve, table, source)
    if cap_micros >= 0:
        start, end = drop_of(cap_micros, ticket, last_bit)
        if limit > end:
            add_drop(edges, curve, start, end)
            limit = end
    if floor > limit * last_bit:  # under that, floats would make its flat segment a steep one
        if limit + limit / COINCIDENCE < floor:
            return floor * 0 - 1
        add_floor(edges, curve, floor, limit, last_bit)
    return limit


@leaf
def drop_of(cap_micros: Scalar, ticket: int, last_bit: Scalar) -> tuple[Scalar, Scalar]:
    """The prices between which a capped curve falls to zero.

    The drop is thin, so that a bid at its cap looks no poorer than it is. Its place depends on the
    buyer's ticket and on nobody's bid, so the lottery settles equal caps. It starts over half a
    micro above the cap, so whoever raises a cap to win is charged more than the true one.
    """
    if ticket == WHOLE_MICRO:
        return cap_micros / MICROS, (cap_micros + 1) / MICROS
    one = cap_micros * 0 + 1
    end = (cap_micros + 1 - one * (499 * int(ticket)) / (1000 * TICKET_RANGE)) / MICROS
    return end - max(one / (100_000 * MICROS), 2 * last_bit * end), end


@leaf
def along(known: Array, wanted: Array, knot: int, at: Scalar) -> Scalar:
    """Read a segment's line. By proportion, since its slope might overflow or underflow."""
    share = (at - known[knot]) / (known[knot + 1] - known[knot])
    return wanted[knot] + share * (wanted[knot + 1] - wanted[knot])


@leaf
def copy_curve(edges: Edges, curve: int, table: BidTable, source: int) -> Scalar:
    """Copy a curve from price 0 to where it reaches zero, and return that price, or else -1."""
    prices, utilities = edges.knot_price, edges.knot_utility
    read, size = table.curves[source, AT], table.curves[source, SIZE]
    first = knot = edges.first_knot[curve]
    for point in range(size):
        prices[first + point] = table.numbers[read + 2 * point]
        utilities[first + point] = table.numbers[read + 2 * point + 1]
    zero = prices[first] * 0
    if prices[first] > 0:
        utilities[first] = along(prices, utilities, first, zero)
        prices[first] = zero
    while knot < first + size - 2 and utilities[knot + 1] > 0:
        knot += 1
    edges.first_knot[curve + 1], edges.flat[curve] = knot + 2, zero
    if utilities[first] <= 0:
        return zero - (1 if utilities[first] < 0 else 0)
    return prices[knot + 1] if utilities[knot + 1] == 0 else along(utilities, prices, knot, zero)


@leaf
def add_drop(edges: Edges, curve: int, start: Scalar, end: Scalar) -> None:
    """Cuts a curve off at the price `start`, and takes it down to zero utility at `end`."""
    prices, utilities = edges.knot_price, edges.knot_utility
    knot = edges.first_knot[curve + 1] - 2
    while prices[knot] > start:
        knot -= 1
    if prices[knot] < start:
        utilities[knot + 1] = along(prices, utilities, knot, start)
        prices[knot + 1] = start
        knot += 1
    prices[knot + 1], utilities[knot + 1] = end, end * 0
    edges.first_knot[curve + 1] = knot + 2


@leaf
def add_floor(edges: Edges, curve: int, floor: Scalar, limit: Scalar, last_bit: Scalar) -> None:
    """Below its floor the bid's own price is all but fixed: it rises by a quarter of a micro.

    `limit` is the curve's break-even price, which is not under the floor.
    """
    prices, utilities = edges.knot_price, edges.knot_utility
    first, last = edges.first_knot[curve], edges.first_knot[curve + 1] - 1
    at_limit = limit <= floor + floor / COINCIDENCE
    floor = limit if at_limit else floor
    knot = first
    while knot < last - 1 and prices[knot + 1] < floor:
        knot += 1
    quarter = min(floor, (floor * 0 + 1) / (4 * MICROS))
    low = floor * 0 if at_limit else along(prices, utilities, knot, floor)
    before = knot
    if floor - quarter >= prices[knot]:  # from `low`, so that a small one keeps its digits
        share = quarter / (prices[knot + 1] - prices[knot])
        high = low + share * (utilities[knot] - utilities[knot + 1])
    else:
        while before > first and floor - quarter < prices[before]:
            before -= 1
        high = along(prices, utilities, before, floor - quarter)
    edges.flat[curve] = (
        high if at_limit else max(utilities[before], (high - low) * (floor / quarter))
    )

    prices[last], utilities[last] = limit, limit * 0
    kept = knot + 1 + int(prices[knot + 1] <= floor)
    count = last + 1 - kept
    for place in range(count):  # from the back, if they move right
        offset = count - 1 - place if kept == first + 1 else place
        prices[first + 2 + offset] = prices[kept + offset]
        utilities[first + 2 + offset] = utilities[kept + offset]
    utilities[first] = max(high, low + low * last_bit)
    prices[first + 1], utilities[first + 1] = floor, low
    edges.first_knot[curve + 1] = first + 2 + count
