"""Clears one auction: screens its bids, reduces and solves the contenders, checks, and charges."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import lt
from typing import NamedTuple

import numpy as np

from engine.ads.bids import PackedBids, SlotTerms
from engine.ads.kernel.charges import charges
from engine.ads.market import ENGINE_VERSION, AdMarket
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled
from engine.solver import LinearMarket, Solution, WorkLimit, solve

_charges = compiled(charges)


class Sale(NamedTuple):
    """What became of one slot."""

    bid: int | None  # the winner's number in the market, or None if the slot is unsold
    row: int | None  # the winner's row among the packed bids
    score: float  # the slot's price in the market: quality × expected revenue
    revenue_cpm: float  # the winner's unrounded charge per thousand impressions, or the floor
    price_micros: int  # the charge, in the winner's own unit
    ctr: float | None
    utility: float


@dataclass(slots=True)
class Clearing:
    """An auction with its lowest equilibrium. The service reads `seed`, `rows` and the methods."""

    seed: int
    ads: AdMarket
    market: LinearMarket
    solution: Solution  # in floats
    winners: Array  # by slot: a bid, or NONE

    @property
    def rows(self) -> list[int]:
        """For each bid in the market, its row among the packed bids."""
        return self.ads.rows

    @property
    def fell_back(self) -> bool:
        """Whether floats did not suffice."""
        return self.solution.exact

    def sales(self) -> list[Sale]:
        solution = self.solution
        utilities = solution.utilities[solution.owner] if len(solution.utilities) else None
        return self.sales_at(solution.prices, self.winners, utilities)

    def sales_at(self, scores: Array, bids: Array, utilities: Array | None = None) -> list[Sale]:
        """What these bids would be charged at these scores.

        That is the nearest micro, but never under a floor in the bid's own unit, and never above
        its cap or its break-even price, rounded down.
        """
        ads, sales = self.ads, []
        found = _charges(scores, bids, ads.bids.break_even, ads.is_current, *ads.table).tolist()
        gains = [0.0] * len(found) if utilities is None else utilities.tolist()
        for bid, score, gain, (revenue, micros, ctr, least) in zip(
            bids.tolist(), scores.tolist(), gains, found, strict=True
        ):
            if bid == NONE:
                sales.append(Sale(None, None, score, revenue, 0, None, 0.0))
                continue
            if least >= 0 and ads.bids.curve[bid, len(sales)] != NONE:
                micros = max(least, min(micros, ads.break_even_micros(bid, len(sales))))
            rate, gain = None if ctr < 0 else ctr, gain / ads.utility_factor(bid)
            sales.append(Sale(bid, ads.rows[bid], score, revenue, int(micros), rate, gain))
        return sales


def clear(
    slots: Sequence[SlotTerms],
    bids: PackedBids,
    seed: int,
    limit: WorkLimit,
    version: str = ENGINE_VERSION,
    *,
    screened: bool = True,
) -> Clearing:
    """Finds the lowest equilibrium. Raises TooLargeError once the limit is spent.

    The screen changes no winner or price. Turn it off to explain or compare the losing bids too.
    """
    ads = AdMarket(slots, bids, seed, version, screened)
    market = ads.linear()
    solution = solve(market, limit, ads.draw)
    winners = ads.best_bids(solution.prices, solution.owner)
    solution = _in_floats(solution, market)
    # The solver has checked the contenders. No other bid may want any slot at its price.
    if screened and not all(map(lt, ads.ceilings.tolist(), solution.prices.tolist())):
        return clear(slots, bids, seed, limit, version, screened=False)
    return Clearing(seed, ads, market, solution, winners)


def _in_floats(solution: Solution, market: LinearMarket) -> Solution:
    """A floor in score is a product, which floats round their own way. A price at it stays so."""
    if not solution.exact:
        return solution
    rounded, floors = solution.in_floats(), market.edges.floors
    at_floor = solution.prices <= market.exact_rows(solution.owner[:0]).floors
    return rounded._replace(prices=np.where(at_floor, floors, np.maximum(rounded.prices, floors)))
