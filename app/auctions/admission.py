"""Which stored ads and campaigns take part in a new auction, and at what pace and budget cap."""

from collections.abc import Sequence
from typing import NamedTuple

from app.auctions.request import AuctionRequest
from app.auctions.resolution import NO_CAP, Resolution, bid_pointer, contents_hash
from app.auctions.roster import Roster, roster_of
from app.auctions.rules import cells_of
from app.auctions.stored_ads import NANOS_PER_MICRO, CachedAd
from app.budgets.cache import CampaignState
from clearslot.wire.fields import LARGEST_AMOUNT
from engine.ads import FULL_PACE, MICROS


class Stock(NamedTuple):
    """What a request names, as it stands now. None is for what does not exist."""

    ads: Sequence[CachedAd | None]  # by candidate
    campaigns: Sequence[CampaignState | None]  # by candidate, then by inline bid that names one
    most_cells: int

    @property
    def points(self) -> int:
        return sum([ad.points for ad in self.ads if ad])


def admit(request: AuctionRequest, stock: Stock, currency: str) -> Roster:
    """Stored state never causes a refusal: what cannot take part is left out, with its reason."""
    count = len(stock.ads)
    ads, campaigns = stock.ads, stock.campaigns[:count]
    reasons = _candidates_left_out(request, stock, currency)
    paces = [campaign.pace if campaign else FULL_PACE for campaign in campaigns]
    caps = [
        campaign.left // NANOS_PER_MICRO[ad.pricing]
        if ad and campaign and campaign.left is not None and campaign.left < ad.reach
        else NO_CAP
        for ad, campaign in zip(ads, campaigns, strict=True)
    ]
    kept = [ad for place, ad in enumerate(ads) if place not in reasons] if reasons else ads
    taking_part = list(filter(None, kept))
    resolution = Resolution(
        {},
        contents_hash(taking_part),
        [ad.version if ad else 0 for ad in ads],
        paces if paces.count(FULL_PACE) < count else [],
        caps if caps.count(NO_CAP) < count else [],
    )
    _admit_bids(request, stock.campaigns[count:], currency, resolution)
    for place in sorted(reasons):
        resolution.excluded.setdefault(reasons[place], []).append(request.candidates[place])
    return roster_of(request, resolution, taking_part)


def _candidates_left_out(request: AuctionRequest, stock: Stock, currency: str) -> dict[int, str]:
    if request.auction.candidates is None:
        return {}
    ads, rates, reasons = stock.ads, request.auction.candidates.ctr, {}
    if not (all(rates) and _all_serve(stock, currency)):
        facts = enumerate(zip(ads, stock.campaigns, rates, strict=False))
        for place, (ad, campaign, rate) in facts:
            if reason := _against_ad(ad, campaign, rate is not None, currency):
                reasons[place] = reason
    bids, slots = request.auction.bids or (), len(request.slots)
    if not bids and slots * stock.points <= stock.most_cells:
        return reasons
    sent = {(bid.name, bid.ad) for bid in bids}
    room = stock.most_cells - sum(cells_of(bid, slots) for bid in bids)
    for place, ad in enumerate(ads):
        if ad is None or place in reasons:
            continue
        if (ad.name, ad.ad) in sent or (ad.name, None) in sent:
            reasons[place] = "duplicate"
        elif (room := room - slots * ad.points) < 0:
            reasons[place] = "too_large"
    return reasons


def _all_serve(stock: Stock, currency: str) -> bool:
    """They mostly do, and this is several times quicker than asking each for its reason."""
    if [ad for ad in stock.ads if ad is None or ad.paused]:
        return False
    return not [c for c in stock.campaigns if c is None or c.exclusion or c.currency != currency]


def _against_ad(
    ad: CachedAd | None, campaign: CampaignState | None, rated: bool, currency: str
) -> str | None:
    if ad is None:
        return "unknown"
    if ad.paused:
        return "paused"
    unrated = "no_click_rate" if ad.pricing == "cpc" and not rated else None
    return _against_campaign(campaign, currency) or unrated


def _against_campaign(campaign: CampaignState | None, currency: str) -> str | None:
    if campaign is None:
        return "unknown"
    return campaign.exclusion or ("other_currency" if campaign.currency != currency else None)


def _admit_bids(
    request: AuctionRequest,
    campaigns: Sequence[CampaignState | None],
    currency: str,
    resolution: Resolution,
) -> None:
    for (index, bid), campaign in zip(request.campaign_bids, campaigns, strict=True):
        own = campaign if campaign and campaign.advertiser == bid.name else None
        if reason := _against_campaign(own, currency):
            resolution.excluded.setdefault(reason, []).append(bid_pointer(index))
        elif own:
            cap = NO_CAP if own.left is None else own.left // NANOS_PER_MICRO[bid.pricing]
            resolution.bids.append((index, own.pace, min(cap, LARGEST_AMOUNT * MICROS)))
