"""An auction among stored ads, written out as the inline auction that clears the same."""

from msgspec.structs import replace

from app.auctions.roster import Roster
from app.auctions.stored_ads import CachedAd, as_bid
from app.campaigns.models import read_ad
from clearslot.wire.auctions import Auction, Bid
from clearslot.wire.fields import LARGEST_AMOUNT, Curve


def resolved_auction(roster: Roster, currency: str, seed: int) -> Auction:
    """It has no id, so that it can be sent as it is."""
    bids = [resolved_bid(roster, row) for row in roster.rows_as_sent()]
    sent = roster.request.auction
    return Auction(sent.slots, bids, currency=currency, seed=seed, labels=sent.labels)


def unpaced_bid(roster: Roster, row: int) -> Bid:
    """What the advertiser said, with the seller's click rate and quality."""
    entrant, lineup = roster.entrants[row], roster.lineup
    if not isinstance(entrant, CachedAd):
        return entrant
    quality = lineup.qualities[row] if lineup.qualities else 1
    content, slots = read_ad(entrant.content), roster.request.slots
    return as_bid(content, slots, lineup.rates[row], None if quality == 1 else quality)


def resolved_bid(roster: Roster, row: int) -> Bid:
    bid, (pace, cap) = replace(unpaced_bid(roster, row), campaign=None), roster.pace_and_cap(row)
    if cap is not None:
        bid.max_price = cap if bid.max_price is None else min(cap, bid.max_price)
    if pace < 1:
        _write_pace_in(bid, pace)
    return bid


def _write_pace_in(bid: Bid, pace: float) -> None:
    """A paced value becomes a curve. A lower value would count for less beside other own ads."""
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
