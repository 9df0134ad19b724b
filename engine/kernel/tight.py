"""Find the tight edges at the settled prices, and say whether rounding could have changed them.

Flat segments need two more rules. Where a buyer sees two goods along the same curve, as with
identical slots, their prices are compared directly and not through her utility. And a tie on a flat
segment stands if it is sure in utility, and the doubt in its price would not move the good's owner.
"""

import numpy as np

from engine.kernel.edges import NONE, Array, Edges, Precision, flat_height, price_at, utility_at
from engine.kernel.jit import leaf, step
from engine.kernel.settle import Settled, is_twin, twin_offer, utility_spread
from engine.rational import Scalar

# A tie's doubt is a bound, many times the real error, so it may be this many tolerances.
_TIE_TOLERANCES = 10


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
        earlier = found
        for good in range(tight.shape[1]):
            limit, price = edges.break_even[buyer, good], settled.prices[good]
            slack = settled.price_doubt[good] + precision.noise * limit
            if limit + slack < price or limit < 0:
                continue
            least, most = _offers(edges, settled, buyer, good, precision)
            if most + slack < price:
                continue
            tight[buyer, good] = True
            found += 1
            # An edge of the forest is tight by construction. Any other is a tie.
            in_forest = buyer == settled.owner[good] or buyer == settled.rival[good]
            share = precision.accuracy if in_forest else _TIE_TOLERANCES * precision.tolerance
            doubt = (most - least) / 2 + slack
            if edges.flat[edges.curve[buyer, good]] > 0:
                trusted &= least - slack <= price  # finer than the check can tell on a flat curve
                if not in_forest and _is_idle(edges, settled, buyer, good, doubt, precision):
                    doubt = slack
            trusted &= doubt <= share * limit
            # A good's price comes from its rival, however large its owner's numbers are.
            is_owner = buyer == settled.owner[good]
            widest_doubt = max(widest_doubt, settled.price_doubt[good] if is_owner else doubt)
            finest_scale = min(finest_scale, edges.price_scale[buyer, good])
        if found > earlier:
            contenders[count] = buyer
            count += 1
    # One buyer's doubtful tie can move another's price, which may be charged in a finer unit.
    return count, found, trusted and widest_doubt <= precision.resolution * finest_scale


@leaf
def _offers(
    edges: Edges, settled: Settled, buyer: int, good: int, precision: Precision
) -> tuple[Scalar, Scalar]:
    """The least and the most that a buyer may be willing to pay, for all that rounding hides."""
    if is_twin(edges, buyer, good, settled.held[buyer]):
        offer, doubt = twin_offer(edges, settled, buyer, good, precision)
        return offer - doubt, offer + doubt
    utility = settled.utilities[buyer]
    spread = utility_spread(edges, settled, buyer, good, precision)
    return (
        price_at(edges, buyer, good, utility + spread),
        price_at(edges, buyer, good, utility - spread),
    )


@leaf
def _is_idle(
    edges: Edges, settled: Settled, buyer: int, good: int, doubt: Scalar, precision: Precision
) -> bool:
    """Whether a tie on a flat segment is sure in utility, and its price's doubt moves nobody."""
    leeway = _TIE_TOLERANCES * precision.tolerance
    spread = utility_spread(edges, settled, buyer, good, precision)
    if not spread <= leeway * flat_height(edges, buyer, good):
        return False
    owner = settled.owner[good]
    if owner == NONE:
        return True
    loss = settled.utilities[owner] - utility_at(edges, owner, good, settled.prices[good] + doubt)
    return bool(loss <= leeway * flat_height(edges, owner, good))
