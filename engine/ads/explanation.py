"""Works out why each slot has its price, what each bid was offered, and its curve for a chart."""

from collections import deque
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.ads.clearing import Clearing
from engine.ads.kernel.table import (
    CAP,
    FLOOR_CPC,
    FLOOR_CPM,
    IS_CPC,
    MICROS,
    MIN_PRICE,
    QUALITY,
    SIZE,
    START,
    curve_on,
)
from engine.kernel.edges import NONE, Array
from engine.kernel.lowest import TOLERANCE
from engine.solver import WorkLimit, solve_highest


class UnitPrices:
    """Converts scores to each bid's own unit, per click or per thousand, with its floor and cap.

    The arrays are bids × slots, with NaN where a bid cannot take a slot.
    """

    def __init__(self, clearing: Clearing) -> None:
        table, edges = clearing.ads.table, clearing.ads.bids
        slot_terms = table.numbers[: 3 * table.slots].reshape(3, -1)
        cap, min_price, self.quality = (
            table.numbers[table.bids[:, START] + field][:, None]
            for field in (CAP, MIN_PRICE, QUALITY)
        )
        self.scale = np.where(edges.curve == NONE, np.nan, edges.price_scale)
        self.cap = np.where(cap < 0, np.inf, cap / MICROS)
        min_price = np.maximum(min_price, table.bids[:, [IS_CPC]] * slot_terms[FLOOR_CPC]) / MICROS
        self.floor = np.maximum(min_price, slot_terms[FLOOR_CPM] * self.quality / self.scale)
        # The most that each bid would pay, as a score. It is negative if the bid never buys.
        self.highest_score: Array = np.fmin(edges.break_even, self.cap * self.scale)

    def charge(self, scores: Array, bid: int | slice = slice(None)) -> Array:
        """Return what bids would be charged at these scores, unrounded, willing or not."""
        charges: Array = np.maximum(scores / self.scale[bid], self.floor[bid])
        return charges


BidOutcome: TypeAlias = Literal[
    "won", "passed_over", "outbid", "lost_tie", "below_floor", "ineligible"
]


class NearMiss(NamedTuple):
    """The slot that a losing bid came closest to. Amounts are in the bid's own unit."""

    slot: int
    menu_price: float
    highest_price: float  # that the bid would pay
    at_cap: bool


