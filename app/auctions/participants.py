"""Who takes part in an auction: its inline bids and stored ads together, packed for the engine.

A bid's row is its place as sent: the inline bids first, then the named candidates, and then the
found ones.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from app.auctions.ad_table import AdColumns, AdTable, CachedAd, as_bid, integer_array, pack_ad
from app.auctions.eligibility import (
    EligibleAds,
    GatheredAds,
    eligible_as_recorded,
    gather,
    resolution_of,
)
from app.auctions.record import NO_CAP, Record, Resolution, damaged
from app.auctions.request import AuctionRequest, quality_by_product, stored_request
from app.campaigns.models import read_ad
from app.core.errors import InvalidError
from app.listings.tokenizer import Tokenizer
from clearslot.wire.auctions import Auction, Bid, Slot
from clearslot.wire.fields import LARGEST_AMOUNT, Curve
from engine.ads import (
    FULL_PACE,
    MICROS,
    MISSING,
    TERM_BUDGET_CAP,
    TERM_PACE,
    TERM_QUALITY,
    TERM_RATE,
    Array,
    BySlot,
    PackedBids,
    is_tiny,
    join_bids,
    with_offers,
)

_MOST_RECORDED_BYTES = 8 * 2**20  # of the contents in one thread's `_RecordedAds`


class Participant(Struct, gc=False):
    """One bid in an auction, with the seller's terms for it and what its budget did to it."""

    row: int
    source: Bid | CachedAd
    slots: Sequence[Slot]
    ctr: BySlot | None
    quality: float
    pace: float  # above 0, and 1 in full
    budget_cap: float | None  # in the bid's own unit

    def stated_bid(self) -> Bid:
        """What the advertiser said, with the seller's click rate and quality."""
        if isinstance(self.source, Bid):
            return self.source
        quality = None if self.quality == 1 else self.quality
        return as_bid(read_ad(self.source.content), self.slots, self.ctr, quality)

    def resolved_bid(self) -> Bid:
        """The inline bid that clears the same, with the budget cap and the pace written in."""
        bid, cap = replace(self.stated_bid(), campaign=None), self.budget_cap
        if cap is not None:
            bid.max_price = cap if bid.max_price is None else min(cap, bid.max_price)
        if self.pace < 1:
            _write_pace_in(bid, self.pace)
        return bid


class Participants(NamedTuple):
    """The bids of one auction. `eligible` is None if it names no stored ad or campaign."""

    request: AuctionRequest
    bids: PackedBids
    eligible: EligibleAds | None = None
    resolution: Resolution | None = None

    @property
    def excluded(self) -> dict[str, list[str]] | None:
        return self.resolution.excluded if self.resolution else None

    def source(self, row: int) -> Bid | CachedAd:
        inline, eligible = self.request.auction.bids or (), self.eligible
        if row < len(inline) or eligible is None:
            return inline[row]
        ad: CachedAd = eligible.ads.details[eligible.rows.item(row - len(inline))]
        return ad

    def campaign_version(self, row: int) -> int | None:
        """The version of its campaign that a bid runs under. A stored auction does not know it."""
        if self.eligible is None:
            return None
        place = row - len(self.request.auction.bids or ())
        if place < 0:
            return self.eligible.bid_campaign_versions.get(row)
        return self.eligible.campaign_version(place)

    def at(self, row: int) -> Participant:
        auction, source = self.request.auction, self.source(row)
        terms = self.bids.terms[:, row].tolist()
        if isinstance(source, Bid):
            ctr = source.ctr
        else:
            ctr = _rate_of(auction, row - len(auction.bids or ()), terms[TERM_RATE])
        cap = None if terms[TERM_BUDGET_CAP] == NO_CAP else terms[TERM_BUDGET_CAP] / MICROS
        pace = terms[TERM_PACE] / FULL_PACE
        return Participant(row, source, auction.slots, ctr, terms[TERM_QUALITY], pace, cap)

    def rows(self) -> list[int]:
        """The rows of the bids that are not left out."""
        rows: list[int] = np.flatnonzero(self.bids.terms[TERM_PACE]).tolist()
        return rows

    def resolved_auction(self, currency: str, seed: int) -> Auction:
        """The inline auction that clears the same. It has no id, so it can be sent as it is."""
        bids, sent = [self.at(row).resolved_bid() for row in self.rows()], self.request.auction
        return Auction(sent.slots, bids, currency=currency, seed=seed, labels=sent.labels)


