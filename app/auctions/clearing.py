"""Clears an auction and makes its record. Serving, `run`, replay and forecasts all solve here."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import msgspec
from msgspec import Struct

from app.auctions.ad_table import CachedAd
from app.auctions.eligibility import EligibleAds
from app.auctions.participants import Participants, participants_of
from app.auctions.record import FORMAT, Record, StoredSlot, StoredWinner
from app.auctions.request import AuctionRequest
from app.auctions.search import keep_best_found
from app.campaigns.models import PlacementContent
from app.core import clock
from app.core.entropy import random_64_bits
from app.core.errors import ClearslotError, WorkLimitError
from app.core.money import NANOS_PER_MICRO
from app.core.text import is_id
from app.listings.rate_model import RateKey
from clearslot.wire.auctions import Answer
from engine.ads import ENGINE_VERSION, MICROS, Clearing, Sale, TooLargeError, WorkLimit, clear

_encode = msgspec.json.Encoder().encode


class ClearedAuction(Struct, gc=False):
    """A new auction, ready to store."""

    record: Record
    answer: Answer
    created_at: int
    fell_back: bool  # to exact arithmetic
    slots: Sequence[StoredSlot]
    winners: list[str]  # the advertiser of each slot that was sold
    labels: Mapping[str, str]
    placement: PlacementContent | None
    no_ad_query: str | None = None  # the shopper's search, if it sold no slot

    def click_wins(self) -> list[tuple[RateKey, float, float]]:
        """On a placement, each `cpc` winner's `RateKey`, price per click and position factor."""
        offered = self.placement.slots if self.placement else ()
        return [
            (rate_key_of(won), won.price_micros / MICROS, terms.factor)
            for terms, slot in zip(offered, self.slots, strict=False)
            if (won := slot.winner) and won.pricing == "cpc"
        ]

    def campaign_wins(self) -> list[tuple[str, int, float]]:
        """Each winning campaign, its price in nanos, and the chance that it will be charged."""
        return [
            (
                won.campaign,
                won.price_micros * NANOS_PER_MICRO[won.pricing],
                won.ctr or 0 if won.pricing == "cpc" else 1,
            )
            for slot in self.slots
            if (won := slot.winner) and won.campaign
        ]


def rate_key_of(winner: StoredWinner) -> RateKey:
    """Whose click rate a win teaches: for an inline bid with no campaign, its advertiser's."""
    if winner.ad is None or not (winner.campaign and is_id(winner.ad)):
        return RateKey("advertiser", winner.advertiser)
    return RateKey.of_ad(winner.advertiser, winner.product, winner.ad)


def clear_new(
    request: AuctionRequest,
    default_currency: str,
    limit: WorkLimit,
    created_at: int | None = None,
    eligible: EligibleAds | None = None,
) -> ClearedAuction:
    """Clears a new auction. It needs its `eligible` ads if it names anything stored."""
    participants, seed = new_participants(request, eligible, limit)
    clearing = solve(participants, limit, seed)
    slots = outcome(participants, clearing.sales())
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
        resolution=_encode(participants.resolution) if eligible else b"",
    )
    record.digest = record.computed_digest()
    answer = record.answer_from(slots, participants.excluded)
    winners = [slot.winner.advertiser for slot in slots if slot.winner]
    return ClearedAuction(
        record,
        answer,
        created_at,
        clearing.fell_back,
        slots,
        winners,
        request.labels,
        request.placement,
        None if winners else request.plain_query,
    )


def new_participants(
    request: AuctionRequest, eligible: EligibleAds | None, limit: WorkLimit
) -> tuple[Participants, int]:
    """A new auction's bids and its seed, which also decides the best among equal found ads."""
    seed = _seed_of(request)
    if request.placement and eligible:
        with within_work_limit():
            eligible = keep_best_found(request, eligible, seed, limit)
    return participants_of(request, eligible), seed


def _seed_of(request: AuctionRequest) -> int:
    return random_64_bits() >> 11 if request.auction.seed is None else request.auction.seed


def solve(
    participants: Participants,
    limit: WorkLimit,
    seed: int | None = None,
    engine: str = ENGINE_VERSION,
    *,
    screened: bool = True,
) -> Clearing:
    """Finds the lowest equilibrium. `seed` defaults to the request's, or else to a new one.

    An explanation is of every bid, and so needs a market that is not `screened`.
    """
    request = participants.request
    seed = _seed_of(request) if seed is None else seed
    try:
        return clear(request.slots, participants.bids, seed, limit, engine, screened=screened)
    except TooLargeError:
        raise _too_much_work() from None


def outcome(participants: Participants, sales: Sequence[Sale]) -> list[StoredSlot]:
    """Names each slot's winner, with what it pays."""
    slots, request = [], participants.request
    placement, query, user_hash = request.placement, request.plain_query, request.user_hash
    for slot, sale in zip(request.slots, sales, strict=True):
        _, row, score, revenue, micros, ctr, utility = sale
        winner = None
        if row is not None:
            won = participants.source(row)
            winner = StoredWinner(won.name, won.pricing, micros, utility, ctr, won.ad)
            if won.campaign is not None:
                winner.campaign = str(won.campaign)
                winner.campaign_version = participants.campaign_version(row)
            if isinstance(won, CachedAd):
                winner.product = won.product
            if placement:
                winner.placement, winner.query = placement.id, query
            winner.user_hash = user_hash
        slots.append(StoredSlot(str(slot.id), revenue, winner, None if score == revenue else score))
    return slots


@contextmanager
def within_work_limit() -> Iterator[None]:
    """Turns the engine's refusal of too much work into the service's."""
    try:
        yield
    except TooLargeError:
        raise _too_much_work() from None


def _too_much_work() -> ClearslotError:
    return WorkLimitError.at(
        "/bids",
        "This auction needs more solver work than the service's budget allows. "
        "Send fewer bids or slots, or curves with fewer points and digits.",
    )
