"""Explains an auction's prices in sentences, and compares them with other mechanisms'."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property

from app.auctions.clearing import outcome, solve, within_work_limit
from app.auctions.record import Record, damaged, revenue, shown, significant
from app.auctions.roster import Roster, stored_roster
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
from engine.ads import (
    ENGINE_VERSION,
    MECHANISMS,
    Fate,
    Mechanism,
    NearMiss,
    Reasons,
    WorkLimit,
    outcome_under,
)

# Finds the amounts in these sentences by the words around them, since a name may be a number too.
AMOUNT = re.compile(
    r"(?:(?<= at )|(?<= of )|(?<= than )|(?<= at most ))([0-9]{1,30}\.[0-9]{2,6})"
    r"(?= per (?:click|thousand)|\.$|\. It )"
)

NOT_IN_THE_RUNNING = {
    "ineligible": "It bid on no slot: on each, it has no value or curve, or no click rate.",
    "below_floor": "The most that it would pay is under its floor on every slot that it bid on.",
}


def about_slot(slot: SlotResult, chain: Sequence[Link]) -> str:
    price, setter = f"{amount(slot.price_cpm)} {UNITS['cpm']}", chain[0].set_by
    if slot.winner is None:
        return "It is unsold: no advertiser left without a slot would pay its floor."
    if setter is None:
        floor = f"{amount(slot.winner.price)} {UNITS[slot.winner.pricing]}"
        return f"It sold at the winner's floor of {floor}, since no other bid pushed it higher."
    if len(chain) == 1:
        return f"At any less than {price}, {setter}, who won nothing, would want it."
    return f"At any less than {price}, {setter} would rather have it than {chain[1].slot}."


def about_winner(slot: SlotResult, *, passed_over: bool) -> str:
    assert slot.winner is not None
    sale = f"{slot.id} at {amount(slot.winner.price)} {UNITS[slot.winner.pricing]}"
    if passed_over:
        return f"Its advertiser won {sale} with {slot.winner.ad}, which gains it no less."
    return f"It won {sale}, the best deal on its menu."


def about_loser(
    pricing: str, miss: NearMiss, slot: SlotResult, sets: Sequence[str], *, tied: bool
) -> str:
    """`sets` are the slots whose price it holds up."""
    offer = f"{amount(miss.menu_price)} {UNITS[pricing]}"
    if tied and miss.at_cap:
        cap = f"{amount(miss.most)} {UNITS[pricing]}"
        return f"It met another bid at its cap of {cap} on {slot.id}, and lost the lottery."
    if tied:
        return f"It would just break even on {slot.id} at {offer}, and lost the tie."
    closest = (
        f"It came closest on {slot.id}, which was on offer to it at {offer}, "
        f"but it would pay at most {amount(miss.most)}."
    )
    if not sets:
        return closest
    return (
        f"{closest} It sets the price of {sets[0]}: the winner only had to beat it. "
        "To win, it would have to beat the most that a winner would pay, "
        "so its menu is dearer than that price."
    )


def about_budget(pricing: str, pace: float, cap: float | None) -> str:
    """What a campaign did to a bid, to follow the reason why it lost."""
    paced = f" Its campaign's pace had it bid {100 * pace:.4g}% of its value." if pace < 1 else ""
    if cap is None:
        return paced
    return f"{paced} What was left of its budget capped it at {amount(cap)} {UNITS[pricing]}."


_LOSS_CODES = {"below_floor": 100, "outbid": 102, "lost_tie": 102}  # OpenRTB's loss reasons
_SOLVES = 4  # an explanation solves many small markets, so it gets this many auctions' budgets


class Analysis:
    """One auction, solved once. Each view of it is worked out when it is first asked for.

    A bid's `row` is its place in `roster.entrants`.
    """

    def __init__(
        self,
        roster: Roster,
        solver_budget: int,
        seed: int | None = None,
        engine: str = ENGINE_VERSION,
    ) -> None:
        self.roster = roster
        self.clearing = solve(roster, WorkLimit(solver_budget), seed, engine)
        self.sales = self.clearing.sales()
        self.slots: list[SlotResult] = shown(outcome(roster, self.sales))
        self.excluded = roster.resolution.excluded if roster.resolution else None
        self._budget = WorkLimit(_SOLVES * solver_budget)

    @classmethod
    def of_record(cls, record: Record, solver_budget: int) -> "Analysis":
        """Refuses a damaged record, since it would explain an auction that did not take place."""
        if record.computed_digest() != record.digest:
            raise damaged(record.id, "it does not match its digest. Replay it to see what differs")
        return cls(stored_roster(record), solver_budget, record.seed, record.engine)

    @cached_property
    def reasons(self) -> Reasons:
        """Ask it for menus `within_budget`."""
        return Reasons(self.clearing, self._budget)

    @cached_property
    def fates(self) -> list[Fate]:
        with within_work_limit():
            return self.reasons.fates()

    def explanation(self) -> Explanation:
        rows = self.roster.rows_as_sent()
        return Explanation(self.slot_reasons(), self.bid_reasons(rows), self.excluded)

    def slot_reasons(self) -> list[SlotReason]:
        result = []
        for index, slot in enumerate(self.slots):
            links = self.reasons.chain(index)
            chain = [Link(self.slots[place].id, self._name(row)) for place, row in links]
            reason = about_slot(slot, chain)
            result.append(SlotReason(slot.id, slot.price_cpm, chain[0].set_by, chain, reason))
        return result

    def bid_reasons(self, rows: Iterable[int]) -> list[BidReason]:
        with within_work_limit():
            return list(map(self._bid_reason, rows))

    def comparison(self) -> Comparison:
        return Comparison(**{name: self.under(name) for name in MECHANISMS})

    def under(self, mechanism: Mechanism) -> MechanismResult:
        with within_work_limit():
            sales, envy = outcome_under(mechanism, self.clearing, self._budget)
        slots = shown(outcome(self.roster, sales))
        listed = [
            Envy(self.roster.entrants[row].name, slots[slot].id, self._name(sales[slot].bid))
            for row, slot in envy[:MOST_ENVY]
        ]
        return MechanismResult(revenue(slots), slots, len(envy), listed)

    def simulation(self, default_currency: str) -> Simulation:
        return Simulation(
            self.roster.request.currency(default_currency),
            self.clearing.seed,
            revenue(self.slots),
            self.slots,
            self.explanation(),
            self.comparison(),
            self.excluded,
        )

    def _name(self, row: int | None) -> str | None:
        return None if row is None else self.roster.entrants[row].name

    def _bid_reason(self, row: int) -> BidReason:
        bid, fate, held = self.roster.entrants[row], self.fates[row], self.reasons.slot_of(row)
        if held is not None:
            reason = about_winner(self.slots[held], passed_over=fate == "passed_over")
        elif fate in ("outbid", "lost_tie"):
            miss, slots = self.reasons.near_miss(row), self.slots
            sets = [slot.id for n, slot in enumerate(slots) if self._setters[n] == row]
            reason = about_loser(bid.pricing, miss, slots[miss.slot], sets, tied=fate == "lost_tie")
        else:
            reason = NOT_IN_THE_RUNNING[fate]
        if held is None:
            reason += about_budget(bid.pricing, *self.roster.pace_and_cap(row))
        return BidReason(
            bid.name,
            bid.pricing,
            fate,
            self.slots[held].id if held is not None and fate == "won" else None,
            _LOSS_CODES.get(fate),
            [price and _shown_price(price) for price in self.reasons.menu(row)],
            reason,
            bid.ad,
        )

    @cached_property
    def _setters(self) -> list[int | None]:
        return [self.reasons.chain(slot)[0][1] for slot in range(len(self.slots))]


def _shown_price(price: float) -> float:
    """Nine places are finer than any charge, and coarser than float rounding."""
    return round(price, 9) if price < 1e4 else significant(price)
