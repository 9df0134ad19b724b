"""Judge an outcome that comes from elsewhere, such as a stored record."""

from typing import NamedTuple

import numpy as np

from engine.ads.bids import MICROS, lottery
from engine.ads.clearing import Clearing
from engine.kernel.check import Flaw, check
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled
from engine.kernel.lowest import TOLERANCE
from engine.rational import ZERO, rational
from engine.solver import Budget, solve_exactly

_check = compiled(check)


class Finding(NamedTuple):
    flaw: Flaw
    bid: int  # or NONE
    slot: int  # or NONE


def check_outcome(clearing: Clearing, prices: Array, utilities: Array, owner: Array) -> Finding:
    """The independent check, in floats."""
    flaw, bid, slot = _check(clearing.market.edges, prices, utilities, owner, TOLERANCE)
    return Finding(Flaw(flaw), bid, slot)


def check_exactly(clearing: Clearing, owner: Array, budget: Budget) -> tuple[Array, Finding]:
    """The exact prices, as floats, and the independent check of a matching at those prices."""
    market, sold = clearing.market, owner != NONE
    exact = solve_exactly(market, budget, lottery(clearing.bids, clearing.seed))
    rows = np.union1d(market.contenders(), owner[sold])
    edges = market.exact_edges(rows, budget)
    row_of = np.where(sold, np.searchsorted(rows, owner), NONE)
    utilities = np.full(len(rows), ZERO)
    utilities[row_of[sold]] = exact.utilities[owner[sold]]
    prices = np.where(sold, exact.prices, edges.floors)

    # Floats may have settled a near-tie another way, which the tolerance allows. But it would also
    # see ties that are not there, so a matching that is right with none is not put to it.
    flaw, row, slot = check(edges, prices, utilities, row_of, ZERO)
    if flaw != Flaw.SOUND:
        flaw, row, slot = check(edges, prices, utilities, row_of, rational(TOLERANCE))
    bid = NONE if row == NONE else int(rows[row])
    return exact.prices.astype(float), Finding(Flaw(flaw), bid, int(slot))


def mispriced(clearing: Clearing, prices: Array, owner: Array, right: Array) -> list[int]:
    """The slots whose price is off by both a micro of the winner's unit and 1e-12 of itself."""
    scale = np.ones(len(owner))
    sold = owner != NONE
    scale[sold] = clearing.market.edges.price_scale[owner[sold], sold]
    allowed = np.maximum(np.minimum(scale, 1) / MICROS, TOLERANCE * right)
    slots: list[int] = np.flatnonzero(~(abs(prices - right) <= allowed)).tolist()
    return slots
