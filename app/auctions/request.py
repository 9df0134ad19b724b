"""From bytes to a valid auction."""

import json
from itertools import chain
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import astuple

from app.auctions.inline import InlineBids, line_up
from app.auctions.record import Record, damaged
from app.auctions.rules import enforce_counts, enforce_points, enforce_rules
from app.campaigns.bid_rules import SMALLEST_FALL, SMALLEST_RATE
from app.core.decoding import parse_loosely, read, refuse_repeated_keys
from app.core.errors import ClearslotError, InvalidError, MalformedError
from app.core.settings import Settings
from clearslot.wire.auctions import Auction, Batch, Bid, Slot
from engine.ads import Survey, survey_of


class AuctionRequest(NamedTuple):
    auction: Auction  # with its bids in the order sent
    body: bytes  # as UTF-8 JSON, and untouched if it came so
    inline: InlineBids
    candidates: list[str]  # their ids
    campaign_bids: list[tuple[int, Bid]]  # the inline bids that name a campaign, with their places

    @property
    def names_stored(self) -> bool:
        return self.auction.candidates is not None or bool(self.campaign_bids)

    @property
    def slots(self) -> list[Slot]:
        return self.auction.slots

    @property
    def id(self) -> str | None:
        return None if self.auction.id is None else str(self.auction.id)

    @property
    def labels(self) -> dict[str, str]:
        return {key: str(text) for key, text in (self.auction.labels or {}).items()}

    def currency(self, default: str) -> str:
        return (self.auction.currency or default).strip().upper()


def read_request(body: bytes, limits: Settings | None) -> AuctionRequest:
    """`limits` is None for a stored request."""
    auction, clean = read(body, Auction, check_keys=False)
    if limits is not None:
        enforce_counts(auction, limits)
    sent = auction.bids or ()
    inline = line_up(sent)
    # One compiled pass vouches for most bids. The rules look at each only if it does not.
    survey = survey_of(inline.lineup, len(auction.slots), SMALLEST_RATE, SMALLEST_FALL)
    if limits is not None:
        enforce_points(auction, survey, limits)
        if clean is body:
            refuse_repeated_keys(body, _count_keys(auction, inline, survey))
    candidates = list(map(str, auction.candidates.ads)) if auction.candidates else []
    enforce_rules(auction, inline, survey, candidates)
    if not survey.regular:
        inline = line_up(sent)  # the rules have put its curves' points in order
    drawing = enumerate(sent if inline.with_terms else ())
    return AuctionRequest(
        auction, clean, inline, candidates, [(n, b) for n, b in drawing if b.campaign is not None]
    )


def stored_request(record: Record) -> AuctionRequest:
    try:
        return read_request(record.request, None)
    except ClearslotError as error:
        raise damaged(record.id, f"its request cannot be read ({error})") from None


def stored_labels(body: bytes) -> dict[str, str]:
    """A stored request's labels, without reading its bids. A damaged one has none."""
    try:
        labels = msgspec.json.decode(body, type=_OnlyLabels).labels or {}
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return {}
    return {key: str(text) for key, text in labels.items()}


class _OnlyLabels(Struct):
    labels: dict[str, str | int] | None = None


def _count_keys(auction: Auction, inline: InlineBids, survey: Survey) -> int:
    """Never too many. A regular bid has an advertiser, a pricing and one form of offer."""
    fields = [*astuple(auction), *chain.from_iterable(map(astuple, auction.slots))]
    if auction.candidates:
        fields += astuple(auction.candidates)
    for bid in inline.with_terms:
        fields += (bid.ad, bid.group, bid.campaign, bid.quality, bid.min_price)
    given = len([field for field in fields if field is not None]) + len(auction.labels or ())
    return given + (3 * len(inline.bids) + survey.optional_fields if survey.regular else 0)


class _RawBatch(Struct, forbid_unknown_fields=True):
    auctions: list[Raw]


def split_batch(body: bytes, limits: Settings) -> list[bytes]:
    """Each auction's own bytes, unvalidated, so that one bad auction spoils no other."""
    items: list[Any]
    try:
        items = list(map(bytes, msgspec.json.decode(body, type=_RawBatch).auctions))
        if body.count(b":") - sum(item.count(b":") for item in items) > 1:
            raise MalformedError('One object has the key "auctions" twice. Keep one of them.')
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        document = parse_loosely(body)
        if isinstance(document, dict) and isinstance(document.get("auctions"), list):
            items, document["auctions"] = document["auctions"], []
        read(json.dumps(document).encode(), Batch)  # refuses anything wrong around the auctions
    if len(items) > limits.max_batch:
        raise InvalidError.at(
            "/auctions", f"There are {len(items):,} auctions. The limit is {limits.max_batch:,}."
        )
    return [item if isinstance(item, bytes) else json.dumps(item).encode() for item in items]
