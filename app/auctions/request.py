"""Reads an auction from its bytes, once, and tells whether it is a retry of a stored one.

A body is stored byte for byte, after decompression and with its `user` hashed. One that had to be
mended, for a byte-order mark, UTF-16, `"CPC"` or a number in quotes, takes longer to read and is
stored as clean UTF-8 JSON.
"""

import json
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from msgspec import Raw, Struct
from msgspec.structs import astuple, replace

from app.auctions.record import Record, damaged
from app.auctions.tables import placement_label
from app.auctions.validation import enforce_counts, enforce_points, enforce_rules, enforce_search
from app.campaigns.models import PlacementContent
from app.core.decoding import parse_loosely, read, refuse_repeated_keys
from app.core.errors import (
    ClearslotError,
    ConflictError,
    InvalidError,
    MalformedError,
    UnknownPlacementError,
)
from app.core.settings import Settings
from app.core.text import CONTROL, quote
from clearslot.wire.auctions import Auction, Batch, Bid, Candidates, Slot
from clearslot.wire.problems import Fault
from engine.ads import Array, BidCheck, PackedBids, buyer_name, check_bids, pack_bids, pack_terms

LONGEST_QUERY = 500  # characters; the rest does not count


class AuctionRequest(NamedTuple):
    """A valid auction, with its numbers packed for the engine."""

    auction: Auction
    body: bytes  # as UTF-8 JSON, and untouched if it came so, but for `_as_kept`
    bids: PackedBids  # the inline ones
    bid_check: BidCheck
    campaign_bids: list[tuple[int, Bid]]  # the inline bids that name a campaign, with their places
    candidates: list[str]  # their ids
    candidate_terms: Array  # their click rates and qualities, as the `terms` of packed bids
    candidate_rate_lists: Array
    placement: PlacementContent | None  # whose slots and currency `auction` has been given

    @property
    def uses_stored(self) -> bool:
        """Whether it draws on stored ads or campaigns."""
        return bool(self.auction.candidates or self.campaign_bids or self.placement)

    @property
    def bid_campaigns(self) -> list[str]:
        return [str(bid.campaign) for _, bid in self.campaign_bids]

    @property
    def slots(self) -> list[Slot]:
        return self.auction.slots

    @property
    def id(self) -> str | None:
        return None if self.auction.id is None else str(self.auction.id)

    @property
    def labels(self) -> dict[str, str]:
        labels = self.auction.labels
        return {key: str(text) for key, text in labels.items()} if labels else {}

    @property
    def plain_query(self) -> str | None:
        """The query as reports show it: in lower case, with single spaces."""
        if self.auction.query is None:
            return None
        text = CONTROL.sub(" ", str(self.auction.query))
        return " ".join(text.lower().split()) or None

    @property
    def user_hash(self) -> str | None:
        return str(self.auction.user) if self.auction.user else None

    def currency(self, default: str) -> str:
        return (self.auction.currency or default).strip().upper()

    def terms_with(self, found: int) -> Array:
        """The candidates' terms, followed by those of so many found ads, without rates."""
        return np.concatenate((self.candidate_terms, _UNRATED.repeat(found, axis=1)), axis=1)


class Lookups(NamedTuple):
    """What reading a request needs of the database, from a worker's memory or from a record."""

    placement: Callable[[str], PlacementContent | None]
    hash_user: Callable[[str | int], str] | None = None  # None leaves `user` as it is


class _InlineBids(NamedTuple):
    """The bids that a request carries, packed and checked."""

    packed: PackedBids
    check: BidCheck
    advertisers: list[str]
    with_terms: list[Bid]  # those with an ad, a group, a campaign, a quality or a least price


_NO_TERMS = pack_terms([], None)
_UNRATED = pack_terms([None], None)[0]
_read_fields = msgspec.json.Decoder(dict[str, Raw]).decode
_encode = msgspec.json.Encoder().encode
_NO_BIDS = _InlineBids(
    pack_bids([], [], None, [], lambda rows: []), BidCheck(_NO_TERMS[0], 0, 0, 0, 0), [], []
)


