"""The rules that span an auction's fields, and its size limits."""

from collections.abc import Iterator, Sequence
from itertools import islice

from app.auctions.inline import InlineBids
from app.campaigns.bid_rules import SMALLEST_RATE, TINY_RATE, curve_fault, points_fault, rate_fault
from app.core.errors import InvalidError
from app.core.settings import Settings
from app.core.text import CURRENCY_RULE, ID_RULE, has_control, is_currency, is_id, quote
from clearslot.wire.auctions import Auction, Bid, Candidates
from clearslot.wire.fields import LONGEST_NAME
from clearslot.wire.problems import MOST_FAULTS, Fault
from engine.ads import Survey

NEEDS_ONE_OFFER = "A bid needs exactly one of value, utility and slot_utilities."

_MOST_LABELS = 32


def enforce_counts(auction: Auction, limits: Settings) -> None:
    """Limits are settings, so they apply to new auctions and never to stored ones."""
    bids, slots = auction.bids or (), len(auction.slots)
    candidates = len(auction.candidates.ads) if auction.candidates else 0
    for pointer, name, count, limit in (
        ("/slots", "slots", slots, limits.max_slots),
        ("/bids", "bids", len(bids), limits.max_bids),
        ("/candidates/ads", "bids and candidates", len(bids) + candidates, limits.max_bids),
    ):
        if count > limit:
            raise InvalidError.at(pointer, f"There are {count:,} {name}. The limit is {limit:,}.")


def enforce_points(auction: Auction, survey: Survey, limits: Settings) -> None:
    within = survey.longest_curve <= limits.max_points and survey.cells <= limits.max_cells
    if survey.regular and within:
        return
    bids, slots = auction.bids or (), len(auction.slots)
    for index, bid in enumerate(bids):
        curves = {"utility": bid.utility} if bid.utility else {}
        for slot, curve in enumerate(bid.slot_utilities or ()):
            curves[f"slot_utilities/{slot}"] = curve or []
        for field, curve in curves.items():
            if fault := points_fault(f"/bids/{index}/{field}", len(curve), limits.max_points):
                raise InvalidError.of([fault])
    if (cells := sum(cells_of(bid, slots) for bid in bids)) > limits.max_cells:
        raise InvalidError.at(
            "/bids",
            f"Bids × slots × points is {cells:,}. The limit is {limits.max_cells:,}. "
            "Send fewer bids or simpler curves.",
        )


def cells_of(bid: Bid, slots: int) -> int:
    """Its points, summed over the slots."""
    if bid.slot_utilities:
        return sum(len(curve or ()) for curve in bid.slot_utilities)
    return slots * (len(bid.utility) if bid.utility else 2)


def enforce_rules(
    auction: Auction, inline: InlineBids, survey: Survey, candidates: list[str]
) -> None:
    """Refuse an auction that breaks a rule. Sorts each curve's points by price on the way."""
    if faults := list(islice(_faults(auction, inline, survey, candidates), MOST_FAULTS)):
        raise InvalidError.of(faults)


def _faults(
    auction: Auction, inline: InlineBids, survey: Survey, candidates: list[str]
) -> Iterator[Fault]:
    if auction.id is not None and not is_id(str(auction.id)):
        yield Fault("/id", ID_RULE)
    if auction.currency is not None and not is_currency(auction.currency.strip()):
        yield Fault("/currency", CURRENCY_RULE)
    if auction.labels and len(auction.labels) > _MOST_LABELS:
        yield Fault("/labels", f"There are {len(auction.labels):,}. The limit is {_MOST_LABELS}.")
    if not auction.slots:
        yield Fault("/slots", "An auction needs at least one slot.")
        return
    names = [str(slot.id) for slot in auction.slots]
    yield from _name_faults(names, "/slots/{}/id")
    yield from _repeats(names, "/slots/{}", "/id")
    for index, slot in enumerate(auction.slots):
        if slot.position_factor and slot.position_factor < SMALLEST_RATE:
            yield Fault(f"/slots/{index}/position_factor", TINY_RATE)
    bids = auction.bids or ()
    advertisers = inline.advertisers
    yield from _name_faults(advertisers, "/bids/{}/advertiser")
    if len(set(advertisers)) < len(advertisers):
        yield from _repeated_advertisers(bids)
    if inline.with_terms:
        groups = ["" if bid.group is None else str(bid.group) for bid in bids]
        yield from _name_faults(groups, "/bids/{}/group")
    slots = len(auction.slots)
    for index, bid in enumerate(() if survey.regular else bids):
        if fault := _bid_fault(bid, slots):
            yield Fault(f"/bids/{index}{fault.pointer}", fault.detail)
    if auction.candidates:
        yield from _repeats(candidates, "/candidates/ads/{}")
        yield from _candidate_faults(auction.candidates, slots)


