"""From packed bids to the reduced market, in floats and, where it is needed, in rationals."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from engine.ads.bids import PackedBids, SlotTerms, pack_slots
from engine.ads.kernel.envelope import best_bids, best_bids_in_floats, by_buyer, by_buyer_in_floats
from engine.ads.kernel.reduction import WHOLE_MICRO, reduce, reduce_in_floats
from engine.ads.kernel.scaling import scale_utilities
from engine.ads.kernel.screen import unpack_and_screen
from engine.ads.kernel.table import AT, CAP_BINDS, END, MICROS, SIZE, START, BidTable, curve_on
from engine.kernel.edges import NONE, Array, Edges
from engine.kernel.jit import compiled
from engine.paper.curves import Polyline
from engine.rational import ZERO, Scalar, rational
from engine.solver import LinearMarket

# Raise this with any change that can alter a winner or a charge, and keep the old rules: a record
# is replayed by those of its own version.
ENGINE_VERSION = "2"
# It took amounts as they were, and a cap's drop was the whole micro above the cap.
FIRST_VERSION = "1"

# Floats are trusted only where they are sure of a price to a quarter of a micro.
_RESOLUTION = 0.25e-6

_unpack_and_screen = compiled(unpack_and_screen)
_reduce = compiled(reduce_in_floats)
_scale_utilities = compiled(scale_utilities)
_by_buyer = compiled(by_buyer_in_floats)
_best_bids = compiled(best_bids_in_floats)


class AdMarket:
    """An auction's curves over its slots' scores.

    `bids` has a row of curves for each bid in the market, and `linear()` one for each buyer. Those
    bids are numbered by buyer and then by ad, so that not even a rounding depends on the order in
    which they were sent. `rows` has the row of each among the packed bids.

    If it is `screened`, the market has only the contenders, and `ceilings` has the highest score
    that any other bid would pay for each slot.
    """

    def __init__(
        self,
        slots: Sequence[SlotTerms],
        packed: PackedBids,
        seed: int,
        version: str,
        screened: bool,
    ) -> None:
        self.is_current, self._seed = version != FIRST_VERSION, seed
        numbers, index, curves, self._same_floors, unusual, found, self.ceilings = (
            _unpack_and_screen(pack_slots(slots), *packed[:3], self.is_current, screened)
        )
        contenders = found.tolist()
        ordered = sorted(zip(packed.names(contenders), contenders, strict=True))
        self.rows: list[int] = [row for _, row in ordered]
        self.table = BidTable(numbers, index.take(self.rows, 0), curves, len(slots))
        self._exact_numbers: Array | None = None
        self._anchors = self._anchor_curves() if unusual else []

        self.buyers = names = [buyer for (buyer, _), _ in ordered]
        self._first_bid: Array | None = None  # if some buyer has several
        if len(set(names)) < len(names):
            ends = dict(zip(names, range(1, len(names) + 1), strict=True))
            self.buyers, self._first_bid = list(ends), np.array([0, *ends.values()])
        self._factors: Array | None = None  # by bid, if some buyer's utilities are scaled
        if unusual:
            first_bid = np.arange(len(names) + 1) if self._first_bid is None else self._first_bid
            numbers, self._factors = _scale_utilities(first_bid, *self.table)
        self._tickets = self._ticket_heads(names)
        reduced = _reduce(self._tickets, self._same_floors, numbers, *self.table[1:])
        self.bids = self._edges = Edges(*reduced)
        if self._first_bid is not None:
            self._edges = Edges(*_by_buyer(self._first_bid, *self.bids))

    def utility_factor(self, bid: int) -> float:
        """A bid's utilities in this market are its stated ones times this. It is 1 for most."""
        return 1.0 if self._factors is None else self._factors.item(bid)

    def draw(self, tied: Array) -> Array:
        """Puts tied buyers in the lottery's order, with the lowest ticket first."""
        order = sorted(tied.tolist(), key=lambda buyer: ticket(self._seed, self.buyers[buyer]))
        return np.array(order, np.int64)

    def linear(self) -> LinearMarket:
        """Made anew each time, since keeping it here would make a cycle of references."""
        parts = None if self._first_bid is None else (self.bids, self.bids_of)
        return LinearMarket(self._edges, self._exact_rows, _RESOLUTION, True, parts)

    def buyer_of_each_bid(self) -> Array:
        buyers = np.arange(len(self.buyers))
        return buyers if self._first_bid is None else buyers.repeat(np.diff(self._first_bid))

    def bids_of(self, buyers: Array) -> Array:
        if self._first_bid is None:
            return buyers
        spans = (range(*self._first_bid[buyer : buyer + 2]) for buyer in buyers)
        return np.array([bid for span in spans for bid in span], np.int64)

    def best_bids(self, scores: Array, owner: Array) -> Array:
        """By slot, the bid with which its owner takes it. `scores` are floats or rationals."""
        if self._first_bid is None:
            return owner
        if scores.dtype != object:
            return _best_bids(self._first_bid, scores, owner, *self.bids)
        winners = np.sort(owner[owner != NONE])
        bids, among_them = self.bids_of(winners), np.searchsorted(winners, owner)
        among_them[owner == NONE] = NONE
        best = best_bids(self._exact_bids(bids), self._starts(winners), scores, among_them)
        return np.append(bids, NONE)[best]

    def break_even_micros(self, bid: int, slot: int) -> int:
        """Rounded down in rationals, since floats cannot tell a whole micro from just under one."""
        curve = self.table.curves[curve_on(self.table, bid, slot)]
        start, end = curve[AT], curve[AT] + 2 * curve[SIZE]
        numbers = self.table.numbers[start:end].tolist()[2 * (start + 1 in self._anchors) :]
        if numbers[-1] == 0:
            return int(rational(numbers[-2]) * MICROS)
        exact = rationals(numbers)
        return max(0, int(Polyline(zip(exact[::2], exact[1::2], strict=True)).break_even * MICROS))

    def _anchor_curves(self) -> list[int]:
        """Works out exactly the utilities at price 0 that `unpack` left open. Returns where."""
        numbers = self.table.numbers
        anchors = [
            start + offset
            for start, end in self.table.bids[:, [START, END]].tolist()
            for offset in np.flatnonzero(np.isnan(numbers[start:end])).tolist()
        ]
        for at in anchors:
            numbers[at] = float(_utility_at_zero(rationals(numbers[at + 1 : at + 5].tolist())))
        return anchors

    def _ticket_heads(self, buyers: Sequence[str]) -> Array:
        """By bid, the first four bytes of its buyer's ticket, which place its cap's drop."""
        if not self.is_current:
            return np.full(len(buyers), WHOLE_MICRO)
        seed, capped = self._seed, self.table.bids[:, CAP_BINDS].tolist()
        heads = [
            int.from_bytes(ticket(seed, buyer)[:4]) if binds else 0
            for buyer, binds in zip(buyers, capped, strict=True)
        ]
        return np.array(heads, np.int64)

    def _starts(self, buyers: Array) -> Array:
        """Where each buyer's bids start, among the bids of these buyers."""
        assert self._first_bid is not None
        return np.cumsum([0, *np.diff(self._first_bid)[buyers]])

    def _exact_rows(self, buyers: Array) -> Edges:
        bids = self._exact_bids(self.bids_of(buyers))
        if self._first_bid is None or not len(buyers):
            return bids
        return by_buyer(bids, self._starts(buyers), ZERO)

    def _exact_bids(self, bids: Array) -> Edges:
        floats, index = self.table.numbers, self.table.bids
        if self._exact_numbers is None:
            self._exact_numbers = np.empty(len(floats), object)
        exact = self._exact_numbers
        needed = index[[0, *bids]] if len(index) else index  # floors are read from the first bid
        for start, end in ((0, 3 * self.table.slots), *needed[:, [START, END]].tolist()):
            if exact[start] is None:
                exact[start:end] = rationals(floats[start:end].tolist())
        for at in self._anchors:
            if exact[at] is not None:
                exact[at] = _utility_at_zero(exact[at + 1 : at + 5])
        table = self.table._replace(numbers=exact)
        edges = reduce(table, bids, self._tickets, self._same_floors, ZERO)
        if self._factors is not None:
            for row, factor in enumerate(self._factors[bids].tolist()):
                edges.utility_scale[row] *= int(factor)
        return edges


def ticket(seed: int, buyer: str) -> bytes:
    """A buyer's ticket in the lottery that settles ties."""
    return sha256(f"{seed}:{buyer}".encode()).digest()


def rationals(numbers: Sequence[float]) -> Array:
    return np.fromiter(map(rational, numbers), object, len(numbers))


def _utility_at_zero(segment: Array) -> Scalar:
    price, utility, next_price, next_utility = segment
    return utility + (utility - next_utility) / (next_price - price) * price
