"""Decides which stored ads and campaigns take part in an auction, at what pace and budget cap.

Stored state never causes a refusal: what cannot take part is left out, with its reason. To add a
reason, add it to `ExclusionReason` and `_exclusion`, with what it needs in `AD_ROW` or
`CAMPAIGN_ROW`. Then describe it in `routes.py`, in the client's `wire/auctions.py`, and in the
console's `parts.html`.

The loops over candidates are compiled, so that an auction runs no Python for each of them.
"""

import hashlib
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from app.auctions.ad_table import AdColumns, advertiser_key, bid_row, integer_array
from app.auctions.record import NO_CAP, Resolution, bid_pointer
from app.auctions.request import AuctionRequest
from app.budgets.tracker import CampaignState
from clearslot.wire.fields import LARGEST_AMOUNT
from engine.ads import (
    FULL_PACE,
    MICROS,
    MISSING,
    TERM_BUDGET_CAP,
    TERM_BUYER,
    TERM_OFFER_AT,
    TERM_PACE,
    TERM_RATE,
    Array,
    compiled,
    leaf,
    step,
)


class ExclusionReason(IntEnum):
    """Why an ad is left out. An answer's `excluded` has these names in lower case."""

    NONE = 0
    UNKNOWN = 1
    PAUSED = 2
    NOT_RUNNING = 3
    OUT_OF_BUDGET = 4
    OTHER_CURRENCY = 5
    NO_CLICK_RATE = 6
    DUPLICATE = 7
    TOO_LARGE = 8
    NOT_TARGETED = 9


# What an auction needs to know of a campaign. `valid_until` says when to ask its tracker again.
CAMPAIGN_ROW = np.dtype(
    [(name, np.int64) for name in ("valid_until", "version", "reason", "currency", "pace", "left")]
)
FOREVER = 2**63 - 1  # as `valid_until`
_NO_BUDGET = 2**63 - 1  # as `left`

# The rows of the array of decisions, which has a column for each candidate.
_REASON, _VERSION, _PACE, _BUDGET_CAP, _CAMPAIGN_VERSION = range(5)
_REASON_NAMES = [reason.name.lower() for reason in ExclusionReason]
_NO_REASONS = np.empty(0, np.int64)


class CandidateRows(NamedTuple):
    """An auction's candidates, as rows of a table: the named ones, and then any that were found."""

    ads: AdColumns
    rows: Array
    terms: Array  # their click rates and qualities, as the `terms` of packed bids
    reasons: Array = _NO_REASONS  # by candidate, if its search has ruled some out already


class EligibleAds(Struct, gc=False):
    """Candidates with a decision on each. Later changes to the ads do not reach them."""

    ads: AdColumns
    rows: Array
    terms: Array
    decisions: Array
    cells: int  # the points of their curves, summed over the slots
    resolution: Resolution  # which `gather` completes
    bid_campaign_versions: dict[int, int]  # by inline bid

    def campaign_version(self, place: int) -> int | None:
        return self.decisions.item(_CAMPAIGN_VERSION, place) or None

    def taking_part(self, first: int) -> Array:
        """The places, from `first` on, of the candidates that are not left out."""
        return first + np.flatnonzero(self.decisions[_REASON, first:] == ExclusionReason.NONE.value)

    def rates_paces_and_caps(self, places: Array) -> tuple[Array, ...]:
        """All that can set two candidates with one offer apart, as integers."""
        rates = self.terms[TERM_RATE, places].view(np.int64)
        return rates, self.decisions[_PACE, places], self.decisions[_BUDGET_CAP, places]

    def only(self, first: int, places: Array) -> "EligibleAds":
        """Keeps the candidates before `first`, and those at these later places."""
        if first + len(places) == len(self.rows):
            return self
        kept = np.concatenate((np.arange(first), places))
        terms, decisions = self.terms.take(kept, 1), self.decisions.take(kept, 1)
        return replace(self, rows=self.rows[kept], terms=terms, decisions=decisions)


class GatheredAds(NamedTuple):
    """What the engine needs of an auction's candidates."""

    terms: Array  # of packed bids, with a pace of 0 for a candidate that is left out
    offers: Array
    by_slot: list[int]  # the candidates whose offers have to be packed for the auction's slots
    contents_hash: str  # as in a resolution
    any_paced: bool
    any_capped: bool  # by its budget


class OutdatedCampaigns(NamedTuple):
    """The campaign rows that must be renewed before an auction's ads can be judged."""

    rows: list[int]


def campaign_row(state: CampaignState | None, valid_until: int = FOREVER) -> tuple[int, ...]:
    """A `CAMPAIGN_ROW` for a campaign's state. None stands for an unknown campaign."""
    if state is None:
        return valid_until, 0, ExclusionReason.UNKNOWN, 0, FULL_PACE, _NO_BUDGET
    reason = _REASON_NAMES.index(state.exclusion or "none")
    left = _NO_BUDGET if state.left is None else state.left
    return valid_until, state.version, reason, hash(state.currency), state.pace, left