def participants_of(request: AuctionRequest, eligible: EligibleAds | None = None) -> Participants:
    """Joins a new request's inline bids and its eligible ads."""
    if eligible is None:
        if request.uses_stored:
            with_campaign = request.campaign_bids
            raise InvalidError.at(
                f"/bids/{with_campaign[0][0]}/campaign" if with_campaign else "/candidates",
                "Stored ads and campaigns need the service. Send this to POST /v1/simulations.",
            )
        return Participants(request, request.bids)
    gathered = gather(eligible)
    bids = all_bids(request, eligible, gathered)
    return Participants(request, bids, eligible, resolution_of(eligible, gathered))


def all_bids(request: AuctionRequest, eligible: EligibleAds, gathered: GatheredAds) -> PackedBids:
    """Packs the inline bids, with their campaigns' paces and caps, and then the stored ads."""
    stored = _candidate_bids(request, eligible, gathered)
    if not request.auction.bids:
        return stored
    joined = join_bids(request.bids, stored)
    joined.terms[TERM_PACE, [index for index, _ in request.campaign_bids]] = 0
    for index, pace, cap in eligible.resolution.bids:
        joined.terms[TERM_PACE, index], joined.terms[TERM_BUDGET_CAP, index] = pace, cap
    return joined


def set_product_quality(request: AuctionRequest, ads: AdColumns, rows: Array, terms: Array) -> None:
    """Gives each found ad among the candidates the quality that the request has for its product."""
    quality, named = quality_by_product(request.auction), len(request.candidates)
    products = [ads.details[row].product for row in rows[named:].tolist()]
    terms[TERM_QUALITY, named:] = [quality.get(product, 1.0) for product in products]


class _RecordedAds(threading.local):
    """A table of the ads in stored auctions, by content. An audit meets each again and again."""

    def __init__(self) -> None:
        self._table, self._bytes = AdTable(Tokenizer("none")), 0
        self._row_of: dict[bytes, int] = {}
        self._ids = [""]  # by row

    def rows_of(self, contents: Sequence[bytes]) -> tuple[AdColumns, list[int], list[str]]:
        """Returns the table, and each ad's row and id. Raises ValueError for a damaged ad."""
        try:
            rows = list(map(self._row_of.__getitem__, contents))
        except KeyError:
            if self._bytes > _MOST_RECORDED_BYTES:
                _RecordedAds.__init__(self)
            for content in set(contents).difference(self._row_of):
                self._row_of[content] = self._table.temporary_row(ad := pack_ad(content))
                self._ids.append(ad.details.ad)
                self._bytes += len(content)
            return self.rows_of(contents)
        return self._table.columns, rows, list(map(self._ids.__getitem__, rows))


_recorded_ads = _RecordedAds()


