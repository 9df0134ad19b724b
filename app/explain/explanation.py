"""Explains an auction's prices in sentences, and compares them with other mechanisms'."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property

from app.auctions.clearing import outcome, solve, within_work_limit
from app.auctions.participants import Participant, Participants, intact_participants
from app.auctions.record import Record, revenue, significant, slot_results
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
    BidOutcome,
    Explainer,
    Mechanism,
    NearMiss,
    WorkLimit,
    outcome_under,
)

# Finds the amounts in these sentences by the words around them, since a name may be a number too.
AMOUNT = re.compile(
    r"(?:(?<= at )|(?<= of )|(?<= than )|(?<= at most ))([0-9]{1,30}\.[0-9]{2,6})"
    r"(?= per (?:click|thousand)|\.$|\. It )"
)

_UNDER_FLOOR = "The most that it would pay is under its floor on every slot that it bid on."


def _ineligible_sentence(bid: Participant) -> str:
    """Why a bid could take no slot at any price."""
    stated = bid.stated_bid()
    for rates, field in ((stated.ctr, "click rate (ctr)"), (stated.believed_ctr, "believed_ctr")):
        given = set(rates) - {None} if isinstance(rates, list) else {rates}
        if stated.pricing == "cpc" and given == {0}:
            return f"Its {field} is 0, and a cpc bid that expects no click never wins."
    return "It bid on no slot: on each, it has no value or curve, or no click rate."


def _price_sentence(slot: SlotResult, chain: Sequence[Link]) -> str:
    price, setter = f"{amount(slot.price_cpm)} {UNITS['cpm']}", chain[0].set_by
    if slot.winner is None:
        return "It is unsold: no advertiser left without a slot would pay its floor."
    if setter is None:
        floor = f"{amount(slot.winner.price)} {UNITS[slot.winner.pricing]}"
        return f"It sold at the winner's floor of {floor}, since no other bid pushed it higher."
    if len(chain) == 1:
        return f"At any less than {price}, {setter}, who won nothing, would want it."
    return f"At any less than {price}, {setter} would rather have it than {chain[1].slot}."


def _winner_sentence(slot: SlotResult, *, passed_over: bool) -> str:
    assert slot.winner is not None
    sale = f"{slot.id} at {amount(slot.winner.price)} {UNITS[slot.winner.pricing]}"
    if passed_over:
        return f"Its advertiser won {sale} with {slot.winner.ad}, which gains it no less."
    return f"It won {sale}, the best deal on its menu."


def _loser_sentence(
    pricing: str, miss: NearMiss, slot: SlotResult, sets: Sequence[str], *, tied: bool
) -> str:
    """Say why a bid lost. `sets` lists the slots whose price it sets."""
    offer = f"{amount(miss.menu_price)} {UNITS[pricing]}"
    if tied and miss.at_cap:
        cap = f"{amount(miss.highest_price)} {UNITS[pricing]}"
        return f"It met another bid at its cap of {cap} on {slot.id}, and lost the lottery."
    if tied:
        return f"It would just break even on {slot.id} at {offer}, and lost the tie."
    closest = (
        f"It came closest on {slot.id}, which was on offer to it at {offer}, "
        f"but it would pay at most {amount(miss.highest_price)}."
    )
    if not sets:
        return closest
    return (
        f"{closest} It sets the price of {sets[0]}: the winner only had to beat it. "
        "To win, it would have to beat the most that a winner would pay, "
        "so its menu is dearer than that price."
    )


def _budget_sentence(pricing: str, pace: float, cap: float | None) -> str:
    """Say how its campaign's pace or budget lowered a losing bid, if either did."""
    paced = f" Its campaign's pace had it bid {100 * pace:.4g}% of its value." if pace < 1 else ""
    if cap is None:
        return paced
    return f"{paced} What was left of its budget capped it at {amount(cap)} {UNITS[pricing]}."


_LOSS_CODES = {"below_floor": 100, "outbid": 102, "lost_tie": 102}  # OpenRTB's loss reasons
_LIMIT_MULTIPLE = 4  # of one auction's work limit, since an explanation solves many small markets


