"""Decides which stored ads and campaigns take part in an auction, at what pace and budget cap.

Stored state never causes a refusal: what cannot take part is left out, with its reason. To add a
reason, add it to `ExclusionReason` and `_exclusion`, and describe it in the client's `Excluded`.

The loops over candidates are compiled, so that an auction runs no Python for each of them.
"""

import hashlib
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from app.auctions.ad_table import AdColumns, CachedAd, bid_row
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


# What an auction needs to know of a campaign. `valid_until` says when to ask its tracker again.
CAMPAIGN_ROW = np.dtype(
    [(name, np.int64) for name in ("valid_until", "version", "reason", "currency", "pace", "left")]
)
FOREVER = _NO_BUDGET = 2**63 - 1

# The rows of the array of decisions, which has a column for each candidate.
_REASON, _VERSION, _PACE, _BUDGET_CAP, _CAMPAIGN_VERSION = range(5)
_REASON_NAMES = [reason.name.lower() for reason in ExclusionReason]
_NO_DUPLICATES = np.empty(0, np.bool_)


class EligibleAds(NamedTuple):
    """An auction's candidates, ready for the engine. Later changes to the ads do not reach it."""

    resolution: Resolution
    terms: Array  # of packed bids, with a pace of 0 for a candidate that is left out
    offers: Array
    cells: int  # the points of their curves, summed over the slots
    by_slot: list[int]  # the candidates whose offers have to be packed for the auction's slots
    rows: Sequence[int]  # each candidate's place in `ads`
    ads: Sequence[CachedAd]
    campaign_versions: Array  # by candidate
    bid_campaign_versions: dict[int, int]  # by inline bid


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
    ads: AdColumns,
    rows: Sequence[int],
    campaigns: Array,
    bid_campaigns: Sequence[CampaignState | None],
    currency: str,
    most_cells: int,
    now: int,
) -> EligibleAds | OutdatedCampaigns:
    """Judges the candidates, which are these `rows` of `ads`, and the bids that name a campaign."""
    resolution, room = Resolution({}, ""), most_cells
    bid_versions = (
        _judge_bids(request, bid_campaigns, currency, resolution) if bid_campaigns else {}
    )
    picks, duplicates = _row_array(rows), _NO_DUPLICATES
    if request.auction.bids:
        left_out = [index for index, _ in request.campaign_bids if index not in bid_versions]
        room -= request.bid_check.cells - sum(map(request.bid_check.cells_of, left_out))
        duplicates = _duplicates(request, left_out, ads, picks)
    rates, slots = request.candidate_terms[TERM_RATE], len(request.slots)
    decisions, outdated, excluded, paced, capped = _decide(
        ads.rows, picks, campaigns, rates, duplicates, hash(currency), room // slots, now
    )
    if len(outdated):
        return OutdatedCampaigns(np.unique(outdated).tolist())

    resolution.versions = decisions[_VERSION].tolist()
    resolution.paces = decisions[_PACE].tolist() if paced else []
    resolution.caps = decisions[_BUDGET_CAP].tolist() if capped else []
    for place, reason in enumerate(decisions[_REASON].tolist() if excluded else ()):
        if reason:
            names = resolution.excluded.setdefault(_REASON_NAMES[reason], [])
            names.append(request.candidates[place])
    return _gathered(request, ads, rows, picks, decisions, resolution, bid_versions)


def eligible_as_recorded(
    request: AuctionRequest, ads: AdColumns, resolution: Resolution, left_out: Sequence[int]
) -> EligibleAds:
    """The decisions of a stored auction, whose `ads` have a row for each candidate in turn.

    The result's resolution has the hash of these ads, for the caller to compare with the record's.
    """
    count = len(request.candidates)
    decisions = np.zeros((_CAMPAIGN_VERSION + 1, count), np.int64)
    decisions[_PACE] = resolution.paces or FULL_PACE
    decisions[_BUDGET_CAP] = resolution.caps or NO_CAP
    if left_out:
        decisions[_REASON, left_out] = ExclusionReason.UNKNOWN
    return _gathered(request, ads, range(count), np.arange(count), decisions, resolution, {})


