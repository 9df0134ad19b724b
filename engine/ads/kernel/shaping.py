"""One curve in its bid's own unit, given its cap's drop and its floor's flat segment."""

from engine.ads.kernel.table import AT, COINCIDENCE, MICROS, SIZE, Table
from engine.kernel.edges import Array, Edges
from engine.kernel.jit import leaf
from engine.rational import Scalar

SPARE_KNOTS = 2  # the most that shaping adds to a curve's points
TICKET_RANGE = 2**32
WHOLE_MICRO = -1  # in place of a ticket: the drop of engine version 1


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
def copy_curve(edges: Edges, curve: int, table: Table, source: int) -> Scalar:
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
    if floor - quarter >= prices[knot]:  # from `low`, so that a small one keeps its digits
        share = quarter / (prices[knot + 1] - prices[knot])
        high = low + share * (utilities[knot] - utilities[knot + 1])
    else:
        before = knot
        while before > first and floor - quarter < prices[before]:
            before -= 1
        high = along(prices, utilities, before, floor - quarter)
    edges.flat[curve] = (
        high if at_limit else max(utilities[first], (high - low) * (floor / quarter))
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
