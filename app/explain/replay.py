"""Replays an auction: checks that its record is intact and its outcome the lowest equilibrium."""

from collections.abc import Iterator
from typing import Literal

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

_DIFFERS_FROM_REQUEST = "The request says otherwise."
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
            checker = _OutcomeChecks(record, participants, stored)
            identical = checker.is_identical()
            found += [*checker.winners(), *checker.equilibrium()]
            found += [*checker.prices(), *checker.charges()]
            found += checker.same_engine() if known_engine else ()
            found += checker.exactly("exact") if exact else ()
    failed = {difference.check for difference in found}
    results = {name: name not in failed for name in checks}
    verdict: Literal["mismatch", "confirmed"] = "mismatch" if found else "confirmed"
    return Replay(str(record.id), verdict, identical, results, found, str(record.digest))


def unreadable(name: str, detail: str) -> Replay:
    """Build the verdict for input that cannot be read as a record at all."""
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
    """Check that the id, currency and seed of a record agree with its request."""
    seed = request.auction.seed
    for field, recorded, sent in (
        ("id", record.id, request.id or record.id),
        ("currency", record.currency, request.currency(str(record.currency))),
        ("seed", record.seed, record.seed if seed is None else seed),
    ):
        if recorded != sent:
            yield Difference("request", None, field, recorded, sent, _DIFFERS_FROM_REQUEST)


def _outcome_today(
    participants: Participants, sales: list[Sale], stored: list[StoredSlot]
) -> list[StoredSlot]:
    """Build the outcome of today's solve, in the form of the stored one."""
    slots = outcome(participants, sales)
    for today, then in zip(slots, stored, strict=True):
        if today.winner and then.winner:  # no solving can tell which budgets the auction ran under
            today.winner.campaign_version = then.winner.campaign_version
    return slots


class _OutcomeChecks:
    """Checks a stored outcome against the one solved `today`. Each check yields its differences."""

    def __init__(
        self, record: Record, participants: Participants, stored: list[StoredSlot]
    ) -> None:
        self.stored, self.request = stored, participants.request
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
        self.expected = self.verifier.expected
        self.float_verdict = self.verifier.in_floats()

    def is_identical(self) -> bool:
        return self.stored == self.today or slot_results(self.stored) == slot_results(self.today)

    def winners(self) -> Iterator[Difference]:
        """Check that what the outcome says of each winner agrees with its bid."""
        pairs: list[tuple[str, str, Value, Value]] = []
        placement = self.request.placement
        for stored, today, row, expected in zip(
            self.stored, self.today, self.rows, self.expected, strict=True
        ):
            if (won := stored.winner) is None or won == today.winner:
                continue
            if row is None:
                pairs.append((stored.id, "winner", _winner(stored), _winner(today)))
                continue
            bid = self.bids[row]
            campaign = None if bid.campaign is None else str(bid.campaign)
            pairs += [
                (stored.id, "pricing", won.pricing, bid.pricing),
                (stored.id, "ctr", won.ctr, expected.ctr),
                (stored.id, "ad", won.ad, bid.ad),
                (stored.id, "campaign", won.campaign, campaign),
                (stored.id, "product", won.product, getattr(bid, "product", None)),
                (stored.id, "placement", won.placement, placement.id if placement else None),
                (stored.id, "query", won.query, self.request.plain_query),
                (stored.id, "user", won.user_hash, self.request.user_hash),
            ]
        for place, field, recorded, sent in pairs:
            if recorded != sent:
                yield Difference("request", place, field, recorded, sent, _DIFFERS_FROM_REQUEST)

    def equilibrium(self) -> Iterator[Difference]:
        """Check that the stored winners and prices are the lowest equilibrium."""
        if self.float_verdict.failure and self.clearing.fell_back:
            yield from self.exactly("equilibrium")  # floats cannot judge what they could not solve
        else:
            yield from self._describe("equilibrium", self.float_verdict)

    def prices(self) -> Iterator[Difference]:
        """Check each stored price against the one that was solved today."""
        yield from self._mispriced("prices", self.float_verdict)

    def charges(self) -> Iterator[Difference]:
        """Check that each stored charge follows from its stored price."""
        detail = "The charge does not follow from the slot's price."
        for stored, sale in zip(self.stored, self.expected, strict=True):
            if stored.winner and sale.bid is not None:
                charged, due = stored.winner.price_micros, sale.price_micros
                if charged != due:
                    yield Difference("charges", stored.id, "price_micros", charged, due, detail)

    def same_engine(self) -> Iterator[Difference]:
        """Check that the record's engine version gives the very same winners and charges."""
        detail = "The engine version that made this record gives another answer."
        for stored, today in zip(self.stored, self.today, strict=True):
            if stored == today:
                continue
            who = "ad" if _winner(stored) == _winner(today) else "winner"
            for field in (who, "price_micros"):
                if (recorded := _field(stored, field)) != (expected := _field(today, field)):
                    yield Difference("same_engine", stored.id, field, recorded, expected, detail)

    def exactly(self, check: str) -> Iterator[Difference]:
        """Check the prices and the equilibrium in exact arithmetic, under the name `check`."""
        with within_work_limit():
            verdict = self.verifier.exactly(self.limit)
        yield from self._mispriced(check, verdict)
        yield from self._describe(check, verdict)

    def _row_of(self, winner: StoredWinner | None) -> int | None:
        """Find the winner's bid for its ad, or else its first bid, which the checks then fault."""
        bids = self.bids
        rows = [row for row, bid in enumerate(bids) if winner and bid.name == winner.advertiser]
        return min(rows, key=lambda row: winner is None or bids[row].ad != winner.ad, default=None)

    def _mispriced(self, check: str, verdict: Verdict) -> Iterator[Difference]:
        detail = "This is not the lowest equilibrium's price."
        for slot, expected in verdict.mispriced.items():
            stored = self.stored[slot]
            yield Difference(check, stored.id, "price_cpm", stored.price_cpm, expected, detail)

    def _describe(self, check: str, verdict: Verdict) -> Iterator[Difference]:
        if failure := verdict.failure:
            field, detail = _VIOLATIONS[failure.violation]
            stored, today = self.stored[failure.slot], self.today[failure.slot]
            bid = "" if failure.bid is None else self.bids[failure.bid].name
            recorded, expected = _field(stored, field), _field(today, field)
            yield Difference(check, stored.id, field, recorded, expected, detail.format(bid=bid))


def _winner(slot: StoredSlot) -> str | None:
    return slot.winner.advertiser if slot.winner else None


def _field(slot: StoredSlot, field: str) -> Value:
    if field == "winner":
        return _winner(slot)
    return slot.price_cpm if field == "price_cpm" else getattr(slot.winner, field, None)