@step
def _decide_each(
    ads: Array,
    picks: Array,
    campaigns: Array,
    rates: Array,
    duplicates: Array,
    currency: int,
    most_points: int,
    now: int,
) -> tuple[Array, Array, bool, bool, bool]:
    """Returns the decisions, the outdated campaigns' rows, and whether any candidate is left out,
    paced, and capped by its budget.
    """
    decisions = np.empty((_CAMPAIGN_VERSION + 1, len(picks)), np.int64)
    outdated, count, points = np.empty(len(picks), np.int64), 0, 0
    excluded = paced = capped = False
    for place in range(len(picks)):
        ad = ads[picks[place]]
        campaign = campaigns[ad.campaign]
        outdated[count] = ad.campaign
        count += int(campaign.valid_until <= now)
        duplicate = len(duplicates) > 0 and duplicates[place]
        reason = _exclusion(ad, campaign, currency, rates[place], duplicate)
        points += 0 if reason else ad.points
        if not reason and points > most_points:
            reason = ExclusionReason.TOO_LARGE.value
        binds = campaign.left < ad.most_cost
        decisions[_REASON, place], decisions[_VERSION, place] = reason, ad.version
        decisions[_PACE, place] = campaign.pace
        decisions[_BUDGET_CAP, place] = campaign.left // ad.nanos_per_micro if binds else NO_CAP
        decisions[_CAMPAIGN_VERSION, place] = campaign.version
        excluded, paced, capped = (
            excluded or reason > 0,
            paced or campaign.pace < FULL_PACE,
            capped or binds,
        )
    return decisions, outdated[:count], excluded, paced, capped


@leaf
def _exclusion(ad: Any, campaign: Any, currency: int, rate: float, duplicate: bool) -> int:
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
    return ExclusionReason.DUPLICATE.value if duplicate else ExclusionReason.NONE.value


@step
def _gather_each(
    ads: Array, all_offers: Array, picks: Array, decisions: Array, sent: Array
) -> tuple[Array, Array, Array, Array, int]:
    """Copies what the engine and the record need of the ads that take part.

    Returns their terms, offers and content hashes, the places of those whose offers depend on the
    slots, and their points.
    """
    size = 0
    for place in range(len(picks)):
        size += ads[picks[place]].offer_size
    terms, offers = sent.copy(), np.empty(size)
    hashes, by_slot = np.empty((len(picks), 4), np.uint64), np.empty(len(picks), np.int64)
    end = hashed = waiting = points = 0
    for place in range(len(picks)):
        ad, takes_part = ads[picks[place]], not decisions[_REASON, place]
        terms[TERM_OFFER_AT, place], terms[TERM_BUYER, place] = end, ad.buyer_hash
        terms[TERM_PACE, place] = decisions[_PACE, place] if takes_part else 0
        terms[TERM_BUDGET_CAP, place] = decisions[_BUDGET_CAP, place]
        if takes_part:
            for number in range(ad.offer_size):
                offers[end + number] = all_offers[ad.offer_at + number]
            for word in range(4):
                hashes[hashed, word] = ad.content_hash[word]
            by_slot[waiting] = place
            waiting += int(ad.offer_size == 0)
            end, hashed, points = end + ad.offer_size, hashed + 1, points + ad.points
    return terms, offers[:end], hashes[:hashed], by_slot[:waiting], points


_decide, _gather = compiled(_decide_each), compiled(_gather_each)


def _gathered(
    request: AuctionRequest,
    ads: AdColumns,
    rows: Sequence[int],
    picks: Array,
    decisions: Array,
    resolution: Resolution,
    bid_versions: dict[int, int],
) -> EligibleAds:
    terms, offers, hashes, by_slot, points = _gather(
        ads.rows, ads.offers, picks, decisions, request.candidate_terms
    )
    resolution.contents_hash = hashlib.sha256(hashes.tobytes()).hexdigest()
    cells, versions = points * len(request.slots), decisions[_CAMPAIGN_VERSION]
    return EligibleAds(
        resolution,
        terms,
        offers,
        cells,
        by_slot.tolist(),
        rows,
        ads.details,
        versions,
        bid_versions,
    )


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
    picks, rates = np.arange(len(bids)), np.zeros(len(bids))
    decisions = _decide(
        table, picks, campaign_rows(own), rates, _NO_DUPLICATES, hash(currency), 0, 0
    )[0]
    versions = {}
    for (index, _), (reason, _, pace, cap, version) in zip(bids, decisions.T.tolist(), strict=True):
        if reason:
            resolution.excluded.setdefault(_REASON_NAMES[reason], []).append(bid_pointer(index))
        else:
            resolution.bids.append((index, pace, min(cap, LARGEST_AMOUNT * MICROS)))
            versions[index] = version
    return versions


def _duplicates(
    request: AuctionRequest, left_out: Sequence[int], ads: AdColumns, picks: Array
) -> Array:
    """By candidate, whether an inline bid that takes part is for the same ad, or for no ad."""
    skipped = set(left_out)
    sent = {
        (bid.name, bid.ad) for n, bid in enumerate(request.auction.bids or ()) if n not in skipped
    }
    duplicates = np.isin(ads.rows["advertiser_hash"][picks], [hash(name) for name, _ in sent])
    for place in np.flatnonzero(duplicates).tolist():
        ad = ads.details[picks[place]]
        duplicates[place] = (ad.name, ad.ad) in sent or (ad.name, None) in sent
    return duplicates


def _row_array(rows: Sequence[int]) -> Array:
    """struct packs a list several times faster than NumPy reads one."""
    return np.frombuffer(bytearray(struct.pack(f"{len(rows)}q", *rows)), np.int64)