def stored_participants(record: Record) -> Participants:
    """The bids of a stored auction. Raises DamagedRecordError unless its parts fit together."""
    request = stored_request(record)
    if bool(record.resolution) != request.uses_stored:
        raise damaged(record.id, "its request and its resolution do not go together")
    if not record.resolution:
        return participants_of(request)
    resolution, terms = record.read_resolution(), request.candidate_terms
    ids = request.candidates + resolution.found
    if request.placement:
        terms = request.terms_with(len(resolution.found))
        is_learned = terms[TERM_RATE] == MISSING
        if is_learned.sum() != len(resolution.rates) or any(map(is_tiny, resolution.rates)):
            raise damaged(record.id, "its learned rates are not of these candidates")
        terms[TERM_RATE, is_learned] = resolution.rates
    elif resolution.placement or resolution.found or resolution.rates:
        raise damaged(record.id, "its resolution is of a placement, and its request is not")
    sizes = len(resolution.versions), len(resolution.paces or ids), len(resolution.caps or ids)
    with_campaign = {index for index, _ in request.campaign_bids}
    if set(sizes) != {len(ids)} or not with_campaign >= {index for index, _, _ in resolution.bids}:
        raise damaged(record.id, "its resolution is not of these candidates")
    try:
        columns, rows, found_ids = _recorded_ads.rows_of(record.contents)
    except ValueError as error:
        raise damaged(record.id, f"one of its ads cannot be read ({error})") from None

    excluded = resolution.left_out()
    left_out = [place for place, name in enumerate(ids if excluded else ()) if name in excluded]
    named, versions = list(ids), list(resolution.versions)
    for place in left_out:
        rows.insert(place, 0)
        found_ids.insert(place, "")
        named[place], versions[place] = "", 0
    if (
        found_ids == named
        and columns.rows["version"][picks := integer_array(rows)].tolist() == versions
    ):
        if request.auction.product_quality:
            set_product_quality(request, columns, picks, terms)
        eligible = eligible_as_recorded(columns, picks, terms, resolution, left_out)
        if (gathered := gather(eligible)).contents_hash == resolution.contents_hash:
            bids = all_bids(request, eligible, gathered)
            return Participants(request, bids, eligible, resolution)
    raise damaged(record.id, "its ads' stored versions are not those that it ran with")


def intact_participants(record: Record) -> Participants:
    """Like `stored_participants`, but refuses a record that has changed since it was stored."""
    if record.computed_digest() != record.digest:
        raise damaged(record.id, "it does not match its digest. Replay it to see what differs")
    return stored_participants(record)


def _candidate_bids(
    request: AuctionRequest, eligible: EligibleAds, gathered: GatheredAds
) -> PackedBids:
    ads, rows = eligible.ads.details, eligible.rows

    def names(places: Sequence[int]) -> list[tuple[str, str]]:
        return [((ad := ads[row]).buyer, ad.ad) for row in rows.take(places).tolist()]

    bids = PackedBids(gathered.terms, gathered.offers, request.candidate_rate_lists, names)
    if not gathered.by_slot:
        return bids
    slots, offers = request.slots, {}
    ids = tuple([slot.name for slot in slots])
    for place in gathered.by_slot:
        rate = _rate_of(request.auction, place, gathered.terms.item(TERM_RATE, place))
        offers[place] = ads[rows[place]].offer_on(slots, ids, rate)
    return with_offers(bids, offers)


def _rate_of(auction: Auction, place: int, packed: float) -> BySlot | None:
    """A candidate's click rate: the one in its terms, unless it was sent as a list or as null."""
    sent = auction.candidates and auction.candidates.ctr
    return packed if packed >= 0 else sent[place] if sent else None


def _write_pace_in(bid: Bid, pace: float) -> None:
    """Turns values into paced curves. A lower value would count for less beside other own ads."""
    shared, by_slot = bid.utility, bid.slot_utilities
    if isinstance(bid.value, list):
        by_slot = [None if value is None else _line(value) for value in bid.value]
    elif bid.value is not None:
        shared = _line(bid.value)
    bid.value = None
    bid.utility = shared and _paced(shared, pace, bid.max_price)
    bid.slot_utilities = by_slot and [c and _paced(c, pace, bid.max_price) for c in by_slot]


def _line(value: float) -> Curve:
    return [(0.0, value), (value, 0.0)] if value else [(0.0, 0.0), (1.0, -1.0)]


def _paced(curve: Curve, pace: float, cap: float | None) -> Curve:
    paced = [(price * pace, utility) for price, utility in curve]
    (price, utility), (last_price, last_utility) = paced[-2:]
    if last_utility > 0 and last_price < (cap or 0):  # a curve must reach its cap, or zero
        slope = (utility - last_utility) / (last_price - price)
        end = last_price + last_utility / slope
        left = last_utility - slope * (LARGEST_AMOUNT - last_price)
        paced[-1] = (end, 0.0) if end <= LARGEST_AMOUNT else (LARGEST_AMOUNT, left)
    return paced
