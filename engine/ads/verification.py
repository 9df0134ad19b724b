"""Checks an outcome that was not just solved here, such as that of a stored record."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.ads.clearing import Clearing, Sale
from engine.ads.kernel.table import MICROS, revenue_scale
from engine.ads.market import rationals
from engine.kernel.check import Flaw, check, check_in_floats
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled
from engine.kernel.lowest import TOLERANCE
from engine.rational import ZERO, rational
from engine.solver import WorkLimit, solve_exactly

Violation: TypeAlias = Literal[
    "under_floor",
    "unsold_above_floor",
    "no_bid",
    "two_slots",
    "past_break_even",
    "wrong_utility",
    "envy",
    "fillable",
    "not_lowest",
    "worse_ad",
]

_VIOLATIONS: dict[int, Violation] = {
    Flaw.UNDER_FLOOR: "under_floor",
    Flaw.UNSOLD_ABOVE_FLOOR: "unsold_above_floor",
    Flaw.NO_EDGE: "no_bid",
    Flaw.TWO_GOODS: "two_slots",
    Flaw.PAST_BREAK_EVEN: "past_break_even",
    Flaw.WRONG_UTILITY: "wrong_utility",
    Flaw.ENVY: "envy",
    Flaw.FILLABLE: "fillable",
    Flaw.NOT_LOWEST: "not_lowest",
}

_check = compiled(check_in_floats)


class ClaimedSale(NamedTuple):
    """What an outcome says of one slot."""

    bid: int | None
    score: float
    revenue_cpm: float
    utility: float


class CheckFailure(NamedTuple):
    """The rule of an equilibrium that an outcome breaks, and where."""

    violation: Violation
    bid: int | None
    slot: int


class Verdict(NamedTuple):
    """What is wrong with the sales that an outcome claims, if anything."""

    failure: CheckFailure | None  # of the independent check
    mispriced: dict[int, float]  # the right revenue of each slot whose price is off


class Verifier:
    """Checks claimed sales against an auction that was cleared again, without the screen."""

    def __init__(self, clearing: Clearing, claims: Sequence[ClaimedSale]) -> None:
        self._clearing, self._claims = clearing, claims
        self._bids = np.array([NONE if claim.bid is None else claim.bid for claim in claims])
        self._scores = np.array([claim.score for claim in claims], float)
        self._buyer_of = np.append(clearing.ads.buyer_of_each_bid(), NONE)
        self._owner = self._buyer_of[self._bids]
        self._utilities = np.zeros(len(clearing.ads.buyers))
        for buyer, claim in zip(self._owner.tolist(), claims, strict=True):
            if claim.bid is not None:
                self._utilities[buyer] = claim.utility * clearing.ads.utility_factor(claim.bid)

    @cached_property
    def expected(self) -> list[Sale]:
        """The sales, with their charges, that follow from the claimed winners and scores."""
        return self._clearing.sales_at(self._scores, self._bids)

    def in_floats(self) -> Verdict:
        """Check in floats that the claims are the lowest equilibrium."""
        edges = self._clearing.market.edges
        flaw, buyer, slot = _check(self._scores, self._utilities, self._owner, TOLERANCE, *edges)
        failure = self._failure(flaw, buyer, slot)
        return Verdict(failure, self._mispriced(self._clearing.solution.prices))

    def exactly(self, limit: WorkLimit) -> Verdict:
        """Solve the auction in fractions, and check the claims against that."""
        market, owner = self._clearing.market, self._owner
        sold = owner != NONE
        exact = solve_exactly(market, limit, self._clearing.ads.draw)
        rows = np.union1d(market.contenders(), owner[sold])
        edges = market.exact_edges(rows, limit)
        row_of = np.where(sold, np.searchsorted(rows, owner), NONE)
        scores = np.where(sold, exact.prices, edges.floors)
        utilities = np.where(np.isin(rows, owner), exact.utilities[rows], ZERO)
        at_floor = self._scores == market.edges.floors  # which a float can only come near
        claimed = np.where(at_floor, edges.floors, rationals(self._scores.tolist()))

        # A tolerance sees ties that are not there, so the matching is first tried with none. But
        # floats may settle a near-tie another way, and that matching may hold at its prices alone.
        for at_scores, at_utilities, tolerance in (
            (scores, utilities, ZERO),
            (scores, utilities, rational(TOLERANCE)),
            (claimed, rationals(self._utilities[rows].tolist()), rational(TOLERANCE)),
        ):
            flaw, row, slot = check(edges, at_scores, at_utilities, row_of, tolerance)
            if flaw == Flaw.SOUND:
                break
        failure = self._failure(flaw, NONE if row == NONE else int(rows[row]), int(slot))
        return Verdict(failure, self._mispriced(exact.prices.astype(float)))

    def _failure(self, flaw: int, buyer: int, slot: int) -> CheckFailure | None:
        ads = self._clearing.ads
        if flaw != Flaw.SOUND:
            buyers = np.full(len(self._bids), buyer)
            bid = None if buyer == NONE else ads.best_bids(self._scores, buyers).item(slot)
            return CheckFailure(_VIOLATIONS[flaw], bid, slot)
        wrong_ad = self._bids != self._clearing.winners
        if wrong_ad.any():
            wrong_ad &= self._bids != ads.best_bids(self._scores, self._owner)
        if wrong_ad.any():
            slot = int(wrong_ad.argmax())
            return CheckFailure("worse_ad", self._bids.item(slot), slot)
        return None

    def _mispriced(self, scores: Array) -> dict[int, float]:
        """Find prices that are off by both a micro of the winner's unit and a relative 1e-12."""
        mispriced, table = {}, self._clearing.ads.table
        same = (scores == self._scores).all()
        correct = self.expected if same else self._clearing.sales_at(scores, self._bids)
        for slot, (claim, sale) in enumerate(zip(self._claims, correct, strict=True)):
            if claim.revenue_cpm != sale.revenue_cpm:
                scale = 1 if claim.bid is None else min(1, revenue_scale(table, claim.bid, slot))
                allowed = max(scale / MICROS, TOLERANCE * sale.revenue_cpm)
                if not abs(claim.revenue_cpm - sale.revenue_cpm) <= allowed:
                    mispriced[slot] = sale.revenue_cpm
        return mispriced
