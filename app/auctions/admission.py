"""Which stored ads and campaigns take part in a new auction, and at what pace and budget cap."""

from collections.abc import Sequence
from typing import NamedTuple

from app.auctions.request import Request
from app.auctions.resolution import NO_CAP, Resolution, bid_pointer, contents_hash
from app.auctions.roster import Roster, roster_of
from app.auctions.rules import cells_of
from app.auctions.stored_ads import StoredAd
from app.campaigns.budgets.standings import Standing
from clearslot.wire.fields import LARGEST_AMOUNT
from engine.ads import FULL_PACE, MICROS

# A micro per click is a thousand nanos. A micro per thousand impressions is one nano each.
NANOS_PER_MICRO = {"cpc": 1000, "cpm": 1}


class Stock(NamedTuple):
    """What a request names, as it stands now. None is for what does not exist."""

    ads: Sequence[StoredAd | None]  # by candidate
    campaigns: Sequence[Standing | None]  # by candidate, then by inline bid that names one
    most_cells: int


def admit(request: Request, stock: Stock, currency: str) -> Roster:
    """Stored state never causes a refusal: what cannot take part is left out, with its reason."""
    ads, campaigns = stock.ads, stock.campaigns
    reasons = _candidates_left_out(request, stock, currency)
    paces = [campaign.pace if campaign else FULL_PACE for campaign in campaigns[: len(ads)]]
    caps = [
        NO_CAP
        if not (ad and campaign) or (left := campaign.left) is None
        else cap
        if (cap := left // NANOS_PER_MICRO[ad.pricing]) < ad.reach
        else NO_CAP
        for ad, campaign in zip(ads, campaigns, strict=False)
    ]
    taking_part = [ad for place, ad in enumerate(ads) if ad and place not in reasons]
    resolution = Resolution(
        {},
        contents_hash(taking_part),
        [ad.version if ad else 0 for ad in ads],
        paces if paces.count(FULL_PACE) < len(paces) else [],
        caps if caps.count(NO_CAP) < len(caps) else [],
    )
    _admit_bids(request, campaigns[len(ads) :], currency, resolution)
    for place in sorted(reasons):
        resolution.excluded.setdefault(reasons[place], []).append(request.candidates[place])
    return roster_of(request, resolution, taking_part)


def _candidates_left_out(request: Request, stock: Stock, currency: str) -> dict[int, str]:
    if request.auction.candidates is None:
        return {}
    ads, rates = stock.ads, request.auction.candidates.ctr
    reasons = {
        place: reason
        for place, (ad, campaign, rate) in enumerate(zip(ads, stock.campaigns, rates, strict=False))
        # Most ads have nothing against them, and are spared the call.
        if not (
            ad
            and campaign
            and rate
            and not (ad.paused or campaign.exclusion)
            and campaign.currency == currency
        )
        and (reason := _against_ad(ad, campaign, rate is not None, currency))
    }
    bids, slots = request.auction.bids or (), len(request.slots)
    sent = {(bid.name, bid.ad) for bid in bids}
    room = stock.most_cells - sum(cells_of(bid, slots) for bid in bids)
    if not sent and slots * sum([ad.points for ad in ads if ad]) <= room:
        return reasons
    for place, ad in enumerate(ads):
        if ad is None or place in reasons:
            continue
        if (ad.name, ad.ad) in sent or (ad.name, None) in sent:
            reasons[place] = "duplicate"
        elif (room := room - slots * ad.points) < 0:
            reasons[place] = "too_large"
    return reasons


def _against_ad(
    ad: StoredAd | None, campaign: Standing | None, rated: bool, currency: str
) -> str | None:
    if ad is None:
        return "unknown"
    if ad.paused:
        return "paused"
    unrated = "no_click_rate" if ad.pricing == "cpc" and not rated else None
    return _against_campaign(campaign, currency) or unrated


def _against_campaign(campaign: Standing | None, currency: str) -> str | None:
    if campaign is None:
        return "unknown"
    return campaign.exclusion or ("other_currency" if campaign.currency != currency else None)


def _admit_bids(
    request: Request, campaigns: Sequence[Standing | None], currency: str, resolution: Resolution
) -> None:
    for (index, bid), campaign in zip(request.campaign_bids, campaigns, strict=True):
        own = campaign if campaign and campaign.advertiser == bid.name else None
        if reason := _against_campaign(own, currency):
            resolution.excluded.setdefault(reason, []).append(bid_pointer(index))
        elif own:
            cap = NO_CAP if own.left is None else own.left // NANOS_PER_MICRO[bid.pricing]
            resolution.bids.append((index, own.pace, min(cap, LARGEST_AMOUNT * MICROS)))
