"""Replay: is a record intact, and is its outcome the lowest equilibrium of its request?"""

from collections.abc import Iterator

import numpy as np

from app.auctions.clearing import own_outcome, solve, within_budget
from app.auctions.record import FORMAT, Record, StoredSlot, damaged, shown
from app.auctions.request import Request, stored_request
from app.core.errors import DamagedRecordError
from clearslot.wire.audits import Difference, Replay, Value
from engine.ads import (
    ENGINE_VERSION,
    NONE,
    Array,
    Budget,
    Clearing,
    Finding,
    Flaw,
    check_exactly,
    check_outcome,
    click_rate,
    mispriced,
)

# Above the most that serving can be given, so that no setting makes a stored auction unreplayable.
REPLAY_STEPS = 3 * 10**10

_FLAWS = {
    Flaw.UNDER_FLOOR: ("price_cpm", "The price is under the floor."),
    Flaw.UNSOLD_ABOVE_FLOOR: ("price_cpm", "The slot is unsold, but not at its floor."),
    Flaw.NO_EDGE: ("winner", "{bid} did not bid on this slot."),
    Flaw.TWO_GOODS: ("winner", "{bid} has two slots."),
    Flaw.PAST_BREAK_EVEN: ("price_cpm", "The price is more than {bid} would pay."),
    Flaw.WRONG_UTILITY: ("utility", "The stored utility of {bid} does not go with this price."),
    Flaw.ENVY: ("winner", "{bid} would rather have this slot at this price."),
    Flaw.FILLABLE: ("winner", "The slot is unsold, though an equally good outcome fills it."),
    Flaw.NOT_LOWEST: ("price_cpm", "No bid or floor holds the price this high."),
}


def replay(record: Record, *, exact: bool = False) -> Replay:
    checks = ["digest", "readable"]
    found = []
    if (digest := record.computed_digest()) != record.digest:
        detail = "The record has changed since its digest was made."
        found.append(Difference("digest", None, "digest", record.digest, digest, detail))
    identical = False
    try:
        request, stored = _read(record)
    except DamagedRecordError as error:
        found.append(Difference("readable", None, "record", None, None, str(error)))
    else:
        case = _Case(record, request, stored)
        identical = shown(stored) == shown(case.today)
        checks += ["request", "equilibrium", "prices", "charges"]
        found += [*case.against_request(), *case.equilibrium(), *case.prices(), *case.charges()]
        if record.engine == ENGINE_VERSION:
            checks.append("same_engine")
            found += case.against_today()
        if exact:
            checks.append("exact")
            found += case.exactly("exact")
    failed = {difference.check for difference in found}
    results = {name: name not in failed for name in checks}
    return Replay(
        str(record.id),
        "mismatch" if found else "confirmed",
        identical,
        results,
        found,
        str(record.digest),
    )


def unreadable(name: str, detail: str) -> Replay:
    """The verdict on something that is not even a record."""
    difference = Difference("readable", None, "record", None, None, detail)
    return Replay(name, "mismatch", False, {"readable": False}, [difference], "")


def _read(record: Record) -> tuple[Request, list[StoredSlot]]:
    if record.format != FORMAT:
        raise damaged(record.id, f"its format, {record.format!r}, is unknown to this Clearslot")
    request, stored = stored_request(record), record.slots()
    if [slot.id for slot in stored] != [slot.name for slot in request.slots]:
        raise damaged(record.id, "its outcome and its request have different slots")
    return request, stored