def campaign_rows(states: Sequence[CampaignState | None]) -> Array:
    return np.array([campaign_row(state) for state in states], CAMPAIGN_ROW)


def find_eligible(
    request: AuctionRequest,
    candidates: CandidateRows,
    campaigns: Array,
    bid_campaigns: Sequence[CampaignState | None],
    currency: str,
    most_cells: int,
    now: int,
) -> EligibleAds | OutdatedCampaigns:
    """Judges the candidates, and the inline bids that name a campaign."""
    ads, rows, terms, reasons = candidates
    resolution, room = Resolution({}, ""), most_cells
    bid_versions = (
        _judge_bids(request, bid_campaigns, currency, resolution) if bid_campaigns else {}
    )
    if request.auction.bids:
        left_out = [index for index, _ in request.campaign_bids if index not in bid_versions]
        room -= request.bid_check.cells - sum(map(request.bid_check.cells_of, left_out))
        duplicates = _duplicates(request, left_out, ads, rows) * ExclusionReason.DUPLICATE.value
        reasons = np.maximum(reasons, duplicates) if len(reasons) else duplicates
    named, slots = request.candidates, len(request.slots)
    rates, most_points = terms[TERM_RATE], room // slots
    decisions, outdated, excluded, points = _decide(
        ads.rows, rows, campaigns, rates, reasons, hash(currency), len(named), most_points, now
    )
    if len(outdated):
        return OutdatedCampaigns(np.unique(outdated).tolist())
    for name, reason in zip(named, decisions[_REASON].tolist() if excluded else (), strict=False):
        if reason:
            resolution.excluded.setdefault(_REASON_NAMES[reason], []).append(name)
    return EligibleAds(ads, rows, terms, decisions, points * slots, resolution, bid_versions)


def eligible_as_recorded(
    ads: AdColumns, rows: Array, terms: Array, resolution: Resolution, left_out: Sequence[int]
) -> EligibleAds:
    """The decisions of a stored auction, whose candidates are these rows of `ads`."""
    decisions = np.zeros((_CAMPAIGN_VERSION + 1, len(rows)), np.int64)
    decisions[_PACE] = integer_array(resolution.paces) if resolution.paces else FULL_PACE
    decisions[_BUDGET_CAP] = integer_array(resolution.caps) if resolution.caps else NO_CAP
    if left_out:
        decisions[_REASON, left_out] = ExclusionReason.UNKNOWN
    return EligibleAds(ads, rows, terms, decisions, 0, resolution, {})


def gather(eligible: EligibleAds) -> GatheredAds:
    """Copies the offers of the ads that take part, and applies their paces and budget caps."""
    ads = eligible.ads
    terms, offers, hashes, by_slot, paced, capped = _gather(
        ads.rows, ads.offers, eligible.rows, eligible.decisions, eligible.terms
    )
    contents_hash = hashlib.sha256(hashes.tobytes()).hexdigest()
    return GatheredAds(terms, offers, by_slot.tolist(), contents_hash, paced, capped)


def resolution_of(eligible: EligibleAds, gathered: GatheredAds) -> Resolution:
    """What a new record keeps of the decisions."""
    decisions = eligible.decisions
    return replace(
        eligible.resolution,
        contents_hash=gathered.contents_hash,
        versions=decisions[_VERSION].tolist(),
        paces=decisions[_PACE].tolist() if gathered.any_paced else [],
        caps=decisions[_BUDGET_CAP].tolist() if gathered.any_capped else [],
    )


@step
def _decide_each(
    ads: Array,
    rows: Array,
    campaigns: Array,
    rates: Array,
    reasons: Array,
    currency: int,
    named: int,
    most_points: int,
    now: int,
) -> tuple[Array, Array, bool, int]:
    """Returns the decisions, the outdated campaigns' rows, whether any named candidate is left out,
    and the points of the rest. Only the `named` ones are held to `most_points`.
    """
    decisions = np.empty((_CAMPAIGN_VERSION + 1, len(rows)), np.int64)
    outdated, count, points, excluded = np.empty(len(rows), np.int64), 0, 0, False
    for place in range(len(rows)):
        ad = ads[rows[place]]
        campaign = campaigns[ad.campaign]
        outdated[count] = ad.campaign
        count += int(campaign.valid_until <= now)
        given = reasons[place] if len(reasons) else 0
        reason = _exclusion(ad, campaign, currency, rates[place]) or given
        points += 0 if reason else ad.points
        if not reason and points > most_points and place < named:
            reason = ExclusionReason.TOO_LARGE.value
        binds = campaign.left < ad.most_cost
        decisions[_REASON, place], decisions[_VERSION, place] = reason, ad.version
        decisions[_PACE, place] = campaign.pace
        decisions[_BUDGET_CAP, place] = campaign.left // ad.nanos_per_micro if binds else NO_CAP
        decisions[_CAMPAIGN_VERSION, place] = campaign.version
        excluded |= reason > 0 and place < named
    return decisions, outdated[:count], excluded, points


