"""Read prices and tight edges off the final forest, with a bound on what rounding did to them.

A float result can pass the check and still be far from exact: on a cap's drop, a price error in
the last bit is a utility error a million times larger, which moves the next price. So each number
carries its doubt, and the result is trusted only if no price and no tie hangs on that doubt.
"""

from typing import NamedTuple

import numpy as np

from engine.kernel.edges import NONE, Array, Edges, Precision, price_at, utility_at
from engine.kernel.jit import leaf, step
from engine.kernel.shortlist import Shortlist
from engine.kernel.tree import Forest

# Keeps the doubt in a utility honest where floats underflow.
_UNDERFLOW = 1e-290


class Settled(NamedTuple):
    prices: Array
    price_doubt: Array
    owner: Array  # by good: a market buyer, or NONE
    rival: Array  # by good: a market buyer, or NONE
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
        utility, spread = settled.utilities[rival], settled.utility_doubt[rival]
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
    spread = settled.price_doubt[good] + precision.noise * edges.break_even[owner, good]
    if price + spread < edges.break_even[owner, good]:
        settled.utilities[owner] = utility_at(edges, owner, good, price)
    if precision.noise > 0:
        utility = settled.utilities[owner]
        above = utility_at(edges, owner, good, price - spread) - utility
        below = utility - utility_at(edges, owner, good, price + spread) if utility > 0 else above
        settled.utility_doubt[owner] = max(above, below) + precision.noise * utility + _UNDERFLOW


@step
def tight_edges(
    edges: Edges, settled: Settled, hopefuls: Array, precision: Precision
) -> tuple[Array, Array, int, bool]:
    """The buyers with a tight edge, a buyers × goods mask and a count of those, and its trust."""
    tight = np.zeros(edges.break_even.shape, np.bool_)
    contenders = np.empty(len(hopefuls), np.int64)
    count, found, trusted = _mark_tight(edges, settled, hopefuls, precision, tight, contenders)
    return contenders[:count], tight, found, trusted


@leaf
def _mark_tight(
    edges: Edges,
    settled: Settled,
    hopefuls: Array,
    precision: Precision,
    tight: Array,
    contenders: Array,
) -> tuple[int, int, bool]:
    count = found = 0
    trusted = True
    widest_doubt = precision.noise * 0
    finest_scale = widest_doubt + 1
    for buyer in hopefuls:
        utility, spread = settled.utilities[buyer], settled.utility_doubt[buyer]
        earlier = found
        for good in range(tight.shape[1]):
            limit, price = edges.break_even[buyer, good], settled.prices[good]
            slack = settled.price_doubt[good] + precision.noise * limit
            if limit + slack < price or limit < 0:
                continue
            most = price_at(edges, buyer, good, utility - spread)
            if most + slack < price:
                continue
            tight[buyer, good] = True
            found += 1
            # An edge of the forest is tight by construction. Any other is a tie, and its doubt
            # (a bound, many times the real error) must be near the tolerance.
            in_forest = buyer == settled.owner[good] or buyer == settled.rival[good]
            allowed = (precision.accuracy if in_forest else 10 * precision.tolerance) * limit
            doubt = (most - price_at(edges, buyer, good, utility + spread)) / 2 + slack
            trusted &= doubt <= allowed
            widest_doubt = max(widest_doubt, doubt)
            finest_scale = min(finest_scale, edges.price_scale[buyer, good])
        if found > earlier:
            contenders[count] = buyer
            count += 1
    # One buyer's doubtful tie can move another's price, which may be charged in a finer unit.
    return count, found, trusted and widest_doubt <= precision.resolution * finest_scale
