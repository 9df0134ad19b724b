"""Whether a request is a retry of the stored one that has its id."""

from typing import Any

from msgspec.structs import replace

from app.auctions.record import Record
from app.auctions.request import AuctionRequest, stored_request
from app.core.errors import ConflictError
from clearslot.wire.auctions import Bid, Candidates
from clearslot.wire.problems import Fault


def require_same(request: AuctionRequest, earlier: Record, default_currency: str) -> None:
    if request.body == earlier.request:
        return
    now, then = (_meaning(sent, default_currency) for sent in (request, stored_request(earlier)))
    if changed := [field for field in now if now[field] != then[field]]:
        fields = " and ".join(filter(None, (", ".join(changed[:-1]), changed[-1])))
        detail = (
            f"This id is taken by a request that differs in its {fields}. "
            "Use a new id, or repeat that request."
        )
        raise ConflictError(detail, [Fault("/id", detail)])


def _meaning(request: AuctionRequest, default_currency: str) -> dict[str, Any]:
    """All that a retry must repeat, by field, in a form where order and defaults do not show."""
    auction = request.auction
    candidates = auction.candidates or Candidates([], [])
    qualities = [quality or 1 for quality in candidates.quality or [1] * len(candidates.ads)]
    terms = zip(candidates.ctr, qualities, strict=True)
    return {
        "slots": [(s.name, s.floor, s.floor_cpc or 0, s.factor) for s in auction.slots],
        "bids": {(bid.name, bid.ad): _plainly(bid) for bid in auction.bids or ()},
        "candidates": dict(zip(request.candidates, terms, strict=True)),
        "currency": request.currency(default_currency),
        "seed": auction.seed,
        "labels": request.labels,
    }


def _plainly(bid: Bid) -> Bid:
    return replace(
        bid,
        advertiser=bid.name,
        min_price=bid.min_price or 0,
        quality=bid.quality or 1,
        group=None if bid.group is None else str(bid.group),
        campaign=None if bid.campaign is None else str(bid.campaign),
    )
