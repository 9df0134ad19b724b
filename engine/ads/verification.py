"""Judge an outcome that comes from elsewhere, such as a stored record."""

from typing import NamedTuple

import numpy as np

from engine.ads.bids import MICROS, lottery
from engine.ads.clearing import Clearing
from engine.ads.market import rationals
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


def check_exactly(
    clearing: Clearing, prices: Array, utilities: Array, owner: Array, budget: Budget
) -> tuple[Array, Finding]:
    """The exact prices, as floats, and the independent check of an outcome in rationals."""
    market, sold = clearing.market, owner != NONE
    exact = solve_exactly(market, budget, lottery(clearing.bids, clearing.seed))
    rows = np.union1d(market.contenders(), owner[sold])
    edges = market.exact_edges(rows, budget)
    row_of = np.where(sold, np.searchsorted(rows, owner), NONE)
    exact_prices = np.where(sold, exact.prices, edges.floors)
    exact_utilities = np.where(np.isin(rows, owner), exact.utilities[rows], ZERO)

    # A tolerance sees ties that are not there, so the matching is first tried with none. But floats
    # may settle a near-tie another way, and that matching may hold at its own prices alone.
    for at_prices, at_utilities, tolerance in (
        (exact_prices, exact_utilities, ZERO),
        (exact_prices, exact_utilities, rational(TOLERANCE)),
        (rationals(prices.tolist()), rationals(utilities[rows].tolist()), rational(TOLERANCE)),
    ):
        flaw, row, slot = check(edges, at_prices, at_utilities, row_of, tolerance)
        if flaw == Flaw.SOUND:
            break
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
