"""An auction's slots and bids, packed for the engine, and the check that the bids are valid."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from engine.ads.kernel import packed
from engine.ads.kernel.packed import (
    CURVES_BY_SLOT,
    FULL_PACE,
    LIST,
    MISSING,
    NO_ONE_FORM,
    ONE_BELIEF,
    ONE_CURVE,
    ONE_VALUE,
    TERM_COUNT,
    VALUES,
    Rule,
)
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import compiled

Points: TypeAlias = Sequence[tuple[float, float]]  # (price, utility), by rising price
BySlot: TypeAlias = float | list[float | None]
# Gives the `buyer_name` and the ad of the bids in some rows. A bid that names no ad has "".
Namer: TypeAlias = Callable[[Sequence[int]], list[tuple[str, str]]]

_check_bids = compiled(packed.check_bids)
_NO_NUMBERS = np.empty(0)


class SlotTerms(Protocol):
    """What the engine reads of a slot."""

    @property
    def floor_cpm(self) -> float | None: ...
    @property
    def floor_cpc(self) -> float | None: ...
    @property
    def position_factor(self) -> float | None: ...


class Offer(Protocol):
    """What an advertiser states: one of `value`, `utility` and `slot_utilities`, and its terms."""

    @property
    def pricing(self) -> str: ...
    @property
    def value(self) -> BySlot | None: ...
    @property
    def utility(self) -> Points | None: ...
    @property
    def slot_utilities(self) -> Sequence[Points | None] | None: ...
    @property
    def max_price(self) -> float | None: ...
    @property
    def min_price(self) -> float | None: ...
    @property
    def believed_ctr(self) -> BySlot | None: ...


class PackedBids(NamedTuple):
    """The bids of one auction, in any order, as kernel/packed.py lays them out.

    A bid's place among them is its row. Only those that can win are ever named.
    """

    terms: Array
    offers: Array
    rate_lists: Array
    names: Namer


class BrokenRule(NamedTuple):
    """The first rule that a bid breaks, with the slot and the curve's point if it has them."""

    row: int
    rule: Rule
    slot: int | None
    point: int | None


class BidCheck(NamedTuple):
    """What `check_bids` found."""

    report: Array  # a row for each bid
    invalid: int  # how many bids
    longest_curve: int
    cells: int  # points, summed over bids and slots
    optional_fields: int  # how many of `max_price`, `ctr` and `believed_ctr` are given

    def broken_rules(self) -> Iterator[BrokenRule]:
        for row in np.flatnonzero(self.report[:, packed.BROKEN_RULE]).tolist():
            rule, *places = self.report[row, : packed.BROKEN_POINT + 1].tolist()
            yield BrokenRule(row, Rule(rule), *(None if at == NONE else at for at in places))

    def cells_of(self, row: int) -> int:
        return int(self.report[row, packed.CELLS])


def buyer_name(advertiser: str, group: str | None) -> str:
    """An advertiser's bids in one group are one buyer. Its ticket is drawn for this name."""
    return advertiser if group is None else f"{advertiser}\n{group}"


def pack_bids(
    offers: Iterable[Offer],
    rates: Sequence[BySlot | None],
    qualities: Sequence[float] | None,
    buyers: Sequence[str],
    names: Namer,
) -> PackedBids:
    """Packs bids at a full pace and with no budget cap. They need not be valid."""
    numbers, starts = _offer_numbers(offers)
    terms, rate_lists = pack_terms(rates, qualities, starts, list(map(hash, buyers)))
    return PackedBids(terms, np.frombuffer(_floats(numbers)), rate_lists, names)


def pack_offer(offer: Offer) -> bytes:
    return bytes(_floats(_offer_numbers([offer])[0]))


def pack_terms(
    rates: Sequence[BySlot | None],
    qualities: Sequence[float] | None,
    starts: Sequence[int] = (),
    buyers: Sequence[int] = (),
) -> tuple[Array, Array]:
    """Returns the `terms` and the `rate_lists` of bids. What is not given takes its default."""
    count, rate_lists = len(rates), _NO_NUMBERS
    try:
        terms = bytearray(_packer(count)(*rates))
    except struct.error:  # some are lists or null
        lists = [rate for rate in rates if type(rate) is list]
        terms = _floats([LIST - len(rate) if type(rate) is list else rate for rate in rates])
        rate_lists = np.frombuffer(_floats(list(chain.from_iterable(lists))))
    terms += _floats(starts) if starts else _ZERO * count
    terms += _floats(buyers) if buyers else _ZERO * count
    terms += _floats(qualities) if qualities else _ONE * count
    terms += _FULL_PACE * count
    terms += _NO_CAP * count
    return np.ndarray((TERM_COUNT, count), float, terms), rate_lists


