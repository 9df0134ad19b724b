"""An auction's explanation and comparison, in names and sentences."""

from collections.abc import Iterable
from functools import cached_property

from app.auctions.clearing import outcome, solve, within_budget
from app.auctions.record import Record, damaged, revenue, shown, significant
from app.auctions.roster import Roster, stored_roster
from app.audit import sentences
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
from engine.ads import ENGINE_VERSION, MECHANISMS, Budget, Fate, Mechanism, Reasons, outcome_under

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
        self.clearing = solve(roster, Budget(solver_budget), seed, engine)
        self.sales = self.clearing.sales()
        self.slots: list[SlotResult] = shown(outcome(roster, self.sales))
        self.excluded = roster.resolution.excluded if roster.resolution else None
        self._budget = Budget(_SOLVES * solver_budget)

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
        with within_budget():
            return self.reasons.fates()

    def explanation(self) -> Explanation:
        rows = self.roster.rows_as_sent()
        return Explanation(self.slot_reasons(), self.bid_reasons(rows), self.excluded)

    def slot_reasons(self) -> list[SlotReason]:
        result = []
        for index, slot in enumerate(self.slots):
            links = self.reasons.chain(index)
            chain = [Link(self.slots[place].id, self._name(row)) for place, row in links]
            reason = sentences.about_slot(slot, chain)
            result.append(SlotReason(slot.id, slot.price_cpm, chain[0].set_by, chain, reason))
        return result

    def bid_reasons(self, rows: Iterable[int]) -> list[BidReason]:
        with within_budget():
            return list(map(self._bid_reason, rows))

    def comparison(self) -> Comparison:
        return Comparison(**{name: self.under(name) for name in MECHANISMS})

    def under(self, mechanism: Mechanism) -> MechanismResult:
        with within_budget():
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
            reason = sentences.about_winner(self.slots[held], passed_over=fate == "passed_over")
        elif fate in ("outbid", "lost_tie"):
            miss, slots = self.reasons.near_miss(row), self.slots
            sets = [slot.id for n, slot in enumerate(slots) if self._setters[n] == row]
            reason = sentences.about_loser(
                bid.pricing, miss, slots[miss.slot], sets, tied=fate == "lost_tie"
            )
        else:
            reason = sentences.NOT_IN_THE_RUNNING[fate]
        if held is None:
            reason += sentences.about_budget(bid.pricing, *self.roster.pace_and_cap(row))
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
