"""Stored ads as a table of columns, so that compiled code can judge them and pack their bids."""

import hashlib
import math
import re
import struct
import sys
from collections.abc import Iterator, MutableMapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from app.campaigns.bid_rules import curve_fault
from app.campaigns.models import TARGETING_FIELDS, AdContent, read_ad
from app.core.money import NANOS_PER_MICRO
from app.listings.index import NO_LISTING, SearchIndex, pack_listing
from app.listings.rate_model import RateKey
from app.listings.tokenizer import Tokenizer
from clearslot.wire.auctions import Bid, Slot
from clearslot.wire.fields import Curve, Pricing
from engine.ads import MICROS, Array, BySlot, buyer_name, pack_offer

AD_ROW = np.dtype(
    [
        ("content_hash", np.uint64, 4),  # the SHA-256 of the version as it is stored
        ("version", np.int64),  # 0 for an unknown ad
        ("buyer_hash", np.int64),
        ("advertiser_key", np.int64),  # the hash of its advertiser, as a `RateKey`
        ("own_key", np.int64),  # and of the `RateKey` that has its own click rate
        ("bid_hash", np.int64),  # the same for a buyer's ads whose offers are the same
        ("listing", np.int64),  # its place in the search index, or NO_LISTING
        ("most_cost", np.int64),  # of one event, in nanos; a budget with this much caps nothing
        ("offer_at", np.int64),  # where its packed offer starts among the table's
        ("offer_size", np.int32),  # 0 if the offer names slots, and is packed for each auction
        ("points", np.int32),  # on its longest curve
        ("campaign", np.int32),  # its campaign's row
        ("nanos_per_micro", np.int16),
        ("is_cpc", np.bool_),
        ("paused", np.bool_),
    ]
)
_pack_row = struct.Struct("=32s8q3ih2?").pack
_FIRST_ROWS = 1024
_has_targeting = re.compile(f'"(?:{"|".join(TARGETING_FIELDS)})":'.encode()).search


class CachedAd(Struct, gc=False):
    """What is read of an ad only once it is a contender. The first four are as on a `Bid`."""

    name: str
    ad: str
    pricing: Pricing
    campaign: str
    buyer: str
    version: int
    product: str | None
    content: bytes
    last_offer: tuple[tuple[str, ...], bytes] = ((), b"")  # and the slots that it was packed for

    def offer_on(self, slots: Sequence[Slot], names: tuple[str, ...], ctr: BySlot | None) -> bytes:
        """Packs an offer that names slots. Pages mostly have the same slots, so it is kept."""
        last_names, offer = self.last_offer
        if names != last_names:
            content = read_ad(self.content)
            offer, beliefs = pack_offer(as_bid(content, slots, ctr)), content.believed_ctr
            if not isinstance(beliefs, dict) or beliefs.keys() >= set(names):
                self.last_offer = names, offer
        return offer


class PackedAd(NamedTuple):
    """One version of an ad, ready to join a table."""

    details: CachedAd
    row: bytes  # an `AD_ROW`, whose `campaign`, `listing` and `offer_at` the table sets
    offer: bytes
    listing: bytes = b""  # for the search index


class AdColumns(NamedTuple):
    """A table of ads."""

    rows: Array  # of `AD_ROW`
    offers: Array
    details: list[CachedAd]  # by row


UNKNOWN_AD = PackedAd(CachedAd("", "", "cpc", "", "", 0, None, b""), bytes(AD_ROW.itemsize), b"")


def is_searchable(stored: bytes) -> bool:
    """Whether an ad belongs in the search index: it says what it is for, and is not paused.

    This does not decode it. A quote inside a JSON string is escaped, so no text can pass for a key.
    """
    return _has_targeting(stored) is not None and b'"status":"paused"' not in stored


