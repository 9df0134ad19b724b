"""A version of a stored ad, made ready for auctions."""

import hashlib
import math
import sys
from collections.abc import Sequence

from msgspec import Struct

from app.auctions.inline import rank_of
from app.campaigns.bid_rules import curve_fault
from app.campaigns.models import AdContent, read_ad
from clearslot.wire.auctions import Bid, Slot
from clearslot.wire.fields import Curve, Pricing
from engine.ads import MICROS, buyer_name, pack_offers

# A micro per click is a thousand nanos. A micro per thousand impressions is one nano each.
NANOS_PER_MICRO = {"cpc": 1000, "cpm": 1}

Rates = float | list[float | None] | None


class CachedAd(Struct, gc=False):
    """`name`, `ad`, `pricing` and `campaign` are as on a `Bid`."""

    name: str
    ad: str
    pricing: Pricing
    campaign: str
    version: int
    paused: bool
    buyer: str
    rank: str  # its place in a lineup
    points: int  # on its longest curve
    reach: int  # in nanos; a budget with this much left caps nothing
    content: bytes
    content_hash: bytes
    offer: bytes | None = None  # packed, unless it maps something by slot id
    last_offer: tuple[tuple[str, ...], bytes] = ((), b"")  # for the slots that it last met

    def offer_on(self, slots: Sequence[Slot], names: tuple[str, ...], ctr: Rates) -> bytes:
        """`names` are the slots'. Pages mostly have the same slots, so the last packing is kept."""
        last_names, offer = self.last_offer
        if names != last_names:
            content = read_ad(self.content)
            offer, beliefs = pack_offers([as_bid(content, slots, ctr)]), content.believed_ctr
            if not isinstance(beliefs, dict) or beliefs.keys() >= set(names):
                self.last_offer = names, offer
        return offer


def prepare(stored: bytes) -> CachedAd:
    """Raises ValueError for what no valid ad says, since compiled code checks no index."""
    ad = read_ad(stored)
    curves = [ad.utility] if ad.utility is not None else list((ad.slot_utilities or {}).values())
    if [ad.value, ad.utility, ad.slot_utilities].count(None) != 2 or any(
        curve_fault("", curve, ad.max_price) for curve in curves
    ):
        raise ValueError("it has no valid value or curve")
    # One copy of each name, however many ads have it.
    buyer = sys.intern(buyer_name(ad.advertiser, ad.group))
    by_slot = any(
        isinstance(field, dict) for field in (ad.value, ad.slot_utilities, ad.believed_ctr)
    )
    return CachedAd(
        sys.intern(ad.advertiser),
        ad.id,
        ad.pricing,
        sys.intern(ad.campaign),
        ad.version,
        ad.status == "paused",
        buyer,
        rank_of(buyer, ad.id),
        max(map(len, curves), default=2),
        _reach(ad, curves),
        stored,
        hashlib.sha256(stored).digest(),
        None if by_slot else pack_offers([as_bid(ad, (), None)]),
    )


def as_bid(ad: AdContent, slots: Sequence[Slot], ctr: Rates, quality: float | None = None) -> Bid:
    """The inline bid that says the same on these slots."""
    value, curves, beliefs = ad.value, ad.slot_utilities, ad.believed_ctr
    return Bid(
        ad.advertiser,
        ad.pricing,
        value=[value.get(slot.name) for slot in slots] if isinstance(value, dict) else value,
        utility=ad.utility,
        slot_utilities=None if curves is None else [curves.get(slot.name) for slot in slots],
        max_price=ad.max_price,
        ctr=ctr,
        believed_ctr=_believed(beliefs, slots, ctr) if isinstance(beliefs, dict) else beliefs,
        ad=ad.id,
        min_price=ad.min_price,
        quality=quality,
        group=ad.group,
    )


def _believed(beliefs: dict[str, float], slots: Sequence[Slot], ctr: Rates) -> list[float | None]:
    """On a slot that it leaves out, an ad believes the seller."""
    sellers = ctr if isinstance(ctr, list) else [ctr and ctr * slot.factor for slot in slots]
    return [beliefs.get(slot.name, rate) for slot, rate in zip(slots, sellers, strict=True)]


def _reach(ad: AdContent, curves: list[Curve]) -> int:
    values = ad.value.values() if isinstance(ad.value, dict) else [ad.value or 0]
    ends = (price if utility <= 0 else math.inf for price, utility in (c[-1] for c in curves))
    most = min(max([0, *values, *ends]), math.inf if ad.max_price is None else ad.max_price)
    return math.ceil(most * MICROS) * NANOS_PER_MICRO[ad.pricing]