def read_request(
    body: bytes, limits: Settings | None, lookups: Lookups | None = None
) -> AuctionRequest:
    """Decodes and validates an auction. Pass no `limits` for a request that is already stored."""
    as_sent, clean = read(body, Auction, check_keys=False)
    enforce_search(as_sent)
    if limits is not None:
        enforce_counts(as_sent, limits)
    placement = None if as_sent.placement is None else _placement_of(as_sent, lookups)
    auction = as_sent
    if placement:
        auction = replace(
            as_sent, slots=placement.slots[: as_sent.count], currency=placement.currency
        )
    sent, slots = auction.bids or [], len(auction.slots)
    inline = _pack_inline(sent, slots) if sent else _NO_BIDS
    if inline.check.invalid:  # perhaps only because a curve's points are out of order
        _sort_curves(sent)
        inline = _pack_inline(sent, slots)
    if limits is not None:
        enforce_points(auction, inline.check, limits)
        if clean is body:
            refuse_repeated_keys(body, _count_keys(as_sent, inline))
    if lookups and lookups.hash_user and (changed := _as_kept(auction, lookups.hash_user)):
        clean = _encode(_read_fields(clean) | changed)

    ids, (terms, rate_lists), rate_check = [], _NO_TERMS, _NO_BIDS.check
    if candidates := auction.candidates:
        ids, qualities = _as_texts(candidates.ads), candidates.quality
        rates = [None] * len(ids) if candidates.ctr is None else candidates.ctr
        if qualities:  # a list of the wrong length is refused below
            qualities = (
                [each or 1.0 for each in qualities] if len(qualities) == len(rates) else None
            )
        terms, rate_lists = pack_terms(rates, cast(list[float] | None, qualities))
        rate_check = check_bids(terms, rate_lists, slots)
    enforce_rules(auction, inline.advertisers, inline.check, ids, rate_check)
    with_campaign = [
        (n, bid)
        for n, bid in enumerate(sent if inline.with_terms else ())
        if bid.campaign is not None
    ]
    return AuctionRequest(
        auction,
        clean,
        inline.packed,
        inline.check,
        with_campaign,
        ids,
        terms,
        rate_lists,
        placement,
    )


def _as_kept(auction: Auction, hash_user: Callable[[str | int], str]) -> dict[str, str]:
    """Hashes the user and cuts a long query, and returns the fields that it changed."""
    changed = {}
    if auction.user not in (None, ""):
        auction.user = changed["user"] = hash_user(str(auction.user))
    if isinstance(auction.query, str) and len(auction.query) > LONGEST_QUERY:
        auction.query = changed["query"] = auction.query[:LONGEST_QUERY]
    return changed


def _placement_of(auction: Auction, lookups: Lookups | None) -> PlacementContent:
    if lookups is None:
        detail = "Placements need the service. Send this to POST /v1/simulations."
        raise InvalidError.at("/placement", detail)
    if (placement := lookups.placement(name := str(auction.placement))) is None:
        detail = f"No placement has the id {quote(name)}. Make it with PUT /v1/placements/ID."
        raise UnknownPlacementError.at("/placement", detail)
    if auction.currency and auction.currency.strip().upper() != placement.currency:
        detail = f"This placement sells in {placement.currency}. Leave this out."
        raise InvalidError.at("/currency", detail)
    return placement


def recorded_placement(record: Record) -> Callable[[str], PlacementContent | None]:
    """Looks up a placement as one auction's record has it."""

    def placement(name: str) -> PlacementContent | None:
        used = record.read_resolution().placement if record.resolution else None
        if used is None or used.id != name:
            return None
        return PlacementContent(name, used.version, used.slots, record.currency, [], 0)

    return placement


def quality_by_product(auction: Auction) -> dict[str | None, float]:
    return dict(zip(map(str, auction.products or ()), auction.product_quality or (), strict=False))


def stored_request(record: Record) -> AuctionRequest:
    try:
        return read_request(record.request, None, Lookups(recorded_placement(record)))
    except ClearslotError as error:
        raise damaged(record.id, f"its request cannot be read ({error})") from None


class RequestSummary(Struct):
    """The few fields of a request that are needed without its bids."""

    id: str | int | None = None
    placement: str | int | None = None
    tokens: Any = None
    labels: dict[str, Any] | None = None

    def indexed_labels(self) -> dict[str, str]:
        """The labels under which a stored auction is indexed. Its placement is one of them."""
        own = [] if self.placement is None else [placement_label(str(self.placement))]
        return {key: str(text) for key, text in [*(self.labels or {}).items(), *own]}


def summary_of(body: bytes) -> RequestSummary:
    """Reads a request's summary and skips the rest. An unreadable request has an empty one."""
    try:
        return msgspec.json.decode(body, type=RequestSummary)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return RequestSummary()


def gets_tokens(sent: Auction | RequestSummary) -> bool:
    """Whether an auction's winners are answered with tokens."""
    return bool(sent.tokens or sent.placement is not None)


