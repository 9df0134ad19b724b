"""Who takes part in an auction, inline or stored, lined up for the engine."""

from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from app.auctions.inline import buyer_of, rank_of
from app.auctions.record import Record, damaged
from app.auctions.request import AuctionRequest, stored_request
from app.auctions.resolution import NO_CAP, Resolution, contents_hash, read_resolution
from app.auctions.stored_ads import CachedAd, prepare
from clearslot.wire.auctions import Bid
from engine.ads import FULL_PACE, MICROS, Lineup, pack_offers


class Roster(NamedTuple):
    request: AuctionRequest
    entrants: Sequence[Bid | CachedAd]  # in the lineup's order
    places: Sequence[int]  # of each among them as they were sent, inline bids first
    lineup: Lineup
    resolution: Resolution | None = None  # if it drew on stored ads or campaigns

    def pace_and_cap(self, row: int) -> tuple[float, float | None]:
        """What its campaign's budget did to a bid."""
        paces, caps = self.lineup.paces, self.lineup.budget_caps
        cap = caps[row] / MICROS if caps and caps[row] != NO_CAP else None
        return paces[row] / FULL_PACE if paces else 1.0, cap

    def rows_as_sent(self) -> list[int]:
        return sorted(range(len(self.places)), key=self.places.__getitem__)


def inline_roster(request: AuctionRequest) -> Roster:
    """For a request that names nothing stored."""
    inline = request.inline
    return Roster(request, inline.bids, inline.places, inline.lineup)


def roster_of(request: AuctionRequest, resolution: Resolution, ads: Sequence[CachedAd]) -> Roster:
    """`ads` are those of the candidates that took part."""
    columns = _candidate_columns(request, resolution, ads)
    if request.auction.bids:
        pairs = zip(_bid_columns(request, resolution), columns, _DEFAULTS, strict=True)
        columns = _Columns(
            *([*first, *(rest or [usual] * len(ads))] for first, rest, usual in pairs)
        )
    order = sorted(range(len(columns.ranks)), key=columns.ranks.__getitem__)
    pick = itemgetter(*order) if len(order) > 1 else list
    picked: list[Any] = [column and pick(column) for column in columns[1:]]
    lined = _Columns((), *picked)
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
        small = max(map(len, record.contents), default=0) <= _REMEMBERED_BYTES
        ads = list(map(_remembered if small else prepare, record.contents))
    except ValueError as error:
        raise damaged(record.id, f"one of its ads cannot be read ({error})") from None
    versions = resolution.versions
    if left_out := resolution.left_out():
        versions = [v for name, v in zip(ids, versions, strict=True) if name not in left_out]
        ids = [name for name in ids if name not in left_out]
    named = [ad.ad for ad in ads] == ids and [ad.version for ad in ads] == versions
    if not named or contents_hash(ads) != resolution.contents_hash:
        raise damaged(record.id, "its ads' stored versions are not those that it ran with")
    return roster_of(request, resolution, ads)


class _Columns(NamedTuple):
    """A column that has only its default may be left empty."""

    ranks: Sequence[str]
    entrants: Sequence[Any]
    buyers: Sequence[str]
    offers: Sequence[bytes]
    rates: Sequence[Any]
    qualities: Sequence[float]
    paces: Sequence[int]
    caps: Sequence[int]


_DEFAULTS = (None, None, None, None, None, 1.0, FULL_PACE, NO_CAP)


def _candidate_columns(
    request: AuctionRequest, resolution: Resolution, ads: Sequence[CachedAd]
) -> _Columns:
    sent, count = request.auction.candidates, len(request.candidates)
    given: list[Sequence[Any]] = [
        sent.ctr if sent else [],
        [quality or 1.0 for quality in sent.quality] if sent and sent.quality else [],
        resolution.paces,
        resolution.caps,
    ]
    if len(ads) < count:
        left_out = resolution.left_out()
        kept = [place for place, name in enumerate(request.candidates) if name not in left_out]
        given = [column and [column[place] for place in kept] for column in given]
    offers: list[Any] = [ad.offer for ad in ads]
    if not all(offers):
        slots, names = request.slots, tuple([slot.name for slot in request.slots])
        offers = [
            a.offer or a.offer_on(slots, names, r) for a, r in zip(ads, given[0], strict=True)
        ]
    return _Columns([ad.rank for ad in ads], ads, [ad.buyer for ad in ads], offers, *given)


def _bid_columns(request: AuctionRequest, resolution: Resolution) -> _Columns:
    drawn = {index: (pace, cap) for index, pace, cap in resolution.bids}
    rows = [
        (
            *(rank_of(buyer_of(bid), bid.ad), bid, buyer_of(bid), pack_offers([bid])),
            *(bid.ctr, bid.quality or 1.0, *drawn.get(index, (FULL_PACE, NO_CAP))),
        )
        for index, bid in enumerate(request.auction.bids or ())
        if bid.campaign is None or index in drawn
    ]
    return _Columns(*zip(*rows, strict=True)) if rows else _Columns(*[()] * len(_Columns._fields))


_REMEMBERED_BYTES = 1024
_remembered = lru_cache(maxsize=50_000)(prepare)  # an audit meets the same ads again and again
