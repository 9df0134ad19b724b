"""The middle of every path: serving, `run`, replay and simulation all clear an auction here."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from app.auctions.admission import Stock, admit
from app.auctions.record import FORMAT, Record, StoredSlot, StoredWinner
from app.auctions.request import AuctionRequest
from app.auctions.roster import Roster, inline_roster
from app.core import clock
from app.core.entropy import random_64_bits
from app.core.errors import InvalidError, WorkLimitError
from clearslot.wire.auctions import Answer
from engine.ads import ENGINE_VERSION, Clearing, Sale, TooLargeError, WorkLimit, clear

_encode = msgspec.json.Encoder().encode


class Cleared(NamedTuple):
    """A new auction, ready to store."""

    record: Record
    answer: Answer
    created_at: int
    fell_back: bool  # to exact arithmetic
    slots: Sequence[StoredSlot]
    labels: Mapping[str, str]


@contextmanager
def within_work_limit() -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise WorkLimitError.at(
            "/bids",
            "This auction needs more solver work than the service's budget allows. "
            "Send fewer bids or slots, or curves with fewer points and digits.",
        ) from None


def new_roster(request: AuctionRequest, stock: Stock | None, default_currency: str) -> Roster:
    if stock is not None:
        return admit(request, stock, request.currency(default_currency))
    if request.names_stored:
        raise InvalidError.at(
            f"/bids/{request.campaign_bids[0][0]}/campaign"
            if request.campaign_bids
            else "/candidates",
            "Stored ads and campaigns need the service. Send this to POST /v1/simulations.",
        )
    return inline_roster(request)


def solve(
    roster: Roster, budget: WorkLimit, seed: int | None = None, engine: str = ENGINE_VERSION
) -> Clearing:
    """`seed` defaults to the request's, or else to a new one."""
    auction = roster.request.auction
    if seed is None:
        seed = random_64_bits() >> 11 if auction.seed is None else auction.seed
    with within_work_limit():
        return clear(auction.slots, roster.lineup, seed, budget, engine)


def outcome(roster: Roster, sales: Sequence[Sale]) -> list[StoredSlot]:
    """Who gets each slot and pays what."""
    result = []
    for slot, (row, score, revenue, micros, ctr, utility) in zip(
        roster.request.slots, sales, strict=True
    ):
        winner = None
        if row is not None:
            won = roster.entrants[row]
            campaign = None if won.campaign is None else str(won.campaign)
            winner = StoredWinner(won.name, won.pricing, micros, utility, ctr, won.ad, campaign)
        result.append(
            StoredSlot(str(slot.id), revenue, winner, None if score == revenue else score)
        )
    return result


def clear_new(
    request: AuctionRequest,
    default_currency: str,
    budget: WorkLimit,
    created_at: int | None = None,
    stock: Stock | None = None,
) -> Cleared:
    roster = new_roster(request, stock, default_currency)
    clearing = solve(roster, budget)
    slots = outcome(roster, clearing.sales())
    if stock:
        versions = {campaign.id: campaign.version for campaign in stock.campaigns if campaign}
        for slot in slots:
            if slot.winner and slot.winner.campaign:
                slot.winner.campaign_version = versions[slot.winner.campaign]
    created_at = created_at or clock.now()
    record = Record(
        FORMAT,
        ENGINE_VERSION,
        request.id or f"{created_at:014x}-{random_64_bits():016x}",
        clock.to_text(created_at),
        request.currency(default_currency),
        clearing.seed,
        _encode(slots),
        request.body,
        resolution=_encode(roster.resolution) if roster.resolution else b"",
    )
    excluded = roster.resolution.excluded if roster.resolution else None
    record.digest = record.computed_digest()
    return Cleared(
        record,
        record.answer_from(slots, excluded),
        created_at,
        clearing.fell_back,
        slots,
        request.labels,
    )
