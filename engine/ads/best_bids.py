"""Chooses the best few of a great many bids, such that an auction among them ends the same.

First the screen finds the bids that may matter. If those are too many, most of them are tied, or
belong to a few buyers. Of tied buyers, only the first few in the lottery are needed. Of one buyer's
bids, only those are needed that it likes best at the auction's prices. Any room that is left goes
to the highest of the other bids.
"""

from collections.abc import Sequence

import numpy as np

from engine.ads.bids import PackedBids, SlotTerms, pack_slots
from engine.ads.clearing import Clearing, clear
from engine.ads.kernel.packed import TERM_PACE
from engine.ads.kernel.screen import rank_bids
from engine.ads.market import ENGINE_VERSION, AdMarket, ticket
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled
from engine.solver import WorkLimit

_TIE = 1e-13  # wider than rounding, and finer than the gap between two caps' drops

_rank_bids = compiled(rank_bids)


def best_rows(
    slots: Sequence[SlotTerms], bids: PackedBids, seed: int, limit: WorkLimit, fixed: int, most: int
) -> Array:
    """Chooses `most` rows, or more if more can win or set a price.

    The first `fixed` rows stay in the auction in any case, and are neither counted nor returned.
    """
    scores, needed, floor_rows = _rank_bids(pack_slots(slots), *bids[:3])

    def with_fixed(rows: Sequence[int] | Array) -> Array:
        mask = np.zeros(len(scores), np.bool_)
        mask[rows] = mask[:fixed] = mask[floor_rows] = True
        return mask

    if (needed := with_fixed(needed)).sum() > fixed + most:
        market = AdMarket(slots, _only(bids, needed), seed, ENGINE_VERSION, screened=False)
        needed = with_fixed(np.take(market.rows, market.bids_of(_leaders(market))))
    if needed.sum() > fixed + most:
        whole = clear(slots, _only(bids, needed), seed, limit)
        few = with_fixed(_rows_in_demand(whole))
        if _charges(clear(slots, _only(bids, few), seed, limit)) == _charges(whole):
            needed = few

    merit = np.where(needed, np.inf, scores)[fixed:]
    count = min(max(most, needed[fixed:].sum()), len(merit))
    least = np.partition(merit, -count)[-count]
    better, equal = fixed + np.flatnonzero(merit > least), fixed + np.flatnonzero(merit == least)
    if len(better) + len(equal) > count:
        places = [(ticket(seed, buyer), ad) for buyer, ad in bids.names(equal.tolist())]
        equal = equal[sorted(range(len(equal)), key=places.__getitem__)[: count - len(better)]]
    return np.union1d(better, equal)


def _leaders(market: AdMarket) -> Array:
    """The m + 1 buyers who would pay most for each of the m slots, with ties in lottery order.

    One of those goes without a slot, and would be given this one before any later buyer.
    """
    order = market.draw(np.arange(len(market.buyers)))
    limits = market.linear().edges.break_even[order]
    places = min(limits.shape[1] + 1, len(order))
    highest = np.argsort(-limits, axis=0, kind="stable")[:places]
    bounds = np.take_along_axis(limits, highest[-1:], axis=0)
    tied = abs(limits - bounds) <= _TIE * bounds
    first_tied = np.flatnonzero((tied & (tied.cumsum(axis=0) <= places)).any(axis=1))
    leaders: Array = order[np.union1d(highest, first_tied)]
    return leaders


def _rows_in_demand(clearing: Clearing) -> list[int]:
    """The winning bids, and each buyer's best bid for every slot that is among its best choices."""
    ads, solution = clearing.ads, clearing.solution
    bids = set(clearing.winners.tolist())
    for buyer in np.flatnonzero(solution.tight.any(axis=1)).tolist():
        wanted = np.where(solution.tight[buyer], buyer, NONE)
        bids.update(ads.best_bids(solution.prices, wanted).tolist())
    return [clearing.rows[bid] for bid in bids - {NONE}]


def _charges(clearing: Clearing) -> list[tuple[int | None, int]]:
    return [(sale.row, sale.price_micros) for sale in clearing.sales()]


def _only(bids: PackedBids, kept: Array) -> PackedBids:
    terms = bids.terms.copy()
    terms[TERM_PACE] *= kept
    return bids._replace(terms=terms)
