"""What the engine needs to know of slots and bids. The caller has validated them."""

import struct
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from engine.ads.kernel.table import ABSENT, BY_SLOT, SHARED
from engine.ads.kernel.unpack import (
    FULL_PACE,
    MISSING,
    ONE_VALUE,
    RATES_FOLLOW,
    SLOT_CURVES,
    VALUES,
)
from engine.kernel.edges import Array

Points: TypeAlias = Sequence[tuple[float, float]]  # (price, utility), by rising price
BySlot: TypeAlias = float | list[float | None]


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


def buyer_name(advertiser: str, group: str | None) -> str:
    """An advertiser's bids in one group are one buyer. Its ticket is drawn for this name."""
    return advertiser if group is None else f"{advertiser}\n{group}"


def pack_offers(offers: Iterable[Offer]) -> bytes:
    """Offers as the floats that `unpack` documents."""
    numbers: list[float | None] = []
    for offer in offers:
        cap, beliefs, value = offer.max_price, offer.believed_ctr, offer.value
        curve = offer.utility
        if curve is not None:
            form = len(curve)
        else:
            form = SLOT_CURVES if value is None else VALUES if type(value) is list else ONE_VALUE
        numbers += (
            offer.pricing == "cpc",
            MISSING if cap is None else cap,
            offer.min_price or 0.0,
            ABSENT if beliefs is None else BY_SLOT if type(beliefs) is list else SHARED,
            form,
        )
        if beliefs is not None:
            numbers += beliefs if isinstance(beliefs, list) else (beliefs,)
        if curve is not None:
            for point in curve:
                numbers += point
        elif value is not None:
            numbers += value if isinstance(value, list) else (value,)
        else:
            for curve in offer.slot_utilities or ():
                numbers += (len(curve), *chain.from_iterable(curve)) if curve else (0,)
    return _packed(numbers)


def rate_array(rates: Sequence[BySlot | None]) -> Array:
    try:
        return np.frombuffer(struct.pack(f"{len(rates)}d", *rates))
    except struct.error:
        numbers: list[float | None] = []
    for rate in rates:
        if isinstance(rate, list):
            numbers.append(RATES_FOLLOW)
            numbers += rate
        else:
            numbers.append(MISSING if rate is None else rate)
    return np.frombuffer(_packed(numbers))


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
    packed = [struct.pack(f"{count}d", *row) if row else default * count for row, default in rows]
    return np.frombuffer(b"".join(packed)).reshape(3, count)


def _packed(numbers: list[float | None]) -> bytes:
    """struct packs a list several times faster than NumPy reads one. Few lists have a null."""
    try:
        return struct.pack(f"{len(numbers)}d", *numbers)
    except struct.error:
        return struct.pack(f"{len(numbers)}d", *(MISSING if n is None else n for n in numbers))


_ONE, _FULL_PACE, _NO_CAP = _packed([1.0]), _packed([FULL_PACE]), _packed([MISSING])
