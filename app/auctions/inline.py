"""An auction's inline bids, put in order and packed for the engine."""

from collections.abc import Sequence
from typing import NamedTuple

from clearslot.wire.auctions import Bid
from engine.ads import Lineup, buyer_name, pack_offers, pack_rates


class InlineBids(NamedTuple):
    bids: Sequence[Bid]  # in the lineup's order
    places: Sequence[int]  # of each, as they were sent
    lineup: Lineup
    advertisers: list[str]  # as sent
    with_terms: list[Bid]  # those with an ad, a group, a campaign, a quality or a least price


def line_up(sent: Sequence[Bid]) -> InlineBids:
    """The bids need not be valid."""
    if not sent:
        return _NONE
    buyers = ranks = advertisers = [str(bid.advertiser) for bid in sent]
    with_terms = [
        bid
        for bid in sent
        if not (bid.ad is bid.group is bid.campaign is bid.quality is bid.min_price is None)
    ]
    if with_terms:
        buyers = list(map(buyer_of, sent))
        ranks = [rank_of(buyer, bid.ad) for buyer, bid in zip(buyers, sent, strict=True)]
    places = sorted(range(len(sent)), key=ranks.__getitem__)
    bids = [sent[place] for place in places]
    rates = [bid.ctr for bid in bids]
    lineup = Lineup(
        [buyers[place] for place in places],
        pack_offers(bids),
        rates,
        [bid.quality or 1.0 for bid in bids] if with_terms else None,
        packed_rates=pack_rates(rates),
    )
    return InlineBids(bids, places, lineup, advertisers, with_terms)


def buyer_of(bid: Bid) -> str:
    return buyer_name(str(bid.advertiser), None if bid.group is None else str(bid.group))


def rank_of(buyer: str, ad: str | None) -> str:
    """Sorts by buyer and then by ad, since a buyer's name has no NUL."""
    return f"{buyer}\0{ad or ''}"


_NONE = InlineBids((), (), Lineup((), b"", ()), [], [])
