"""Replay: is a record intact, and is its outcome the lowest equilibrium of its request?"""

from collections.abc import Iterator

from app.auctions.clearing import outcome, solve, within_work_limit
from app.auctions.participants import Participants, stored_participants
from app.auctions.record import (
    KNOWN_FORMATS,
    Record,
    StoredSlot,
    StoredWinner,
    damaged,
    slot_results,
)
from app.auctions.request import AuctionRequest
from app.core.errors import DamagedRecordError
from clearslot.wire.audits import Difference, Replay, Value
from engine.ads import (
    ENGINE_VERSION,
    FIRST_VERSION,
    ClaimedSale,
    Sale,
    Verdict,
    Verifier,
    Violation,
    WorkLimit,
)

# Above the most that serving can be given, so that no setting makes a stored auction unreplayable.
REPLAY_STEPS = 3 * 10**10

_NOT_AS_SENT = "The request says otherwise."
_VIOLATIONS: dict[Violation, tuple[str, str]] = {
    "under_floor": ("price_cpm", "The price is under the floor."),
    "unsold_above_floor": ("price_cpm", "The slot is unsold, but not at its floor."),
    "no_bid": ("winner", "{bid} did not bid on this slot."),
    "two_slots": ("winner", "{bid} has two slots."),
    "past_break_even": ("price_cpm", "The price is more than {bid} would pay."),
    "wrong_utility": ("utility", "The stored utility of {bid} does not go with this price."),
    "envy": ("winner", "{bid} would rather have this slot at this price."),
    "fillable": ("winner", "The slot is unsold, though an equally good outcome fills it."),
    "not_lowest": ("price_cpm", "No bid or floor holds the price this high."),
    "worse_ad": ("ad", "{bid} would rather have this slot for another of its ads."),
}


def replay(record: Record, *, exact: bool = False) -> Replay:
    """Checks a record's digest, solves its request again, and judges its stored outcome."""
    checks = ["digest", "readable"]
    found = []
    if (digest := record.computed_digest()) != record.digest:
        detail = "The record has changed since its digest was made."
        found.append(Difference("digest", None, "digest", record.digest, digest, detail))
    identical = False
    try:
        participants, stored = _read(record)
    except DamagedRecordError as error:
        found.append(Difference("readable", None, "record", None, None, str(error)))
    else:
        checks += ["request", "equilibrium", "prices", "charges"]
        known_engine = record.engine in (FIRST_VERSION, ENGINE_VERSION)
        checks += ["same_engine"] * known_engine + ["exact"] * exact
        found += _against_request(record, participants.request)
        # Solving runs the independent check, so an outcome that comes out the same has passed it.
        clearing = solve(participants, WorkLimit(REPLAY_STEPS), record.seed, record.engine)
        identical = _outcome_today(participants, clearing.sales(), stored) == stored
        if exact or not identical:
            case = _Comparison(record, participants, stored)
            identical = case.is_identical()
            found += [*case.winners(), *case.equilibrium(), *case.prices(), *case.charges()]
            found += case.against_today() if known_engine else ()
            found += case.exactly("exact") if exact else ()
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


def _read(record: Record) -> tuple[Participants, list[StoredSlot]]:
    if record.format not in KNOWN_FORMATS:
        raise damaged(record.id, f"its format, {record.format!r}, is unknown to this Clearslot")
    participants, stored = stored_participants(record), record.slots()
    if [slot.id for slot in stored] != [slot.name for slot in participants.request.slots]:
        raise damaged(record.id, "its outcome and its request have different slots")
    return participants, stored


def _against_request(record: Record, request: AuctionRequest) -> Iterator[Difference]:
    """What the record repeats from the request must agree with it."""
    seed = request.auction.seed
    for field, kept, sent in (
        ("id", record.id, request.id or record.id),
        ("currency", record.currency, request.currency(str(record.currency))),
        ("seed", record.seed, record.seed if seed is None else seed),
    ):
        if kept != sent:
            yield Difference("request", None, field, kept, sent, _NOT_AS_SENT)


def _outcome_today(
    participants: Participants, sales: list[Sale], stored: list[StoredSlot]
) -> list[StoredSlot]:
    slots = outcome(participants, sales)
    for today, then in zip(slots, stored, strict=True):
        if today.winner and then.winner:  # no solving can tell which budgets the auction ran under
            today.winner.campaign_version = then.winner.campaign_version
    return slots


