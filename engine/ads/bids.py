"""What the engine needs to know of slots and bids. The caller has validated them."""

import hashlib
from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np

from engine.kernel.edges import Array
from engine.solver import Lottery

MICROS = 1_000_000
IMPRESSIONS = 1000  # slot prices are per thousand

Points: TypeAlias = Sequence[tuple[float, float]]  # (price, utility), by rising price
BySlot: TypeAlias = float | list[float | None]


class Slot(Protocol):
    @property
    def floor(self) -> float: ...
    @property
    def factor(self) -> float: ...


class Bid(Protocol):
    """Has exactly one of `value`, `utility` and `slot_utilities`, and a `ctr` if it is CPC."""

    @property
    def name(self) -> str: ...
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
    def ctr(self) -> BySlot | None: ...
    @property
    def believed_ctr(self) -> BySlot | None: ...


def cap_micros(max_price: float) -> int:
    """Round down to a micro in decimal: 2.01 is 2,010,000, though 2.01 * 1e6 is just under."""
    nearest = round(max_price * MICROS)
    return nearest - 1 if nearest / MICROS > max_price else nearest


def click_rate(bid: Bid, slots: Sequence[Slot], slot: int) -> float | None:
    """The search engine's estimate for a bid on a slot, if it gave one."""
    if isinstance(bid.ctr, list):
        return bid.ctr[slot]
    return None if bid.ctr is None else bid.ctr * slots[slot].factor


def lottery(bids: Sequence[Bid], seed: int) -> Lottery:
    """Serves the lowest ticket first: the SHA-256 of `{seed}:{advertiser}`."""

    def ticket(bid: int) -> bytes:
        return hashlib.sha256(f"{seed}:{bids[bid].name}".encode()).digest()

    def draw(tied: Array) -> Array:
        return np.array(sorted(tied.tolist(), key=ticket), np.int64)

    return draw
