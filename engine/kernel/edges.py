"""A piecewise-linear market as arrays, and its curves read in both directions."""

from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from engine.kernel.jit import leaf
from engine.rational import Scalar

Array: TypeAlias = NDArray[Any]

NONE = -1


class Edges(NamedTuple):
    """Buyer i's utility for good j at price p is `utility_scale · f(p / price_scale)`.

    The scales let one curve f serve a bid on every slot. Curve c is the knots from
    `first_knot[c]` up to `first_knot[c + 1]`: two or more, the first at price 0, utilities
    falling. Its end segments extend.

    On a nearly flat segment a utility says next to nothing about the price, so a curve that has one
    is judged in utility as well. `flat` marks it with the size of the numbers that its height was
    worked out from, which is what rounding is relative to.
    """

    curve: Array  # buyers × goods; NONE for a missing edge
    price_scale: Array  # buyers × goods
    utility_scale: Array  # buyers × goods
    break_even: Array  # buyers × goods: the price of zero utility; negative if she never buys
    first_knot: Array
    knot_price: Array
    knot_utility: Array
    flat: Array  # by curve; 0 for most
    floors: Array


class Precision(NamedTuple):
    """How far arithmetic is trusted, relative to an edge's break-even price. All 0 when exact."""

    noise: Scalar  # the most that rounding moves one evaluation of a curve
    tolerance: Scalar  # the widest gap that may count as a tie
    accuracy: Scalar  # the most doubt allowed in a price
    resolution: Scalar  # the same as an absolute amount, before and after `price_scale`


@leaf
def segment_slope(prices: Array, utilities: Array, knot: int) -> Scalar:
    """The slope to the right of a knot, as a positive magnitude."""
    return (utilities[knot] - utilities[knot + 1]) / (prices[knot + 1] - prices[knot])


@leaf
def utility_at(edges: Edges, buyer: int, good: int, price: Scalar) -> Scalar:
    curve = edges.curve[buyer, good]
    own_price = price / edges.price_scale[buyer, good]
    knot, last = edges.first_knot[curve], edges.first_knot[curve + 1] - 2
    while knot < last and edges.knot_price[knot + 1] <= own_price:
        knot += 1
    slope = segment_slope(edges.knot_price, edges.knot_utility, knot)
    own_utility = edges.knot_utility[knot] - slope * (own_price - edges.knot_price[knot])
    return edges.utility_scale[buyer, good] * own_utility


@leaf
def price_at(edges: Edges, buyer: int, good: int, utility: Scalar) -> Scalar:
    """The price that leaves the buyer `utility`; her break-even price for none or less."""
    if utility <= 0:
        return edges.break_even[buyer, good]
    curve = edges.curve[buyer, good]
    own_utility = utility / edges.utility_scale[buyer, good]
    knot, last = edges.first_knot[curve], edges.first_knot[curve + 1] - 2
    while knot < last and edges.knot_utility[knot + 1] >= own_utility:
        knot += 1
    slope = segment_slope(edges.knot_price, edges.knot_utility, knot)
    own_price = edges.knot_price[knot] + (edges.knot_utility[knot] - own_utility) / slope
    return edges.price_scale[buyer, good] * own_price


@leaf
def flat_height(edges: Edges, buyer: int, good: int) -> Scalar:
    """An edge's `flat`, in the market's units."""
    return edges.flat[edges.curve[buyer, good]] * edges.utility_scale[buyer, good]