def _pack_inline(bids: Sequence[Bid], slots: int) -> _InlineBids:
    buyers = advertisers = _as_texts([bid.advertiser for bid in bids])
    qualities, with_terms = (
        None,
        [
            bid
            for bid in bids
            if not (bid.ad is bid.group is bid.campaign is bid.quality is bid.min_price is None)
        ],
    )
    if with_terms:
        qualities = [bid.quality or 1.0 for bid in bids]
        buyers = [buyer_name(b.name, None if b.group is None else str(b.group)) for b in bids]

    def names(rows: Sequence[int]) -> list[tuple[str, str]]:
        return [(buyers[row], bids[row].ad or "") for row in rows]

    packed = pack_bids(bids, [bid.ctr for bid in bids], qualities, buyers, names)
    check = check_bids(packed.terms, packed.rate_lists, slots, packed.offers)
    return _InlineBids(packed, check, advertisers, with_terms)


def _sort_curves(bids: Sequence[Bid]) -> None:
    for bid in bids:
        for curve in filter(None, (bid.utility, *(bid.slot_utilities or ()))):
            curve.sort()


def _as_texts(names: list[str | int]) -> list[str]:
    """Turns integers into their digits. Joining is the quickest way to find that there are none."""
    texts = cast(list[str], names)
    try:
        "".join(texts)
    except TypeError:
        return list(map(str, names))
    return texts


def _count_keys(auction: Auction, inline: _InlineBids) -> int:
    """A lower bound on the number of JSON keys in the request."""
    fields = [*astuple(auction), *chain.from_iterable(map(astuple, auction.slots))]
    if auction.candidates:
        fields += astuple(auction.candidates)
    for bid in inline.with_terms:
        fields += (bid.ad, bid.group, bid.campaign, bid.quality, bid.min_price)
    given = len([field for field in fields if field is not None]) + len(auction.labels or ())
    given -= not auction.slots  # which is a list even if it was left out
    if inline.check.invalid:
        return given
    # A valid bid has an advertiser, a pricing and one form of offer.
    return given + 3 * len(inline.advertisers) + inline.check.optional_fields


class _RawBatch(Struct, forbid_unknown_fields=True):
    auctions: list[Raw]


def split_batch(body: bytes, limits: Settings) -> list[bytes]:
    """Returns each auction's own bytes, unvalidated, so that one bad auction spoils no other."""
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


def require_same(body: bytes, earlier: Record, default_currency: str) -> None:
    """Raises ConflictError unless a valid request means the same as the stored one with its id."""
    if body == earlier.request:
        return
    now = _meaning(read(body, Auction, check_keys=False)[0], default_currency)
    try:
        then = _meaning(read(earlier.request, Auction, check_keys=False)[0], default_currency)
    except (ClearslotError, ValueError) as error:
        raise damaged(earlier.id, f"its request cannot be read ({error})") from None
    if changed := [field for field in now if now[field] != then[field]]:
        fields = " and ".join(filter(None, (", ".join(changed[:-1]), changed[-1])))
        detail = (
            f"This id is taken by a request that differs in its {fields}. "
            "Use a new id, or repeat that request."
        )
        raise ConflictError(detail, [Fault("/id", detail)])


def _meaning(auction: Auction, default_currency: str) -> dict[str, Any]:
    """All that a retry must repeat, by field, in a form where order and defaults do not show."""
    _sort_curves(auction.bids or ())
    candidates = auction.candidates or Candidates([])
    ids = _as_texts(candidates.ads)
    qualities = [quality or 1 for quality in candidates.quality or [1] * len(ids)]
    terms = zip(candidates.ctr or [None] * len(ids), qualities, strict=True)
    currency = (auction.currency or default_currency).strip().upper()
    return {
        "slots": [(s.name, s.floor, s.floor_cpc or 0, s.factor) for s in auction.slots],
        "bids": {(bid.name, bid.ad): _with_defaults(bid) for bid in auction.bids or ()},
        "candidates": dict(zip(ids, terms, strict=True)),
        "currency": currency if auction.placement is None else None,
        "seed": auction.seed,
        "category_groups": {frozenset(map(str, group)) for group in auction.category_groups or ()},
        "product_quality": quality_by_product(auction),
        "only_with_product": bool(auction.only_with_product),
        "tokens": gets_tokens(auction),
        "labels": {key: str(text) for key, text in (auction.labels or {}).items()},
        **{n: str(getattr(auction, n) or "") for n in ("placement", "query", "count", "user")},
        **{
            name: set(map(str, getattr(auction, name) or ()))
            for name in ("products", "categories", "without_products")
        },
    }


def _with_defaults(bid: Bid) -> Bid:
    return replace(
        bid,
        advertiser=bid.name,
        min_price=bid.min_price or 0,
        quality=bid.quality or 1,
        group=None if bid.group is None else str(bid.group),
        campaign=None if bid.campaign is None else str(bid.campaign),
    )
