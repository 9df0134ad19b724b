"""The rules that span an auction's fields, and its size limits."""

from collections.abc import Iterator
from itertools import islice

from app.core.errors import InvalidError
from app.core.names import CURRENCY_RULE, ID_RULE, has_control, is_currency, is_id
from app.core.reading import quote
from app.core.settings import Settings
from clearslot.wire.auctions import Auction, Bid
from clearslot.wire.fields import LONGEST_NAME, Curve
from clearslot.wire.problems import MOST_FAULTS, Fault

NEEDS_ONE_OFFER = "A bid needs exactly one of value, utility and slot_utilities."

_SMALLEST_RATE = 1e-12
_SMALLEST_FALL = 1e-305  # below this, floats lose digits
_MOST_LABELS = 32
_TINY_RATE = f"A rate other than 0 must be at least {_SMALLEST_RATE:g}. Use 0 for none."


def enforce_limits(auction: Auction, limits: Settings) -> None:
    """Limits are settings, so they apply to new auctions and never to stored ones."""
    bids, slots = auction.bids or (), len(auction.slots)
    for name, count, limit in (
        ("slots", slots, limits.max_slots),
        ("bids", len(bids), limits.max_bids),
    ):
        if count > limit:
            raise InvalidError.at(
                f"/{name}", f"There are {count:,} {name}. The limit is {limit:,}."
            )
    cells = 0
    for index, bid in enumerate(bids):
        if bid.slot_utilities:
            sizes = [len(curve or ()) for curve in bid.slot_utilities]
            longest = max(sizes)
            cells += sum(sizes)
        else:
            longest = len(bid.utility) if bid.utility else 2
            cells += slots * longest
        if longest > limits.max_points:
            field = f"slot_utilities/{sizes.index(longest)}" if bid.slot_utilities else "utility"
            raise InvalidError.at(
                f"/bids/{index}/{field}",
                f"The curve has {longest:,} points. The limit is {limits.max_points:,}.",
            )
    if cells > limits.max_cells:
        raise InvalidError.at(
            "/bids",
            f"Bids × slots × points is {cells:,}. The limit is {limits.max_cells:,}. "
            "Send fewer bids or simpler curves.",
        )


def enforce_rules(auction: Auction) -> None:
    """Refuse an auction that breaks a rule. Sorts each curve's points by price on the way."""
    if faults := list(islice(_faults(auction), MOST_FAULTS)):
        raise InvalidError.of(faults)


def _faults(auction: Auction) -> Iterator[Fault]:
    if auction.id is not None and not is_id(str(auction.id)):
        yield Fault("/id", ID_RULE)
    if auction.currency is not None and not is_currency(auction.currency.strip()):
        yield Fault("/currency", CURRENCY_RULE)
    if auction.labels and len(auction.labels) > _MOST_LABELS:
        yield Fault("/labels", f"There are {len(auction.labels):,}. The limit is {_MOST_LABELS}.")
    if not auction.slots:
        yield Fault("/slots", "An auction needs at least one slot.")
        return
    yield from _name_faults([slot.name for slot in auction.slots], "slots", "id")
    for index, slot in enumerate(auction.slots):
        if 0 < slot.factor < _SMALLEST_RATE:
            yield Fault(f"/slots/{index}/position_factor", _TINY_RATE)
    bids = auction.bids or ()
    yield from _name_faults([str(bid.advertiser) for bid in bids], "bids", "advertiser")
    slots = len(auction.slots)
    for index, bid in enumerate(bids):
        if fault := _bid_fault(bid, slots):
            yield Fault(f"/bids/{index}{fault.pointer}", fault.detail)


def _name_faults(names: list[str], collection: str, field: str) -> Iterator[Fault]:
    clean = len(set(names)) == len(names) and not has_control("".join(names))
    if clean and max(map(len, names), default=0) <= LONGEST_NAME:
        return
    first_seen: dict[str, int] = {}
    for index, name in enumerate(names):
        pointer = f"/{collection}/{index}/{field}"
        if has_control(name):
            yield Fault(pointer, "This has a control character, such as a tab. Remove it.")
        elif len(name) > LONGEST_NAME:
            yield Fault(pointer, f"This has {len(name):,} digits. The limit is {LONGEST_NAME}.")
        elif (first := first_seen.setdefault(name, index)) != index:
            yield Fault(
                pointer,
                f"{quote(name)} is repeated from /{collection}/{first}. Each may appear once.",
            )


def _bid_fault(bid: Bid, slots: int) -> Fault | None:
    """The first thing wrong with a bid, with a pointer from the bid."""
    value, utility, by_slot = bid.value, bid.utility, bid.slot_utilities
    if (value is None) + (utility is None) + (by_slot is None) != 2:
        return Fault("", NEEDS_ONE_OFFER)
    if bid.ctr is None:
        if bid.pricing == "cpc":
            return Fault("/ctr", "A cpc bid needs ctr, the search engine's clicks per impression.")
    elif fault := _rate_fault("/ctr", bid.ctr, slots):
        return fault
    if bid.believed_ctr is not None and (
        fault := _rate_fault("/believed_ctr", bid.believed_ctr, slots)
    ):
        return fault
    if utility is not None:
        return _curve_fault("/utility", utility, bid.max_price)
    if isinstance(value, list) and len(value) != slots:
        return _length_fault("/value", len(value), slots)
    if by_slot is None:
        return None
    if len(by_slot) != slots:
        return _length_fault("/slot_utilities", len(by_slot), slots)
    for slot, curve in enumerate(by_slot):
        if curve is not None and (
            fault := _curve_fault(f"/slot_utilities/{slot}", curve, bid.max_price)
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
        return Fault(pointer, _TINY_RATE) if 0 < rates < _SMALLEST_RATE else None
    if len(rates) != slots:
        return _length_fault(pointer, len(rates), slots)
    for rate in rates:
        if rate is not None and rate < _SMALLEST_RATE and rate:
            return Fault(f"{pointer}/{rates.index(rate)}", _TINY_RATE)
    return None


def _curve_fault(pointer: str, curve: Curve, max_price: float | None) -> Fault | None:
    if len(curve) < 2:
        return Fault(pointer, "A curve needs at least two [price, utility] points.")
    curve.sort()
    price, utility = curve[0]
    for next_price, next_utility in curve[1:]:
        if next_price == price:
            return Fault(pointer, f"Two points have the price {quote(price)}. Keep one of them.")
        if utility - next_utility < _SMALLEST_FALL:
            return Fault(
                pointer,
                f"Utility must fall as price rises, but is {quote(utility)} at price "
                f"{quote(price)} and {quote(next_utility)} at price {quote(next_price)}.",
            )
        price, utility = next_price, next_utility
    if utility > 0 and (max_price is None or price < max_price):
        return Fault(
            pointer,
            f"The curve ends at price {quote(price)} with utility still above zero. Add a point "
            "at zero utility, or set max_price to that price or less.",
        )
    return None