class Analysis:
    """One auction, solved once. Each view of it is worked out when it is first asked for.

    A bid's `number` is its place in the market, and in `bids`.
    """

    def __init__(
        self,
        participants: Participants,
        max_steps: int,
        seed: int | None = None,
        engine: str = ENGINE_VERSION,
    ) -> None:
        self.participants = participants
        self.clearing = solve(participants, WorkLimit(max_steps), seed, engine, screened=False)
        self.sales = self.clearing.sales()
        self.slots: list[SlotResult] = slot_results(outcome(participants, self.sales))
        self.excluded = participants.excluded
        self._limit = WorkLimit(_LIMIT_MULTIPLE * max_steps)

    @classmethod
    def of_record(cls, record: Record, max_steps: int) -> "Analysis":
        """Analyse a stored auction. A damaged record is refused, as it is not what took place."""
        return cls(intact_participants(record), max_steps, record.seed, record.engine)

    @cached_property
    def bids(self) -> list[Participant]:
        return list(map(self.participants.at, self.clearing.rows))

    @cached_property
    def explainer(self) -> Explainer:
        """The engine's explainer. Use it `within_work_limit`, since each menu takes a solve."""
        return Explainer(self.clearing, self._limit)

    @cached_property
    def outcomes(self) -> list[BidOutcome]:
        with within_work_limit():
            return self.explainer.outcomes()

    def explanation(self) -> Explanation:
        """Explains every slot's price and every bid's outcome."""
        numbers = sorted(range(len(self.bids)), key=self.clearing.rows.__getitem__)  # as sent
        return Explanation(self.slot_reasons(), self.bid_reasons(numbers), self.excluded)

    def slot_reasons(self) -> list[SlotReason]:
        """Explains each slot's price, with the chain of bids that holds it up."""
        result = []
        for index, slot in enumerate(self.slots):
            links = self.explainer.chain(index)
            chain = [Link(self.slots[place].id, self._name(number)) for place, number in links]
            reason = _price_sentence(slot, chain)
            result.append(SlotReason(slot.id, slot.price_cpm, chain[0].set_by, chain, reason))
        return result

    def bid_reasons(self, numbers: Iterable[int]) -> list[BidReason]:
        with within_work_limit():
            return list(map(self._bid_reason, numbers))

    def comparison(self) -> Comparison:
        return Comparison(**{name: self.under(name) for name in MECHANISMS})

    def under(self, mechanism: Mechanism) -> MechanismResult:
        """Works out what another mechanism would have sold, and who would be envious."""
        with within_work_limit():
            sales, envy = outcome_under(mechanism, self.clearing, self._limit)
        slots = slot_results(outcome(self.participants, sales))
        listed = [
            Envy(self.bids[number].source.name, slots[slot].id, self._name(sales[slot].bid))
            for number, slot in envy[:MOST_ENVY]
        ]
        return MechanismResult(revenue(slots), slots, len(envy), listed)

    def simulation(self, default_currency: str) -> Simulation:
        """Builds the answer to a simulation: the outcome, its explanation and the comparison."""
        return Simulation(
            self.participants.request.currency(default_currency),
            self.clearing.seed,
            revenue(self.slots),
            self.slots,
            self.explanation(),
            self.comparison(),
            self.excluded,
        )

    def _name(self, number: int | None) -> str | None:
        return None if number is None else self.bids[number].source.name

    def _bid_reason(self, number: int) -> BidReason:
        participant, bid_outcome = self.bids[number], self.outcomes[number]
        bid, held = participant.source, self.explainer.slot_of(number)
        if held is not None:
            reason = _winner_sentence(self.slots[held], passed_over=bid_outcome == "passed_over")
        elif bid_outcome in ("outbid", "lost_tie"):
            miss, tied = self.explainer.near_miss(number), bid_outcome == "lost_tie"
            sets = [slot.id for n, slot in enumerate(self.slots) if self._setters[n] == number]
            reason = _loser_sentence(bid.pricing, miss, self.slots[miss.slot], sets, tied=tied)
        elif bid_outcome == "ineligible":
            reason = _ineligible_sentence(participant)
        else:
            reason = _UNDER_FLOOR
        if held is None:
            reason += _budget_sentence(bid.pricing, participant.pace, participant.budget_cap)
        return BidReason(
            bid.name,
            bid.pricing,
            bid_outcome,
            self.slots[held].id if held is not None and bid_outcome == "won" else None,
            _LOSS_CODES.get(bid_outcome),
            [price and _shown_price(price) for price in self.explainer.menu(number)],
            reason,
            bid.ad,
        )

    @cached_property
    def _setters(self) -> list[int | None]:
        """By slot, the number of the bid that sets its price, or None if no bid does."""
        return [self.explainer.chain(slot)[0][1] for slot in range(len(self.slots))]


def _shown_price(price: float) -> float:
    """Round to nine places, which is finer than any charge and coarser than float error."""
    return round(price, 9) if price < 1e4 else significant(price)