class _Comparison:
    """A stored outcome beside today's. Each method is one check, and yields what it finds."""

    def __init__(
        self, record: Record, participants: Participants, stored: list[StoredSlot]
    ) -> None:
        self.stored = stored
        self.limit = WorkLimit(REPLAY_STEPS)
        self.clearing = solve(participants, self.limit, record.seed, record.engine, screened=False)
        self.bids = list(map(participants.source, self.clearing.rows))
        sales = self.clearing.sales()
        self.today = _outcome_today(participants, sales, stored)
        claims = []
        for slot, today, sale in zip(stored, self.today, sales, strict=True):
            won, score = slot.winner, slot.price_cpm if slot.score is None else slot.score
            row = sale.bid if won == today.winner else self._row_of(won)
            claims.append(ClaimedSale(row, score, slot.price_cpm, won.utility if won else 0))
        self.rows = [claim.bid for claim in claims]
        self.verifier = Verifier(self.clearing, claims)
        self.due = self.verifier.due
        self.in_floats = self.verifier.in_floats()

    def is_identical(self) -> bool:
        return self.stored == self.today or slot_results(self.stored) == slot_results(self.today)

    def winners(self) -> Iterator[Difference]:
        """What the outcome says of each winner must agree with its bid."""
        pairs: list[tuple[str, str, Value, Value]] = []
        for stored, today, row, due in zip(
            self.stored, self.today, self.rows, self.due, strict=True
        ):
            if (won := stored.winner) is None or won == today.winner:
                continue
            if row is None:
                pairs.append((stored.id, "winner", _winner(stored), _winner(today)))
                continue
            bid = self.bids[row]
            pairs += [
                (stored.id, "pricing", won.pricing, bid.pricing),
                (stored.id, "ctr", won.ctr, due.ctr),
                (stored.id, "ad", won.ad, bid.ad),
                (
                    stored.id,
                    "campaign",
                    won.campaign,
                    None if bid.campaign is None else str(bid.campaign),
                ),
            ]
        for place, field, kept, sent in pairs:
            if kept != sent:
                yield Difference("request", place, field, kept, sent, _NOT_AS_SENT)

    def equilibrium(self) -> Iterator[Difference]:
        if self.in_floats.failure and self.clearing.fell_back:
            yield from self.exactly("equilibrium")  # floats cannot judge what they could not solve
        else:
            yield from self._describe("equilibrium", self.in_floats)

    def prices(self) -> Iterator[Difference]:
        yield from self._mispriced("prices", self.in_floats)

    def charges(self) -> Iterator[Difference]:
        """Each stored charge must follow from its stored price."""
        for stored, due in zip(self.stored, self.due, strict=True):
            if stored.winner and due.bid is not None:
                kept, detail = (
                    stored.winner.price_micros,
                    "The charge does not follow from the slot's price.",
                )
                if kept != due.price_micros:
                    yield Difference(
                        "charges", stored.id, "price_micros", kept, due.price_micros, detail
                    )

    def against_today(self) -> Iterator[Difference]:
        detail = "The engine version that made this record gives another answer."
        for stored, today in zip(self.stored, self.today, strict=True):
            same_winner = _winner(stored) == _winner(today)
            for field in (
                () if stored == today else ("ad" if same_winner else "winner", "price_micros")
            ):
                if (kept := _field(stored, field)) != (due := _field(today, field)):
                    yield Difference("same_engine", stored.id, field, kept, due, detail)

    def exactly(self, check: str) -> Iterator[Difference]:
        with within_work_limit():
            verdict = self.verifier.exactly(self.limit)
        yield from self._mispriced(check, verdict)
        yield from self._describe(check, verdict)

    def _row_of(self, winner: StoredWinner | None) -> int | None:
        """Its advertiser's bid with that ad, or else the first, which the checks then fault."""
        bids = self.bids
        rows = [row for row, bid in enumerate(bids) if winner and bid.name == winner.advertiser]
        return min(rows, key=lambda row: winner is None or bids[row].ad != winner.ad, default=None)

    def _mispriced(self, check: str, verdict: Verdict) -> Iterator[Difference]:
        detail = "This is not the lowest equilibrium's price."
        for slot, right in verdict.mispriced.items():
            stored = self.stored[slot]
            yield Difference(check, stored.id, "price_cpm", stored.price_cpm, right, detail)

    def _describe(self, check: str, verdict: Verdict) -> Iterator[Difference]:
        if failure := verdict.failure:
            field, detail = _VIOLATIONS[failure.violation]
            stored, today = self.stored[failure.slot], self.today[failure.slot]
            bid = "" if failure.bid is None else self.bids[failure.bid].name
            kept, due = _field(stored, field), _field(today, field)
            yield Difference(check, stored.id, field, kept, due, detail.format(bid=bid))


def _winner(slot: StoredSlot) -> str | None:
    return slot.winner.advertiser if slot.winner else None


def _field(slot: StoredSlot, field: str) -> Value:
    if field == "winner":
        return _winner(slot)
    return slot.price_cpm if field == "price_cpm" else getattr(slot.winner, field, None)
