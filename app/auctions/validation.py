"""Refuses an auction that is past a limit or breaks a rule, and says where."""

from collections.abc import Iterator, Sequence
from itertools import islice

from app.campaigns.bid_rules import (
    describe_curve_rule,
    duplicate_faults,
    name_faults,
    points_fault,
    slot_faults,
    tiny_rate_fault,
)
from app.core.errors import InvalidError
from app.core.settings import Settings
from app.core.text import CURRENCY_RULE, ID_RULE, is_currency, is_id, quote
from clearslot.wire.auctions import Auction, Bid, Candidates
from clearslot.wire.problems import MOST_FAULTS, Fault
from engine.ads import BidCheck, BrokenRule, Rule

_MOST_LABELS = 32
_SEARCH_FIELDS: tuple[str, ...] = "query", "products", "categories", "without_products", "count"
_SEARCH_FIELDS += "category_groups", "product_quality", "only_with_product"


def enforce_search(auction: Auction) -> None:
    """Refuses a search without a placement, and a placement beside slots."""
    if auction.placement is not None and auction.slots:
        raise InvalidError.at("/slots", "A placement has its own slots. Leave these out.")
    for field in _SEARCH_FIELDS if auction.placement is None else ():
        if getattr(auction, field) is not None:
            raise InvalidError.at(f"/{field}", "This needs a placement, in place of slots.")
    if auction.category_groups and auction.categories:
        raise InvalidError.at("/category_groups", "Send either this or categories.")
    quality = auction.product_quality
    if quality is not None and len(quality) != len(auction.products or ()):
        raise InvalidError.at("/product_quality", "Give one item for each of the products.")


def enforce_counts(auction: Auction, limits: Settings) -> None:
    """Refuses too many slots or bids. Limits are settings, so stored auctions are exempt."""
    bids, slots = auction.bids or (), len(auction.slots)
    candidates = len(auction.candidates.ads) if auction.candidates else 0
    for pointer, name, count, limit in (
        ("/slots", "slots", slots, limits.max_slots),
        ("/bids", "bids", len(bids), limits.max_bids),
        ("/candidates/ads", "bids and candidates", len(bids) + candidates, limits.max_bids),
    ):
        if count > limit:
            raise InvalidError.at(pointer, f"There are {count:,} {name}. The limit is {limit:,}.")


def enforce_points(auction: Auction, check: BidCheck, limits: Settings) -> None:
    """Refuses too long a curve, and too many points over all bids and slots."""
    bids = auction.bids if check.longest_curve > limits.max_points else None
    for index, bid in enumerate(bids or ()):
        curves = {"utility": bid.utility} if bid.utility else {}
        for slot, curve in enumerate(bid.slot_utilities or ()):
            curves[f"slot_utilities/{slot}"] = curve or []
        for field, curve in curves.items():
            if fault := points_fault(f"/bids/{index}/{field}", len(curve), limits.max_points):
                raise InvalidError.of([fault])
    if check.cells > limits.max_cells:
        raise InvalidError.at(
            "/bids",
            f"Bids × slots × points is {check.cells:,}. The limit is {limits.max_cells:,}. "
            "Send fewer bids or simpler curves.",
        )


def enforce_rules(
    auction: Auction, advertisers: list[str], bids: BidCheck, ids: list[str], rates: BidCheck
) -> None:
    """`advertisers` and `bids` are of the inline bids, and `ids` and `rates` of the candidates."""
    if faults := list(islice(_faults(auction, advertisers, bids, ids, rates), MOST_FAULTS)):
        raise InvalidError.of(faults)


def _faults(
    auction: Auction, advertisers: list[str], check: BidCheck, ids: list[str], rates: BidCheck
) -> Iterator[Fault]:
    if auction.id is not None and not is_id(str(auction.id)):
        yield Fault("/id", ID_RULE)
    if auction.currency is not None and not is_currency(auction.currency.strip()):
        yield Fault("/currency", CURRENCY_RULE)
    if auction.labels and len(auction.labels) > _MOST_LABELS:
        yield Fault("/labels", f"There are {len(auction.labels):,}. The limit is {_MOST_LABELS}.")
    yield from slot_faults(auction.slots, "An auction needs at least one slot, or a placement.")
    if not auction.slots:
        return
    if auction.bids:
        yield from _bid_faults(auction.bids, advertisers, check, len(auction.slots))
    if auction.candidates:
        if auction.candidates.ctr is None and auction.placement is None:
            yield Fault(
                "/candidates/ctr", 'The field "ctr" is required, unless you name a placement.'
            )
        yield from duplicate_faults(ids, "/candidates/ads/{}")
        yield from _candidate_faults(auction.candidates, rates, len(auction.slots))