class Explainer:
    """Explains an auction that was cleared without the screen.

    Bids are numbered as in its market. A bid's menu is the price at which each slot was on offer
    to it. Each menu costs one solve, when it is first asked for.
    """

    def __init__(self, clearing: Clearing, limit: WorkLimit) -> None:
        self._clearing, self._limit = clearing, limit
        self._units = UnitPrices(clearing)
        self._buyer_of = clearing.ads.buyer_of_each_bid()
        owner = clearing.solution.owner.tolist()
        self._slot_of_buyer = {buyer: slot for slot, buyer in enumerate(owner) if buyer != NONE}
        self._menus: dict[int, Array] = {}

    def slot_of(self, bid: int) -> int | None:
        """Return the slot that this bid's buyer won, with this bid or another."""
        return self._slot_of_buyer.get(self._buyer_of.item(bid))

    def chain(self, slot: int) -> list[tuple[int, int | None]]:
        """Trace what sets a slot's price, as a list of `(slot, bid that sets its price)`.

        If that bid's buyer won a slot, that slot comes next. The list ends at a loser, or at None
        for a floor.
        """
        links = _chain(self._setters_of_charges, self._slot_of_buyer, slot)
        return [
            (place, None if self._setting_bids[place] == NONE else self._setting_bids[place])
            for place, _ in links
        ]

    def menu(self, bid: int) -> list[float | None]:
        """List the price of each slot to a bid, in its own unit. None where it did not bid."""
        prices = self._units.charge(self.menu_scores(bid), bid).tolist()
        return [price if price == price else None for price in prices]

    def menu_scores(self, bid: int) -> Array:
        """Return a bid's menu as scores: the highest equilibrium without its buyer (Theorem 2).

        When a winner leaves, the loser at the end of its slot's chain moves in (Theorem 5), so no
        other loser need take part. All losers have one menu.
        """
        buyer = self._buyer_of.item(bid)
        return self._menu_without(buyer if buyer in self._slot_of_buyer else NONE)

    def near_miss(self, bid: int) -> NearMiss:
        """Find the slot where a losing bid would pay the largest share of its menu price."""
        units, menu = self._units, self._units.charge(self.menu_scores(bid), bid)
        highest_price = units.highest_score[bid] / units.scale[bid]
        with np.errstate(all="ignore"):
            share = np.where(highest_price >= 0, np.nan_to_num(highest_price / menu, nan=1), -1)
        slot = int(share.argmax())
        break_even = self._clearing.ads.bids.break_even[bid, slot]
        at_cap = bool(break_even > units.highest_score[bid, slot])
        return NearMiss(slot, menu.item(slot), highest_price.item(slot), at_cap)

    def outcomes(self) -> list[BidOutcome]:
        """Say of each bid whether it won and, if not, why."""
        edges, solution = self._clearing.ads.bids, self._clearing.solution
        menu, break_even = self._menu_without(NONE), edges.break_even
        ties = solution.tight[self._buyer_of] & (break_even >= solution.prices * (1 - TOLERANCE))
        ties &= menu <= solution.prices * (1 + TOLERANCE)
        if self._clearing.ads.is_current:
            # A bid held back by its cap tied too, if a luckier lottery draw would have won.
            past_cap = self._units.highest_score + self._units.scale / MICROS
            ties |= (break_even > self._units.highest_score) & (menu < past_cap * (1 - 1e-14))
        tied = ties.sum(axis=1).tolist()
        over_floor = (break_even >= edges.floors * (1 - TOLERANCE)).sum(axis=1).tolist()
        winners = set(self._clearing.winners.tolist())

        def bid_outcome(bid: int, buyer: int) -> BidOutcome:
            if buyer in self._slot_of_buyer:
                return "won" if bid in winners else "passed_over"
            if over_floor[bid]:
                return "lost_tie" if tied[bid] else "outbid"
            return "below_floor" if self._bids_somewhere(bid) else "ineligible"

        return [bid_outcome(bid, buyer) for bid, buyer in enumerate(self._buyer_of.tolist())]

    def _menu_without(self, buyer: int) -> Array:
        if buyer not in self._menus:
            others = set(self._slot_of_buyer)
            if buyer != NONE:
                slot = self._slot_of_buyer[buyer]
                _, successor = _chain(self._setters_of_scores, self._slot_of_buyer, slot)[-1]
                others = {*others, successor} - {buyer, NONE}
            rows = np.array(sorted(others), np.int64)
            self._menus[buyer] = solve_highest(self._clearing.market, rows, self._limit).prices
        return self._menus[buyer]

    def _bids_somewhere(self, bid: int) -> bool:
        """True if a bid offers on any slot. Edges cannot tell, as a cap under a floor has none."""
        table, edges = self._clearing.ads.table, self._clearing.ads.bids
        rated = np.flatnonzero((edges.price_scale[bid] > 0) & (edges.utility_scale[bid] > 0))
        return any(table.curves[curve_on(table, bid, slot), SIZE] for slot in rated.tolist())

    @cached_property
    def _setters_of_scores(self) -> list[int]:
        return self._setters(self._clearing.solution.prices == self._clearing.market.edges.floors)

    @cached_property
    def _setters_of_charges(self) -> list[int]:
        """By slot, the buyer that sets its charge. NONE if the winner pays its own floor."""
        clearing, units = self._clearing, self._units
        scores, winners = clearing.solution.prices, clearing.winners
        at_floor, sold = scores == clearing.market.edges.floors, winners != NONE
        own_floor = units.floor[winners[sold], sold] * units.scale[winners[sold], sold]
        at_floor[sold] |= scores[sold] < own_floor
        return self._setters(at_floor)

    @cached_property
    def _setting_bids(self) -> list[int]:
        """By slot, the bid with which the buyer that sets its charge would take it."""
        setters = np.array(self._setters_of_charges, np.int64)
        bids: list[int] = self._clearing.ads.best_bids(
            self._clearing.solution.prices, setters
        ).tolist()
        return bids

    def _setters(self, at_floor: Array) -> list[int]:
        """Find the buyer that sets each slot's score, or NONE for a slot that is `at_floor`.

        The search spreads out from the losers and the floors, so that every chain is a shortest
        one.
        """
        solution = self._clearing.solution
        owner, floors = solution.owner.tolist(), np.flatnonzero(at_floor).tolist()
        contenders = self._clearing.ads.draw(np.flatnonzero(solution.tight.any(axis=1))).tolist()
        queue = deque(buyer for buyer in contenders if buyer not in self._slot_of_buyer)
        queue += (owner[slot] for slot in floors if owner[slot] != NONE)
        set_by = dict.fromkeys(floors, NONE)
        while len(set_by) < len(owner):
            buyer = queue.popleft()
            for slot in np.flatnonzero(solution.tight[buyer]).tolist():
                if slot not in set_by:
                    set_by[slot] = buyer
                    queue.append(owner[slot])
        return [set_by[slot] for slot in range(len(owner))]


def _chain(set_by: list[int], slot_of_buyer: dict[int, int], slot: int) -> list[tuple[int, int]]:
    links = [(slot, set_by[slot])]
    while set_by[slot] in slot_of_buyer:
        slot = slot_of_buyer[set_by[slot]]
        links.append((slot, set_by[slot]))
    return links


def bids_by_nearness(clearing: Clearing) -> list[int]:
    """List the winners by slot, and then the rest by how near they came to any slot's score."""
    nearness = (clearing.ads.bids.break_even / (clearing.solution.prices + 1e-9)).max(axis=1)
    winners = [bid for bid in clearing.winners.tolist() if bid != NONE]
    return list(dict.fromkeys([*winners, *np.argsort(-nearness, kind="stable").tolist()]))


def highest_bids(clearing: Clearing, slot: int, count: int) -> list[int]:
    """List the bids that would pay most for a slot, of those that would buy it at all."""
    break_even = clearing.ads.bids.break_even[:, slot]
    highest = np.argsort(-break_even, kind="stable")[:count].tolist()
    return [bid for bid in highest if break_even[bid] >= 0]


def curve_points(clearing: Clearing, bid: int, slot: int) -> list[tuple[float, float]]:
    """Trace a bid's utility for a slot against the slot's score, down to zero utility."""
    edges = clearing.ads.bids
    curve = edges.curve[bid, slot]
    knots = slice(edges.first_knot[curve], edges.first_knot[curve + 1])
    scores = edges.knot_price[knots] * edges.price_scale[bid, slot]
    utilities = edges.knot_utility[knots] * edges.utility_scale[bid, slot]
    utilities /= clearing.ads.utility_factor(bid)
    above = [(x, y) for x, y in zip(scores.tolist(), utilities.tolist(), strict=True) if y > 0]
    return [*above, (edges.break_even.item(bid, slot), 0.0)]