class _Case:
    """A stored outcome beside today's. Each method is one check, and yields what it finds."""

    def __init__(self, record: Record, request: Request, stored: list[StoredSlot]) -> None:
        self.record, self.request, self.stored = record, request, stored
        self.budget = Budget(REPLAY_STEPS)
        self.clearing: Clearing = solve(request, self.budget, record.seed)
        self.today = own_outcome(request, self.clearing)
        index = {bid.name: row for row, bid in enumerate(request.bids)}
        self.owner = np.array([index.get(_winner(slot) or "", NONE) for slot in stored], np.int64)
        self.stored_prices = np.array([slot.price_cpm for slot in stored], float)
        self.utilities = np.zeros(len(request.bids))
        for slot, row in zip(stored, self.owner.tolist(), strict=True):
            if slot.winner and row != NONE:
                self.utilities[row] = slot.winner.utility

    def against_request(self) -> Iterator[Difference]:
        """What the record repeats from the request must agree with it."""
        record, request = self.record, self.request
        pairs: list[tuple[str | None, str, Value, Value]] = [
            (None, "id", record.id, request.id or record.id),
            (None, "currency", record.currency, request.currency(str(record.currency))),
        ]
        if request.auction.seed is not None:
            pairs.append((None, "seed", record.seed, request.auction.seed))
        for slot, (stored, row) in enumerate(zip(self.stored, self.owner.tolist(), strict=True)):
            if stored.winner and row == NONE:
                pairs.append((stored.id, "winner", _winner(stored), _winner(self.today[slot])))
            elif won := stored.winner:
                bid = request.bids[row]
                pairs += [
                    (stored.id, "pricing", won.pricing, bid.pricing),
                    (stored.id, "ctr", won.ctr, click_rate(bid, request.slots, slot)),
                    (stored.id, "ad", won.ad, bid.ad),
                ]
        for place, field, kept, sent in pairs:
            if kept != sent:
                yield Difference("request", place, field, kept, sent, "The request says otherwise.")

    def equilibrium(self) -> Iterator[Difference]:
        finding = check_outcome(self.clearing, self.stored_prices, self.utilities, self.owner)
        if finding.flaw != Flaw.SOUND and self.clearing.solution.exact:
            yield from self.exactly("equilibrium")  # floats cannot judge what they could not solve
        else:
            yield from self._describe("equilibrium", finding)

    def prices(self) -> Iterator[Difference]:
        yield from self._mispriced("prices", self.clearing.solution.prices)

    def charges(self) -> Iterator[Difference]:
        """Each stored charge must follow from its stored price."""
        edges = self.clearing.market.edges
        for slot, (stored, row) in enumerate(zip(self.stored, self.owner.tolist(), strict=True)):
            if stored.winner and row != NONE and edges.curve[row, slot] != NONE:
                kept = stored.winner.price_micros
                if kept != (due := self.clearing.charge(row, slot, stored.price_cpm)):
                    detail = "The charge does not follow from the slot's price."
                    yield Difference("charges", stored.id, "price_micros", kept, due, detail)

    def against_today(self) -> Iterator[Difference]:
        detail = "The engine version that made this record gives another answer."
        for stored, today in zip(self.stored, self.today, strict=True):
            for field in ("winner", "price_micros"):
                if (kept := _field(stored, field)) != (due := _field(today, field)):
                    yield Difference("same_engine", stored.id, field, kept, due, detail)

    def exactly(self, check: str) -> Iterator[Difference]:
        with within_budget():
            prices, finding = check_exactly(
                self.clearing, self.stored_prices, self.utilities, self.owner, self.budget
            )
        yield from self._mispriced(check, prices)
        yield from self._describe(check, finding)

    def _mispriced(self, check: str, right: Array) -> Iterator[Difference]:
        detail = "This is not the lowest equilibrium's price."
        for slot in mispriced(self.clearing, self.stored_prices, self.owner, right):
            stored = self.stored[slot]
            yield Difference(
                check, stored.id, "price_cpm", stored.price_cpm, right.item(slot), detail
            )

    def _describe(self, check: str, finding: Finding) -> Iterator[Difference]:
        if finding.flaw != Flaw.SOUND:
            field, detail = _FLAWS[finding.flaw]
            stored, today = self.stored[finding.slot], self.today[finding.slot]
            bid = "" if finding.bid == NONE else self.request.bids[finding.bid].name
            kept, due = _field(stored, field), _field(today, field)
            yield Difference(check, stored.id, field, kept, due, detail.format(bid=bid))


def _winner(slot: StoredSlot) -> str | None:
    return slot.winner.advertiser if slot.winner else None


def _field(slot: StoredSlot, field: str) -> Value:
    if field == "winner":
        return _winner(slot)
    return slot.price_cpm if field == "price_cpm" else getattr(slot.winner, field, None)