def join_bids(first: PackedBids, second: PackedBids) -> PackedBids:
    """The rows of `second` follow those of `first`."""
    count, terms = first.terms.shape[1], np.concatenate((first.terms, second.terms), axis=1)
    terms[packed.TERM_OFFER_AT, count:] += len(first.offers)

    def names(rows: Sequence[int]) -> list[tuple[str, str]]:
        return [(first.names([n]) if n < count else second.names([n - count]))[0] for n in rows]

    offers = np.concatenate((first.offers, second.offers))
    return PackedBids(terms, offers, np.concatenate((first.rate_lists, second.rate_lists)), names)


def with_offers(bids: PackedBids, offers: dict[int, bytes]) -> PackedBids:
    """The same bids, but with other offers from `pack_offer` in some rows."""
    terms, end = bids.terms.copy(), len(bids.offers)
    for row, offer in offers.items():
        terms[packed.TERM_OFFER_AT, row], end = end, end + len(offer) // bids.offers.itemsize
    joined = np.concatenate((bids.offers, np.frombuffer(b"".join(offers.values()))))
    return bids._replace(terms=terms, offers=joined)


def check_bids(
    terms: Array, rate_lists: Array, slots: int, offers: Array = _NO_NUMBERS
) -> BidCheck:
    """Applies the rules for bids. The engine checks no index, so it must get no invalid bid."""
    return BidCheck(*_check_bids(terms, offers, rate_lists, slots))


def check_curve(curve: Points, max_price: float | None) -> tuple[Rule, int]:
    """The rules of `check_bids` for one curve by itself: the first broken, and at which point."""
    cap = MISSING if max_price is None else max_price
    return packed.check_curve(list(chain.from_iterable(curve)), 0, len(curve), cap)


def pack_slots(slots: Sequence[SlotTerms]) -> Array:
    numbers: list[float | None] = []
    for slot in slots:
        factor = slot.position_factor
        numbers += (slot.floor_cpm or 0.0, slot.floor_cpc or 0.0, 1.0 if factor is None else factor)
    return np.frombuffer(_floats(numbers))


def _offer_numbers(offers: Iterable[Offer]) -> tuple[list[float | None], list[int]]:
    """The offers' numbers one after another, and where each offer starts."""
    numbers: list[float | None] = []
    starts = []
    for offer in offers:
        starts.append(len(numbers))
        value, curve, curves = offer.value, offer.utility, offer.slot_utilities
        if value is None and curves is None and curve is not None:
            form, size = ONE_CURVE, len(curve)
        elif curve is None and curves is None and value is not None:
            form, size = (VALUES, len(value)) if type(value) is list else (ONE_VALUE, 1)
        elif curve is None and value is None and curves is not None:
            form, size = CURVES_BY_SLOT, len(curves)
        else:
            form, size = NO_ONE_FORM, 0
        cap, beliefs = offer.max_price, offer.believed_ctr
        numbers += (
            1.0 if offer.pricing == "cpc" else 0.0,
            MISSING if cap is None else cap,
            offer.min_price or 0.0,
            MISSING if beliefs is None else len(beliefs) if type(beliefs) is list else ONE_BELIEF,
            form,
            size,
        )
        if beliefs is not None:
            numbers += beliefs if isinstance(beliefs, list) else (beliefs,)
        if curve is not None:
            for point in curve:
                numbers += point
        elif value is not None:
            numbers += value if isinstance(value, list) else (value,)
        else:
            for curve in curves or ():
                numbers += (MISSING,) if curve is None else (len(curve), *chain(*curve))
    return numbers, starts


def _floats(numbers: Sequence[object]) -> bytearray:
    """struct packs a list several times faster than NumPy reads one. Few lists have a null.

    The result can be written to, since Numba would compile a kernel again for a read-only array.
    """
    pack = _packer(len(numbers))
    try:
        return bytearray(pack(*numbers))
    except struct.error:
        return bytearray(pack(*[MISSING if number is None else number for number in numbers]))


@lru_cache(maxsize=1024)
def _packer(count: int) -> Callable[..., bytes]:
    return struct.Struct(f"{count}d").pack


_ZERO, _ONE, _FULL_PACE, _NO_CAP = (_packer(1)(number) for number in (0, 1, FULL_PACE, MISSING))