def _name_faults(names: list[str], pointer: str) -> Iterator[Fault]:
    if "".join(names).isprintable() and max(map(len, names), default=0) <= LONGEST_NAME:
        return
    for index, name in enumerate(names):
        if has_control(name):
            detail = "This has a control character, such as a tab. Remove it."
            yield Fault(pointer.format(index), detail)
        elif len(name) > LONGEST_NAME:
            detail = f"This has {len(name):,} digits. The limit is {LONGEST_NAME}."
            yield Fault(pointer.format(index), detail)


def _repeats(names: list[str], item: str, field: str = "") -> Iterator[Fault]:
    first_seen: dict[str, int] = {}
    for index, name in enumerate(names if len(set(names)) < len(names) else ()):
        if (first := first_seen.setdefault(name, index)) != index:
            detail = f"{quote(name)} is repeated from {item.format(first)}. Each may appear once."
            yield Fault(item.format(index) + field, detail)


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


def _candidate_faults(candidates: Candidates, slots: int) -> Iterator[Fault]:
    for field, column in (("ctr", candidates.ctr), ("quality", candidates.quality)):
        if column is not None and len(column) != len(candidates.ads):
            yield Fault(
                f"/candidates/{field}",
                f"The list's length is {len(column):,}, but there are {len(candidates.ads):,} ads. "
                "Give one item for each ad.",
            )
    for index, rates in enumerate(candidates.ctr):
        if type(rates) is float and rates >= SMALLEST_RATE:
            continue
        if rates is not None and (fault := _rate_fault(f"/candidates/ctr/{index}", rates, slots)):
            yield fault


def _bid_fault(bid: Bid, slots: int) -> Fault | None:
    """The first thing wrong with a bid, with a pointer from the bid."""
    value, utility, by_slot = bid.value, bid.utility, bid.slot_utilities
    if (value is None) + (utility is None) + (by_slot is None) != 2:
        return Fault("", NEEDS_ONE_OFFER)
    if bid.ctr is None:
        if bid.pricing == "cpc":
            return Fault("/ctr", "A cpc bid needs ctr, your estimate of its clicks per impression.")
    elif fault := _rate_fault("/ctr", bid.ctr, slots):
        return fault
    if bid.believed_ctr is not None and (
        fault := _rate_fault("/believed_ctr", bid.believed_ctr, slots)
    ):
        return fault
    if utility is not None:
        return curve_fault("/utility", utility, bid.max_price)
    if isinstance(value, list) and len(value) != slots:
        return _length_fault("/value", len(value), slots)
    if by_slot is None:
        return None
    if len(by_slot) != slots:
        return _length_fault("/slot_utilities", len(by_slot), slots)
    for slot, curve in enumerate(by_slot):
        if curve is not None and (
            fault := curve_fault(f"/slot_utilities/{slot}", curve, bid.max_price)
        ):
            return fault
    return None


def _length_fault(pointer: str, length: int, slots: int) -> Fault:
    return Fault(
        pointer,
        f"The list's length is {length:,}, but the number of slots is {slots:,}. "
        "Give one item for each slot, with null for no bid.",
    )


def _rate_fault(pointer: str, rates: float | list[float | None], slots: int) -> Fault | None:
    if not isinstance(rates, list):
        return rate_fault(pointer, rates)
    if len(rates) != slots:
        return _length_fault(pointer, len(rates), slots)
    for rate in rates:
        if rate is not None and rate < SMALLEST_RATE and rate:
            return Fault(f"{pointer}/{rates.index(rate)}", TINY_RATE)
    return None