def pack_ad(stored: bytes, tokenizer: Tokenizer | None = None) -> PackedAd:
    """Packs an ad, and with a `tokenizer` its listing too.

    Raises ValueError for what no valid ad says, since compiled code checks no index.
    """
    ad = read_ad(stored)
    curves = [ad.utility] if ad.utility is not None else list((ad.slot_utilities or {}).values())
    if [ad.value, ad.utility, ad.slot_utilities].count(None) != 2 or any(
        curve_fault("", curve, ad.max_price) for curve in curves
    ):
        raise ValueError("it has no valid value or curve")
    # One copy of each name, however many ads have it.
    advertiser, campaign = sys.intern(ad.advertiser), sys.intern(ad.campaign)
    buyer = sys.intern(buyer_name(advertiser, ad.group))
    names_slots = dict in (type(ad.value), type(ad.slot_utilities), type(ad.believed_ctr))
    offer = b"" if names_slots else pack_offer(as_bid(ad, (), None))
    rate_key = RateKey.of_ad(advertiser, ad.product, ad.id)
    try:
        row = _pack_row(
            *(hashlib.sha256(stored).digest(), ad.version, hash(buyer), advertiser_key(advertiser)),
            *(hash(rate_key), hash((buyer, offer or stored)), NO_LISTING),
            *(_most_cost(ad, curves), 0, len(offer) // 8, max(map(len, curves), default=2), 0),
            *(NANOS_PER_MICRO[ad.pricing], ad.pricing == "cpc", ad.status == "paused"),
        )
    except (struct.error, OverflowError):
        raise ValueError("one of its numbers is too large") from None
    details = CachedAd(
        advertiser, ad.id, ad.pricing, campaign, buyer, ad.version, ad.product, stored
    )
    listing = pack_listing(ad, tokenizer) if tokenizer and is_searchable(stored) else b""
    return PackedAd(details, row, offer, listing)


@lru_cache(maxsize=50_000)
def advertiser_key(advertiser: str) -> int:
    return hash(RateKey("advertiser", advertiser))


def bid_row(bid: Bid, campaign: int) -> Array:
    """A table of one row for an inline bid that names a campaign, whose budget always caps it."""
    row = np.zeros(1, AD_ROW)
    row["version"], row["campaign"], row["most_cost"] = 1, campaign, np.iinfo(np.int64).max
    row["nanos_per_micro"] = NANOS_PER_MICRO[bid.pricing]
    return row


def columns_of(ads: Sequence[PackedAd]) -> AdColumns:
    """A table for one auction alone. Its nth ad is in row n, and has the campaign row n."""
    details, packed, offers, _ = zip(*ads, strict=True) if ads else ((),) * 4
    rows = np.frombuffer(bytearray().join(packed), AD_ROW)
    sizes = rows["offer_size"]
    rows["offer_at"], rows["campaign"] = sizes.cumsum() - sizes, np.arange(len(rows))
    return AdColumns(rows, np.frombuffer(bytearray().join(offers)), list(details))


class AdTable(MutableMapping[str, PackedAd | None]):
    """A worker's ads by id, with None for an id that is known not to exist, and their index.

    A new version gets a new row, and no row is changed once it is written. So an auction on
    another thread can go on reading the `columns` that it started with.
    """

    def __init__(self, tokenizer: Tokenizer) -> None:
        self.tokenizer, self.index = tokenizer, SearchIndex()
        self.row_of: dict[str, int] = {}
        self.columns = columns_of([UNKNOWN_AD])  # row 0, which all unknown ids share
        self.campaign_ids = [""]  # by campaign row
        self.campaign_row_of = {"": 0}
        self._offers_end = self._unused_rows = 0

    def __len__(self) -> int:
        return len(self.row_of)

    def __iter__(self) -> Iterator[str]:
        return iter(self.row_of)

    def __contains__(self, name: object) -> bool:
        return name in self.row_of

    def __getitem__(self, name: str) -> PackedAd | None:
        if not (place := self.row_of[name]):
            return None
        rows, offers, details = self.columns
        row = rows[place]
        offer = offers[row["offer_at"] : row["offer_at"] + row["offer_size"]]
        return PackedAd(details[place], row.tobytes(), offer.tobytes())

    def __setitem__(self, name: str, ad: PackedAd | None) -> None:
        if name in self.row_of:
            del self[name]
        if ad is None:
            self.row_of[name] = 0
        else:  # the key and the ad share one copy of the id
            self.row_of[ad.details.ad if ad.details.ad == name else name] = self._append(ad)

    def __delitem__(self, name: str) -> None:
        place = self.row_of.pop(name)
        if listing := self.columns.rows["listing"].item(place):
            self.index.remove(listing)
        self._unused_rows += place > 0
        if self._unused_rows > _FIRST_ROWS + len(self.columns.details) // 5:
            self._compact()

    def temporary_row(self, ad: PackedAd | None) -> int:
        """A row for an ad that the cache has no room for. It lasts until the table next changes."""
        self._unused_rows += ad is not None
        return self._append(ad._replace(listing=b"")) if ad else 0

    def _append(self, ad: PackedAd) -> int:
        rows, offers, details = self.columns
        place, start = len(details), self._offers_end
        end = self._offers_end = start + len(ad.offer) // offers.itemsize
        if place == len(rows) or end > len(offers):
            rows, offers = _with_room(rows, place + 1), _with_room(offers, end)
            self.columns = AdColumns(rows, offers, details)
        campaign = self.campaign_row_of.setdefault(ad.details.campaign, len(self.campaign_ids))
        if campaign == len(self.campaign_ids):
            self.campaign_ids.append(ad.details.campaign)
        rows[place : place + 1] = np.frombuffer(ad.row, AD_ROW)
        rows["campaign"][place], rows["offer_at"][place] = campaign, start
        rows["listing"][place] = self.index.add(ad.listing, place) if ad.listing else NO_LISTING
        offers[start:end] = np.frombuffer(ad.offer)
        details.append(ad.details)
        return place

    def _compact(self) -> None:
        """Moves the rows that are in use to a new table, and renumbers their campaigns."""
        rows, offers, details = self.columns
        kept, places = np.unique([0, *self.row_of.values()], return_inverse=True)
        self.row_of = dict(zip(self.row_of, places[1:].tolist(), strict=True))
        rows = rows[kept]
        sizes = rows["offer_size"].astype(np.int64)
        starts = sizes.cumsum() - sizes
        offers = offers[(rows["offer_at"] - starts).repeat(sizes) + np.arange(sizes.sum())]
        campaigns, rows["campaign"] = np.unique(rows["campaign"], return_inverse=True)
        rows["offer_at"] = starts
        listed = np.flatnonzero(rows["listing"])
        self.index.move(rows["listing"][listed], listed)
        self.columns = AdColumns(rows, offers, [details[place] for place in kept.tolist()])
        self.campaign_ids = [self.campaign_ids[place] for place in campaigns.tolist()]
        self.campaign_row_of = {name: place for place, name in enumerate(self.campaign_ids)}
        self._offers_end, self._unused_rows = len(offers), 0


def integer_array(numbers: Sequence[int]) -> Array:
    """Makes an array of integers. struct packs a list several times faster than NumPy reads one."""
    return np.frombuffer(bytearray(struct.pack(f"{len(numbers)}q", *numbers)), np.int64)


def _with_room(items: Array, needed: int) -> Array:
    if needed <= len(items):
        return items
    larger = np.zeros(needed + needed // 4 + _FIRST_ROWS, items.dtype)
    larger[: len(items)] = items
    return larger


def as_bid(
    ad: AdContent, slots: Sequence[Slot], ctr: BySlot | None, quality: float | None = None
) -> Bid:
    """The inline bid that says the same as a stored ad on these slots."""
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


def _believed(
    beliefs: dict[str, float], slots: Sequence[Slot], ctr: BySlot | None
) -> list[float | None]:
    """An ad's own click rates by slot. On a slot that it leaves out, it has the seller's."""
    sellers = ctr if isinstance(ctr, list) else [ctr and ctr * slot.factor for slot in slots]
    return [beliefs.get(slot.name, rate) for slot, rate in zip(slots, sellers, strict=True)]


def _most_cost(ad: AdContent, curves: list[Curve]) -> int:
    """The most that an ad could ever be charged for one event, in nanos."""
    most = max(ad.value.values(), default=0) if isinstance(ad.value, dict) else ad.value or 0
    for *_, (price, utility) in curves:
        most = max(most, price if utility <= 0 else math.inf)
    if ad.max_price is not None:
        most = min(most, ad.max_price)
    return math.ceil(most * MICROS) * NANOS_PER_MICRO[ad.pricing]
