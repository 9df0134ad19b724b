"""Chooses the best few of a great many bids, such that an auction among them ends the same.

Each step runs only if the one before has left too many. The first is the screen, bid by bid. The
second settles ties at the screen's bound by the lottery. The third solves the auction, and keeps
each buyer's best ads at its prices.
"""

from collections.abc import Sequence

import numpy as np

from engine.ads.bids import PackedBids, SlotTerms, pack_slots
from engine.ads.clearing import Clearing, clear
from engine.ads.kernel.packed import TERM_PACE
from engine.ads.kernel.screen import rank_bids
from engine.ads.market import ENGINE_VERSION, AdMarket
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled
from engine.solver import WorkLimit

_TIE = 1e-13  # wider than rounding, and finer than the gap between two caps' drops

_rank_bids = compiled(rank_bids)


def best_rows(
    slots: Sequence[SlotTerms], bids: PackedBids, seed: int, limit: WorkLimit, first: int, most: int
) -> Array:
    """The best `most` of the rows from `first` on, or more if more can win or set a price."""
    scores, needed, floor_rows = _rank_bids(pack_slots(slots), *bids[:3])
    needed[:first] = needed[floor_rows] = True
    in_lottery = np.zeros(len(scores), np.int64)
    if needed.sum() > first + most:
        market = AdMarket(slots, _only(bids, needed), seed, ENGINE_VERSION, screened=False)
        order = market.draw(np.arange(len(market.buyers)))
        in_lottery[market.rows] = order.argsort()[market.buyer_of_each_bid()]
        needed = _mask(len(scores), np.take(market.rows, market.bids_of(_leaders(market, order))))
        needed[:first] = needed[floor_rows] = True
    if needed.sum() > first + most:
        whole = clear(slots, _only(bids, needed), seed, limit)
        few = _mask(len(scores), _rows_in_demand(whole))
        few[:first] = few[floor_rows] = True
        if _charges(clear(slots, _only(bids, few), seed, limit)) == _charges(whole):
            needed = few
    merit = np.where(needed, np.inf, scores)[first:]
    count = min(max(most, needed[first:].sum()), len(merit))
    near = np.flatnonzero(merit >= np.partition(merit, -count)[-count])
    best = near[np.lexsort((in_lottery[first:][near], -merit[near]))[:count]]
    rows: Array = first + np.sort(best)
    return rows


def _leaders(market: AdMarket, order: Array) -> Array:
    """On each of m slots, the m + 1 buyers who would pay most, and the first m + 1 of those tied.

    A buyer who is behind so many can get no slot, since one of them would get it first.
    """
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


def _mask(size: int, rows: Sequence[int] | Array) -> Array:
    mask = np.zeros(size, np.bool_)
    mask[rows] = True
    return mask


def _only(bids: PackedBids, kept: Array) -> PackedBids:
    terms = bids.terms.copy()
    terms[TERM_PACE] *= kept
    return bids._replace(terms=terms)
