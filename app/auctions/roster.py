"""Who takes part in an auction, inline or stored, lined up for the engine."""

from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from app.auctions.record import Record, damaged
from app.auctions.request import Request, stored_request
from app.auctions.resolution import NO_CAP, Resolution, contents_hash, read_resolution
from app.auctions.stored_ads import StoredAd, prepare, rank_of
from clearslot.wire.auctions import Bid
from engine.ads import FULL_PACE, Lineup, buyer_name, pack_offers


class Roster(NamedTuple):
    request: Request
    entrants: Sequence[Bid | StoredAd]  # in the lineup's order
    places: Sequence[int]  # of each among them as they were sent, inline bids first
    lineup: Lineup
    resolution: Resolution | None = None  # if it drew on stored ads or campaigns

    def rows_as_sent(self) -> list[int]:
        return sorted(range(len(self.places)), key=self.places.__getitem__)


def inline_roster(request: Request) -> Roster:
    """For a request that names nothing stored."""
    sent = request.auction.bids or []
    buyers = [str(b.advertiser) if b.group is None else _buyer(b) for b in sent]
    ranks = buyers
    if len(set(buyers)) < len(buyers):
        ranks = [rank_of(buyer, bid.ad) for buyer, bid in zip(buyers, sent, strict=True)]
    order = sorted(range(len(sent)), key=ranks.__getitem__)
    bids = [sent[place] for place in order]
    rates, qualities = [bid.ctr for bid in bids], [bid.quality or 1.0 for bid in bids]
    return Roster(request, bids, order, Lineup(sorted(buyers), pack_offers(bids), rates, qualities))


def roster_of(request: Request, resolution: Resolution, ads: Sequence[StoredAd]) -> Roster:
    """`ads` are those of the candidates that took part."""
    columns = _candidate_columns(request, resolution, ads)
    if request.auction.bids:
        inline = _bid_columns(request, resolution)
        columns = _Columns(*([*first, *rest] for first, rest in zip(inline, columns, strict=True)))
    order = sorted(range(len(columns.ranks)), key=columns.ranks.__getitem__)
    pick = itemgetter(*order) if len(order) > 1 else list
    lined = _Columns(*map(pick, columns))
    lineup = Lineup(
        lined.buyers, b"".join(lined.offers), lined.rates, lined.qualities, lined.paces, lined.caps
    )
    return Roster(request, lined.entrants, order, lineup, resolution)


def stored_roster(record: Record) -> Roster:
    """Raises DamagedRecordError unless the record's parts fit together."""
    request = stored_request(record)
    if bool(record.resolution) != request.names_stored:
        raise damaged(record.id, "its request and its resolution do not go together")
    if not record.resolution:
        return inline_roster(request)
    resolution, ids = read_resolution(record), request.candidates
    sizes = len(resolution.versions), len(resolution.paces or ids), len(resolution.caps or ids)
    if set(sizes) != {len(ids)}:
        raise damaged(record.id, "its resolution is not of these candidates")
    try:
        ads = list(map(_prepared, record.contents))
    except ValueError as error:
        raise damaged(record.id, f"one of its ads cannot be read ({error})") from None
    left_out = resolution.left_out()
    named = [pair for pair in zip(ids, resolution.versions, strict=True) if pair[0] not in left_out]
    if [(ad.ad, ad.version) for ad in ads] != named or contents_hash(
        ads
    ) != resolution.contents_hash:
        raise damaged(record.id, "its ads' stored versions are not those that it ran with")
    return roster_of(request, resolution, ads)


class _Columns(NamedTuple):
    ranks: Sequence[str]
    entrants: Sequence[Any]
    buyers: Sequence[str]
    offers: Sequence[bytes]
    rates: Sequence[Any]
    qualities: Sequence[float]
    paces: Sequence[int]
    caps: Sequence[int]


def _candidate_columns(
    request: Request, resolution: Resolution, ads: Sequence[StoredAd]
) -> _Columns:
    sent, count = request.auction.candidates, len(request.candidates)
    given: list[Sequence[Any]] = [
        sent.ctr if sent else [],
        [quality or 1.0 for quality in sent.quality] if sent and sent.quality else [1.0] * count,
        resolution.paces or [FULL_PACE] * count,
        resolution.caps or [NO_CAP] * count,
    ]
    if len(ads) < count:
        left_out = resolution.left_out()
        kept = [place for place, name in enumerate(request.candidates) if name not in left_out]
        given = [[column[place] for place in kept] for column in given]
    slots = request.slots
    names = tuple([slot.name for slot in slots])
    offers = [
        ad.offer or ad.offer_on(slots, names, ctr) for ad, ctr in zip(ads, given[0], strict=True)
    ]
    return _Columns([ad.rank for ad in ads], ads, [ad.buyer for ad in ads], offers, *given)


def _bid_columns(request: Request, resolution: Resolution) -> _Columns:
    drawn = {index: (pace, cap) for index, pace, cap in resolution.bids}
    rows = [
        (
            *(rank_of(_buyer(bid), bid.ad), bid, _buyer(bid), pack_offers([bid])),
            *(bid.ctr, bid.quality or 1.0, *drawn.get(index, (FULL_PACE, NO_CAP))),
        )
        for index, bid in enumerate(request.auction.bids or ())
        if bid.campaign is None or index in drawn
    ]
    return _Columns(*zip(*rows, strict=True)) if rows else _Columns(*[()] * len(_Columns._fields))


def _buyer(bid: Bid) -> str:
    return buyer_name(bid.name, None if bid.group is None else str(bid.group))


def _prepared(content: bytes) -> StoredAd:
    return _remembered(content) if len(content) <= 1024 else prepare(content)


_remembered = lru_cache(maxsize=50_000)(prepare)  # an audit meets the same ads again and again