def _bid_faults(
    bids: Sequence[Bid], advertisers: list[str], check: BidCheck, slots: int
) -> Iterator[Fault]:
    yield from name_faults(advertisers, "/bids/{}/advertiser")
    if len(set(advertisers)) < len(advertisers):
        yield from _repeated_advertisers(bids)
    if {bid.group for bid in bids} != {None}:
        groups = ["" if bid.group is None else str(bid.group) for bid in bids]
        yield from name_faults(groups, "/bids/{}/group")
    for broken in check.broken_rules() if check.invalid else ():
        yield _bid_fault(f"/bids/{broken.row}", bids[broken.row], broken, slots)


def _repeated_advertisers(bids: Sequence[Bid]) -> Iterator[Fault]:
    seen: dict[str, dict[str | None, int]] = {}
    for index, bid in enumerate(bids):
        ads = seen.setdefault(bid.name, {})
        clash = next(iter(ads.values()), None) if bid.ad is None else ads.get(bid.ad, ads.get(None))
        if clash is not None:
            yield Fault(
                f"/bids/{index}/advertiser",
                f"{quote(bid.name)} is repeated from /bids/{clash}. "
                "To send several bids for one advertiser, give each a different ad.",
            )
        ads.setdefault(bid.ad, index)


def _candidate_faults(candidates: Candidates, rates: BidCheck, slots: int) -> Iterator[Fault]:
    for field, column in (("ctr", candidates.ctr), ("quality", candidates.quality)):
        if column is not None and len(column) != len(candidates.ads):
            yield Fault(
                f"/candidates/{field}",
                f"The list's length is {len(column):,}, but there are {len(candidates.ads):,} ads. "
                "Give one item for each ad.",
            )
    for broken in rates.broken_rules() if rates.invalid else ():
        pointer = f"/candidates/ctr/{broken.row}"
        yield _list_fault(pointer, (candidates.ctr or [])[broken.row], broken, slots)


def _bid_fault(pointer: str, bid: Bid, broken: BrokenRule, slots: int) -> Fault:
    """Says in words which rule a bid breaks, and points at the field."""
    match broken.rule:
        case Rule.ONE_OFFER:
            return Fault(pointer, "A bid needs exactly one of value, utility and slot_utilities.")
        case Rule.RATE_MISSING:
            detail = "A cpc bid needs ctr, your estimate of its clicks per impression."
            return Fault(f"{pointer}/ctr", detail)
        case Rule.RATE_COUNT | Rule.RATE_TINY:
            field = "ctr"
        case Rule.BELIEF_COUNT | Rule.BELIEF_TINY:
            field = "believed_ctr"
        case Rule.OFFER_COUNT:
            field = "slot_utilities" if bid.value is None else "value"
        case _:
            field, curve = "utility", bid.utility
            if bid.slot_utilities and broken.slot is not None:
                field, curve = f"slot_utilities/{broken.slot}", bid.slot_utilities[broken.slot]
            detail = describe_curve_rule(broken.rule, curve or [], broken.point or 0)
            return Fault(f"{pointer}/{field}", detail)
    return _list_fault(f"{pointer}/{field}", getattr(bid, field), broken, slots)


def _list_fault(pointer: str, given: object, broken: BrokenRule, slots: int) -> Fault:
    """The fault of a list by slot that has the wrong length, or of a rate that is too small."""
    if isinstance(given, list) and len(given) != slots:
        return Fault(
            pointer,
            f"The list's length is {len(given):,}, but the number of slots is {slots:,}. "
            "Give one item for each slot, with null for no bid.",
        )
    return tiny_rate_fault(pointer if broken.slot is None else f"{pointer}/{broken.slot}")
