"""Why each slot has its price, and what each bid was offered."""

from collections import deque
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from engine.ads.bids import lottery
from engine.ads.clearing import Clearing
from engine.kernel.edges import NONE, Array
from engine.kernel.lowest import TOLERANCE
from engine.solver import Budget, solve_highest

Fate: TypeAlias = Literal["won", "outbid", "lost_tie", "below_floor", "ineligible"]


@dataclass(frozen=True)
class Reasons:
    clearing: Clearing
    held: dict[int, int]  # each winning bid's slot
    set_by: list[int]  # by slot: the bid that holds its price up, or NONE at the floor
    winner_menus: dict[int, Array]  # slot prices, by winning bid
    loser_menu: Array

    def chain(self, slot: int) -> list[tuple[int, int]]:
        """`(slot, bid that sets its price)`, then that bid's own slot, on to a loser or a floor."""
        return _chain(self.set_by, self.held, slot)

    def menu(self, bid: int) -> Array:
        """The price of each slot to a bid, in its own unit; NaN where it has no bid."""
        edges = self.clearing.market.edges
        scale = np.where(edges.curve[bid] == NONE, np.nan, edges.price_scale[bid])
        prices: Array = self.winner_menus.get(bid, self.loser_menu) / scale
        return prices

    def fates(self) -> list[Fate]:
        """By bid."""
        edges, solution = self.clearing.market.edges, self.clearing.solution
        pinned = self.loser_menu <= solution.prices * (1 + TOLERANCE)
        tied = (solution.tight & pinned).sum(axis=1).tolist()
        over_floor = (edges.break_even >= edges.floors * (1 - TOLERANCE)).sum(axis=1).tolist()

        def fate(bid: int) -> Fate:
            if bid in self.held:
                return "won"
            if over_floor[bid]:
                return "lost_tie" if tied[bid] else "outbid"
            return "below_floor" if self._bids_somewhere(bid) else "ineligible"

        return [fate(bid) for bid in range(len(tied))]

    def _bids_somewhere(self, index: int) -> bool:
        """Asks the bid itself, since a cap under a floor also leaves no edge."""
        bid, edges = self.clearing.bids[index], self.clearing.market.edges
        rated = (edges.price_scale[index] > 0) & (edges.utility_scale[index] > 0)
        by_slot = bid.value if isinstance(bid.value, list) else bid.slot_utilities
        if by_slot is not None:
            rated &= [item is not None for item in by_slot]
        return bool(rated.any())


def explain(clearing: Clearing, budget: Budget) -> Reasons:
    """One solve for each winner, and one for all losers.

    A bid's menu is the highest equilibrium without it (Theorem 2). When a winner leaves, the loser
    at the end of its slot's chain moves in (Theorem 5), so no other loser need take part.
    """
    held = {bid: slot for slot, bid in enumerate(clearing.solution.owner.tolist()) if bid != NONE}
    set_by = _price_setters(clearing, held)

    def highest_prices(bids: set[int]) -> Array:
        return solve_highest(clearing.market, np.array(sorted(bids), np.int64), budget).prices

    menus = {}
    for bid, slot in held.items():
        _, successor = _chain(set_by, held, slot)[-1]
        menus[bid] = highest_prices({*held, successor} - {bid, NONE})
    return Reasons(clearing, held, set_by, menus, highest_prices(set(held)))


def _price_setters(clearing: Clearing, held: dict[int, int]) -> list[int]:
    """Search out from the losers and the floors, so that every chain is a shortest one."""
    solution = clearing.solution
    owner = solution.owner.tolist()
    at_floor = np.flatnonzero(solution.prices == clearing.market.edges.floors).tolist()
    contenders = lottery(clearing.bids, clearing.seed)(np.flatnonzero(solution.tight.any(axis=1)))
    queue = deque(bid for bid in contenders.tolist() if bid not in held)
    queue += (owner[slot] for slot in at_floor if owner[slot] != NONE)
    set_by = dict.fromkeys(at_floor, NONE)
    while len(set_by) < len(owner):
        bid = queue.popleft()
        for slot in np.flatnonzero(solution.tight[bid]).tolist():
            if slot not in set_by:
                set_by[slot] = bid
                queue.append(owner[slot])
    return [set_by[slot] for slot in range(len(owner))]


def _chain(set_by: list[int], held: dict[int, int], slot: int) -> list[tuple[int, int]]:
    links = [(slot, set_by[slot])]
    while set_by[slot] in held:
        slot = held[set_by[slot]]
        links.append((slot, set_by[slot]))
    return links
