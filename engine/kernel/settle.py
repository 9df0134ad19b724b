"""Read prices off the final forest, with a bound on what rounding did to them.

A float result can pass the check and still be far from exact: on a cap's drop, a price error in
the last bit is a utility error many times larger, which moves the next price. So each number
carries its doubt, and the result is trusted only if no price and no tie hangs on that doubt.
"""

from typing import NamedTuple

import numpy as np

from engine.kernel.edges import NONE, Array, Edges, Precision, flat_height, price_at, utility_at
from engine.kernel.jit import leaf, step
from engine.kernel.shortlist import Shortlist
from engine.kernel.tree import Forest
from engine.rational import Scalar

# Keeps the doubt in a utility honest where floats underflow.
_UNDERFLOW = 1e-290


class Settled(NamedTuple):
    prices: Array
    price_doubt: Array
    owner: Array  # by good: a market buyer, or NONE
    rival: Array  # by good: a market buyer, or NONE
    held: Array  # by buyer: her good, or NONE
    utilities: Array
    utility_doubt: Array


@step
def settle(
    edges: Edges, listed: Shortlist, forest: Forest, start: Array, precision: Precision
) -> Settled:
    """Recompute each price from its rival, roots first, which sheds the pivots' rounding."""
    buyers, goods = edges.break_even.shape
    zero = precision.noise * 0
    settled = Settled(
        prices=start.copy(),
        price_doubt=np.full(goods, zero),
        owner=np.full(goods, NONE),
        rival=np.full(goods, NONE),
        held=np.full(buyers, NONE),
        utilities=np.full(buyers, zero),
        utility_doubt=np.full(buyers, zero),
    )
    done = np.zeros(goods, np.bool_)
    path = np.empty(goods, np.int64)
    for first in range(goods):
        depth, good = 0, first
        while good != NONE and not done[good]:
            done[good] = True
            path[depth] = good
            depth += 1
            if forest.owner[good] != NONE:
                settled.owner[good] = listed.market_buyer[listed.buyer[forest.owner[good]]]
            if forest.rival[good] == NONE:
                break
            rival = listed.buyer[forest.rival[good]]
            settled.rival[good] = listed.market_buyer[rival]
            good = forest.held[rival]
        for place in range(depth - 1, -1, -1):
            _settle_price(edges, settled, path[place], precision)
            _settle_owner(edges, settled, path[place], precision)
    return settled


@leaf
def _settle_price(edges: Edges, settled: Settled, good: int, precision: Precision) -> None:
    start, rival = settled.prices[good], settled.rival[good]
    if rival != NONE:
        if is_twin(edges, rival, good, settled.held[rival]):
            offer, doubt = twin_offer(edges, settled, rival, good, precision)
        else:
            utility = settled.utilities[rival]
            spread = utility_spread(edges, settled, rival, good, precision)
            offer = price_at(edges, rival, good, utility)
            doubt = precision.noise * edges.break_even[rival, good] + max(
                price_at(edges, rival, good, utility - spread) - offer,
                offer - price_at(edges, rival, good, utility + spread),
            )
        if offer > start + doubt:
            settled.prices[good], settled.price_doubt[good] = offer, doubt
            return
        # She only ties with the starting price, and is judged as a tie. Equal goods would
        # otherwise pile up doubt along a chain of such rivals.
        settled.rival[good] = NONE
    settled.price_doubt[good] = precision.noise * start
    if start <= edges.floors[good] + settled.price_doubt[good]:
        settled.prices[good] = edges.floors[good]


@leaf
def _settle_owner(edges: Edges, settled: Settled, good: int, precision: Precision) -> None:
    owner, price = settled.owner[good], settled.prices[good]
    if owner == NONE:
        return
    settled.held[owner] = good
    spread = settled.price_doubt[good] + precision.noise * edges.break_even[owner, good]
    if price + spread < edges.break_even[owner, good]:
        settled.utilities[owner] = utility_at(edges, owner, good, price)
    if precision.noise > 0:
        utility = settled.utilities[owner]
        above = utility_at(edges, owner, good, price - spread) - utility
        below = utility - utility_at(edges, owner, good, price + spread) if utility > 0 else above
        rounding = precision.noise * max(utility, flat_height(edges, owner, good))
        settled.utility_doubt[owner] = max(above, below) + rounding + _UNDERFLOW


@leaf
def utility_spread(
    edges: Edges, settled: Settled, buyer: int, good: int, precision: Precision
) -> Scalar:
    """The doubt in a buyer's utility, when it is set against one of her curves."""
    return settled.utility_doubt[buyer] + precision.noise * flat_height(edges, buyer, good)


@leaf
def is_twin(edges: Edges, buyer: int, good: int, held: int) -> bool:
    """Whether a buyer sees a good and her own along one nearly flat curve, as with equal goods."""
    if held == NONE or not edges.flat[edges.curve[buyer, good]] > 0:
        return False
    one, other = edges.curve[buyer, good], edges.curve[buyer, held]
    first, shift = edges.first_knot[one], edges.first_knot[other] - edges.first_knot[one]
    same = edges.utility_scale[buyer, good] == edges.utility_scale[buyer, held]
    same &= edges.first_knot[other + 1] == edges.first_knot[one + 1] + shift
    for knot in range(first, edges.first_knot[one + 1] if same and shift else first):
        same &= edges.knot_price[knot] == edges.knot_price[knot + shift]
        same &= edges.knot_utility[knot] == edges.knot_utility[knot + shift]
    return bool(same)


@leaf
def twin_offer(
    edges: Edges, settled: Settled, buyer: int, good: int, precision: Precision
) -> tuple[Scalar, Scalar]:
    """What she would pay for a twin of her good, and its doubt, without going through utility."""
    held = settled.held[buyer]
    ratio = edges.price_scale[buyer, good] / edges.price_scale[buyer, held]
    offer, doubt = settled.prices[held] * ratio, settled.price_doubt[held] * ratio
    return offer, doubt if ratio == 1 else doubt + precision.noise * offer
