"""From bytes to a valid auction, in a form where equal requests are equal."""

import json
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import astuple, replace

from app.auctions.record import Record, damaged
from app.auctions.rules import enforce_limits, enforce_rules
from app.core.errors import ClearslotError, InvalidError
from app.core.reading import parse_loosely, read
from app.core.settings import Settings
from clearslot.wire.auctions import Auction, Batch, Bid, Slot


class Request(NamedTuple):
    auction: Auction  # with its bids in the order sent
    bids: list[Bid]  # by name, the engine's order
    body: bytes  # as UTF-8 JSON, and untouched if it came so

    @property
    def slots(self) -> list[Slot]:
        return self.auction.slots

    @property
    def id(self) -> str | None:
        return None if self.auction.id is None else str(self.auction.id)

    def currency(self, default: str) -> str:
        return (self.auction.currency or default).strip().upper()

    def meaning(self, default_currency: str) -> dict[str, Any]:
        """All that a retry must repeat, by field."""
        return {
            "slots": [(slot.name, slot.floor, slot.factor) for slot in self.slots],
            "bids": [replace(bid, advertiser=bid.name) for bid in self.bids],
            "currency": self.currency(default_currency),
            "seed": self.auction.seed,
            "labels": {key: str(text) for key, text in (self.auction.labels or {}).items()},
        }


def read_request(body: bytes, limits: Settings | None) -> Request:
    """`limits` is None for a stored request."""
    auction, clean = read(body, Auction)
    if limits is not None:
        enforce_limits(auction, limits)
        if clean is body and _may_repeat_a_key(auction, body):
            parse_loosely(body)
    enforce_rules(auction)
    return Request(auction, sorted(auction.bids or (), key=attrgetter("name")), clean)


def stored_request(record: Record) -> Request:
    try:
        return read_request(record.request, None)
    except ClearslotError as error:
        raise damaged(record.id, f"its request cannot be read ({error})") from None


def _may_repeat_a_key(auction: Auction, body: bytes) -> bool:
    """The fast decoder keeps the last of two `max_price` keys in silence, so count the keys."""
    fields = chain.from_iterable(map(astuple, (auction, *auction.slots, *(auction.bids or ()))))
    kept = len([field for field in fields if field is not None]) + len(auction.labels or ())
    if body.count(b":") == kept:  # the quickest count, and enough unless some text has a colon
        return False
    surplus = body.count(b'":') - kept
    return surplus != 0 and surplus != body.count(b'":null') + body.count(b'": null')


class _RawBatch(Struct, forbid_unknown_fields=True):
    auctions: list[Raw]


def split_batch(body: bytes, limits: Settings) -> list[bytes]:
    """Each auction's own bytes, unvalidated, so that one bad auction spoils no other."""
    items: list[Any]
    try:
        items = msgspec.json.decode(body, type=_RawBatch).auctions
        if body.count(b'"auctions"') > 1:
            parse_loosely(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        document = parse_loosely(body)
        if isinstance(document, dict) and isinstance(document.get("auctions"), list):
            items, document["auctions"] = document["auctions"], []
        read(json.dumps(document).encode(), Batch)  # refuses anything wrong around the auctions
    if len(items) > limits.max_batch:
        raise InvalidError.at(
            "/auctions", f"There are {len(items):,} auctions. The limit is {limits.max_batch:,}."
        )
    return [bytes(item) if isinstance(item, Raw) else json.dumps(item).encode() for item in items]