@leaf
def _exclusion(ad: Any, campaign: Any, currency: int, rate: float) -> int:
    """The first reason to leave out an `AD_ROW` with its `CAMPAIGN_ROW`, or 0."""
    if not ad.version:
        return ExclusionReason.UNKNOWN.value
    if ad.paused:
        return ExclusionReason.PAUSED.value
    if campaign.reason:
        return int(campaign.reason)
    if campaign.currency != currency:
        return ExclusionReason.OTHER_CURRENCY.value
    if ad.is_cpc and rate == MISSING:
        return ExclusionReason.NO_CLICK_RATE.value
    return ExclusionReason.NONE.value


@step
def _gather_each(
    ads: Array, all_offers: Array, rows: Array, decisions: Array, sent: Array
) -> tuple[Array, Array, Array, Array, bool, bool]:
    """Copies what the engine and the record need of the ads that take part.

    Returns their terms, offers and content hashes, the places of those whose offers depend on the
    slots, and whether any candidate is paced, and capped by its budget.
    """
    size = 0
    for place in range(len(rows)):
        size += ads[rows[place]].offer_size
    terms, offers = sent.copy(), np.empty(size)
    hashes, by_slot = np.empty((len(rows), 4), np.uint64), np.empty(len(rows), np.int64)
    end = hashed = waiting = 0
    paced = capped = False
    for place in range(len(rows)):
        ad, takes_part = ads[rows[place]], not decisions[_REASON, place]
        terms[TERM_OFFER_AT, place], terms[TERM_BUYER, place] = end, ad.buyer_hash
        terms[TERM_PACE, place] = decisions[_PACE, place] if takes_part else 0
        terms[TERM_BUDGET_CAP, place] = decisions[_BUDGET_CAP, place]
        paced |= decisions[_PACE, place] < FULL_PACE
        capped |= decisions[_BUDGET_CAP, place] != NO_CAP
        if takes_part:
            for number in range(ad.offer_size):
                offers[end + number] = all_offers[ad.offer_at + number]
            for word in range(4):
                hashes[hashed, word] = ad.content_hash[word]
            by_slot[waiting] = place
            waiting += int(ad.offer_size == 0)
            end, hashed = end + ad.offer_size, hashed + 1
    return terms, offers[:end], hashes[:hashed], by_slot[:waiting], paced, capped


_decide, _gather = compiled(_decide_each), compiled(_gather_each)


def _judge_bids(
    request: AuctionRequest,
    campaigns: Sequence[CampaignState | None],
    currency: str,
    resolution: Resolution,
) -> dict[int, int]:
    """Adds the inline bids that name a campaign to the resolution, by the rules for stored ads.

    Returns the campaign's version for each bid that takes part.
    """
    bids = request.campaign_bids
    own = [
        state if state and state.advertiser == bid.name else None
        for (_, bid), state in zip(bids, campaigns, strict=True)
    ]
    table = np.concatenate([bid_row(bid, place) for place, (_, bid) in enumerate(bids)])
    rows, rates = np.arange(len(bids)), np.zeros(len(bids))
    named = most_points = now = 0  # their size is already checked, and their states are current
    decisions, *_ = _decide(
        table, rows, campaign_rows(own), rates, _NO_REASONS, hash(currency), named, most_points, now
    )
    versions = {}
    for (index, _), (reason, _, pace, cap, version) in zip(bids, decisions.T.tolist(), strict=True):
        if reason:
            resolution.excluded.setdefault(_REASON_NAMES[reason], []).append(bid_pointer(index))
        else:
            resolution.bids.append((index, pace, min(cap, LARGEST_AMOUNT * MICROS)))
            versions[index] = version
    return versions


def _duplicates(
    request: AuctionRequest, left_out: Sequence[int], ads: AdColumns, rows: Array
) -> Array:
    """By candidate, whether an inline bid that takes part is for the same ad, or for no ad."""
    skipped = set(left_out)
    sent = {
        (bid.name, bid.ad) for n, bid in enumerate(request.auction.bids or ()) if n not in skipped
    }
    duplicates = np.isin(ads.rows["advertiser_key"][rows], [advertiser_key(n) for n, _ in sent])
    for place in np.flatnonzero(duplicates).tolist():
        ad = ads.details[rows[place]]
        duplicates[place] = (ad.name, ad.ad) in sent or (ad.name, None) in sent
    return duplicates
