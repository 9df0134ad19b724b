"""An auction's explanation and comparison, in names and sentences."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from app.auctions.clearing import outcome, own_outcome, solve, within_budget
from app.auctions.record import Record, damaged, revenue, shown, significant
from app.auctions.request import Request, stored_request
from app.core.money import UNITS, amount
from clearslot.wire.auctions import SlotResult
from clearslot.wire.audits import (
    MOST_ENVY,
    BidReason,
    Comparison,
    Envy,
    Explanation,
    Link,
    MechanismResult,
    Simulation,
    SlotReason,
)
from engine.ads import MECHANISMS, NONE, Array, Budget, Fate, Mechanism, Reasons, envy, explain

_LOSS_CODES = {"below_floor": 100, "outbid": 102, "lost_tie": 102}  # OpenRTB's loss reasons
_SOLVES = 4  # an explanation solves many small markets, so it gets this many auctions' budgets


class Analysis:
    """One auction, solved once. Each view of it is worked out when it is first asked for."""

    def __init__(self, request: Request, solver_budget: int, seed: int | None = None) -> None:
        self.request = request
        self.clearing = solve(request, Budget(solver_budget), seed)
        self.slots: list[SlotResult] = shown(own_outcome(request, self.clearing))
        self._budget = Budget(_SOLVES * solver_budget)

    @classmethod
    def of_record(cls, record: Record, solver_budget: int) -> "Analysis":
        """Refuses a damaged record, since it would explain an auction that did not take place."""
        if record.computed_digest() != record.digest:
            raise damaged(record.id, "it does not match its digest. Replay it to see what differs")
        return cls(stored_request(record), solver_budget, record.seed)

    @cached_property
    def reasons(self) -> Reasons:
        with within_budget():
            return explain(self.clearing, self._budget)

    @cached_property
    def fates(self) -> list[Fate]:
        return self.reasons.fates()

    def explanation(self) -> Explanation:
        row_of = {bid.name: row for row, bid in enumerate(self.request.bids)}
        rows = (row_of[bid.name] for bid in self.request.auction.bids or ())
        return Explanation(self.slot_reasons(), self.bid_reasons(rows))

    def slot_reasons(self) -> list[SlotReason]:
        result = []
        for index, slot in enumerate(self.slots):
            links = self.reasons.chain(index)
            chain = [Link(self.slots[place].id, self._name(bid)) for place, bid in links]
            reason = _slot_sentence(slot, chain)
            result.append(SlotReason(slot.id, slot.price_cpm, chain[0].set_by, chain, reason))
        return result

    def bid_reasons(self, rows: Iterable[int]) -> list[BidReason]:
        result = []
        for row in rows:
            bid, fate, menu = self.request.bids[row], self.fates[row], self.reasons.menu(row)
            held = self.reasons.held.get(row)
            result.append(
                BidReason(
                    bid.name,
                    bid.pricing,
                    fate,
                    None if held is None else self.slots[held].id,
                    _LOSS_CODES.get(fate),
                    _shown_menu(menu),
                    self._bid_sentence(row, menu),
                )
            )
        return result

    def comparison(self) -> Comparison:
        return Comparison(**{name: self._under(name) for name in MECHANISMS})

    def simulation(self, default_currency: str) -> Simulation:
        return Simulation(
            self.request.currency(default_currency),
            self.clearing.seed,
            revenue(self.slots),
            self.slots,
            self.explanation(),
            self.comparison(),
        )

    def _name(self, bid: int) -> str | None:
        return None if bid == NONE else self.request.bids[bid].name

    def _under(self, mechanism: Mechanism) -> MechanismResult:
        with within_budget():
            allocation = MECHANISMS[mechanism](self.clearing, self._budget)
        slots = shown(outcome(self.request, self.clearing, allocation.prices, allocation.owner))
        envious = envy(self.clearing, allocation)
        listed = [
            Envy(self.request.bids[bid].name, slots[slot].id, self._name(allocation.owner[slot]))
            for bid, slot in envious[:MOST_ENVY]
        ]
        return MechanismResult(revenue(slots), slots, len(envious), listed)

    def _bid_sentence(self, row: int, menu: Array) -> str:
        bid, fate, edges = self.request.bids[row], self.fates[row], self.clearing.market.edges
        unit = UNITS[bid.pricing]
        if fate == "ineligible":
            return (
                "It bid on no slot: each has a null value or curve, or a null or zero click rate."
            )
        if fate == "below_floor":
            return "The most that it would pay is under the floor of every slot that it bid on."
        if fate == "won":
            slot = self.slots[self.reasons.held[row]]
            price = amount(slot.winner.price if slot.winner else 0)
            return f"It won {slot.id} at {price} {unit}, the best deal on its menu."
        limit = edges.break_even[row]
        with np.errstate(all="ignore"):
            share = np.where(limit < 0, -1, np.nan_to_num(limit / self.reasons.loser_menu, nan=1))
        nearest = int(share.argmax())
        name, price = self.slots[nearest].id, amount(menu[nearest])
        if fate == "lost_tie":
            return f"It would just break even on {name} at {price} {unit}, and lost the tie."
        most = limit[nearest] / edges.price_scale[row, nearest]
        most = most if bid.max_price is None else min(most, bid.max_price)
        return (
            f"It came closest on {name}, which was on offer to it at {price} {unit}, "
            f"but it would pay at most {amount(most)}."
        )


def _shown_menu(menu: Array) -> list[float | None]:
    """Nine places are finer than any charge, and coarser than float rounding."""
    prices = menu.round(9).tolist()
    return [None if p != p else p if p < 1e4 else significant(p) for p in prices]


def _slot_sentence(slot: SlotResult, chain: list[Link]) -> str:
    price, setter = f"{amount(slot.price_cpm)} {UNITS['cpm']}", chain[0].set_by
    if slot.winner is None:
        return f"It is unsold: no bid left without a slot would pay its floor of {price}."
    if setter is None:
        return f"It sold at its floor of {price}, since no other bid would rather have it there."
    if len(chain) == 1:
        return f"At any less than {price}, {setter}, who won nothing, would want it."
    return f"At any less than {price}, {setter} would rather have it than {chain[1].slot}."
