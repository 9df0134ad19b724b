"""What the engine needs to know of slots and bids. The caller has validated them."""

import struct
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from engine.ads.kernel.packed import (
    CURVES_BY_SLOT,
    FULL_PACE,
    LIST,
    MISSING,
    NO_ONE_FORM,
    ONE_BELIEF,
    ONE_CURVE,
    ONE_VALUE,
    VALUES,
    survey,
)
from engine.kernel.edges import Array
from engine.kernel.jit import compiled

Points: TypeAlias = Sequence[tuple[float, float]]  # (price, utility), by rising price
BySlot: TypeAlias = float | list[float | None]


_survey = compiled(survey)


class Slot(Protocol):
    @property
    def floor_cpm(self) -> float | None: ...
    @property
    def floor_cpc(self) -> float | None: ...
    @property
    def position_factor(self) -> float | None: ...


class Offer(Protocol):
    """What a bid says of itself. It has exactly one of `value`, `utility` and `slot_utilities`."""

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


class Lineup(NamedTuple):
    """The bids of one auction, by buyer and then by ad, so that not even a rounding depends on how
    they arrived. Each field has an entry for every bid.
    """

    buyers: Sequence[str]  # from `buyer_name`
    offers: bytes  # from `pack_offers`; those of single bids may be joined
    rates: Sequence[BySlot | None]  # which a CPC bid must have
    qualities: Sequence[float] | None = None
    paces: Sequence[int] | None = None  # in millionths: utility is read at price / pace
    budget_caps: Sequence[int] | None = None  # in micros, negative for none
    packed_rates: bytes = b""  # `pack_rates(rates)`, if that is at hand


class Survey(NamedTuple):
    """What one compiled pass over packed bids tells. The counts hold only if they are `regular`."""

    regular: bool
    longest_curve: int
    cells: int  # points, summed over bids and slots
    optional_fields: int  # how many of `max_price`, `ctr` and `believed_ctr` are given


def buyer_name(advertiser: str, group: str | None) -> str:
    """An advertiser's bids in one group are one buyer. Its ticket is drawn for this name."""
    return advertiser if group is None else f"{advertiser}\n{group}"


def pack_offers(offers: Iterable[Offer]) -> bytes:
    """Offers as kernel/packed.py lays them out. They need not be valid."""
    numbers: list[float | None] = []
    for offer in offers:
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
    return _packed(numbers)


def pack_rates(rates: Sequence[BySlot | None]) -> bytes:
    if list not in map(type, rates):
        return _packed(rates)
    numbers: list[float | None] = []
    for rate in rates:
        if isinstance(rate, list):
            numbers.append(LIST - len(rate))
            numbers += rate
        else:
            numbers.append(MISSING if rate is None else rate)
    return _packed(numbers)


def survey_of(lineup: Lineup, slots: int, least_rate: float, least_fall: float) -> Survey:
    if not lineup.offers:
        return Survey(True, 0, 0, 0)
    offers, rates = np.frombuffer(lineup.offers), rate_array(lineup)
    return Survey(*_survey(offers, rates, slots, least_rate, least_fall))


def rate_array(lineup: Lineup) -> Array:
    return np.frombuffer(lineup.packed_rates or pack_rates(lineup.rates))


def slot_array(slots: Sequence[Slot]) -> Array:
    numbers: list[float | None] = []
    for slot in slots:
        factor = slot.position_factor
        numbers += (slot.floor_cpm or 0.0, slot.floor_cpc or 0.0, 1.0 if factor is None else factor)
    return np.frombuffer(_packed(numbers))


def weight_array(lineup: Lineup) -> Array:
    """A row each of qualities, paces and budget caps."""
    count = len(lineup.buyers)
    rows = (lineup.qualities, _ONE), (lineup.paces, _FULL_PACE), (lineup.budget_caps, _NO_CAP)
    packed = [_packed(row) if row else default * count for row, default in rows]
    return np.frombuffer(b"".join(packed)).reshape(3, count)


def _packed(numbers: Sequence[object]) -> bytes:
    """struct packs a list several times faster than NumPy reads one. Few lists have a null."""
    pack = struct.Struct(f"{len(numbers)}d").pack
    try:
        return pack(*numbers)
    except struct.error:
        return pack(*[MISSING if number is None else number for number in numbers])


_ONE, _FULL_PACE, _NO_CAP = _packed([1.0]), _packed([FULL_PACE]), _packed([MISSING])
