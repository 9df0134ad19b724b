"""Finds the contenders of an auction: the few bids that can win or hold up a price.

With m slots, at most m buyers win. So on each slot, one of the m + 1 buyers who would pay most for
it goes without, and the slot's price is at least the (m + 1)-th highest break-even score. A buyer
who is under that bound on every slot changes nothing, and need not be reduced or solved.

The screen brackets each break-even score instead of working it out. The bound comes from the low
ends and a buyer is judged by its high ends, so rounding and a cap's drop can only keep more bids.
"""

import math

import numpy as np

from engine.ads.kernel.packed import TERM_BUYER
from engine.ads.kernel.table import (
    ABSENT,
    AT,
    BELIEFS,
    BELIEFS_AT,
    BY_SLOT,
    CAP,
    CURVES,
    FLOOR_CPM,
    IS_CPC,
    MICROS,
    QUALITY,
    SIZE,
    TAKES_PART,
    BidTable,
    curve_on,
    least_micros,
    of_bid,
    of_slot,
    rate_on,
    revenue_scale,
)
from engine.ads.kernel.unpack import floor_witnesses, unpack
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step
from engine.kernel.start import kth_highest

# Ten times the solver's own margin, so that it meets the same buyers with or without the screen.
_MARGIN = 1e-8
_NO_SCORE = -1.0


@step
def unpack_and_screen(
    slots: Array, terms: Array, offers: Array, rate_lists: Array, snaps: bool, screens: bool
) -> tuple[Array, Array, Array, bool, bool, Array, Array]:
    """Returns what `unpack` does, and then what `_screen` does."""
    table, same_floors, unusual = unpack(slots, terms, offers, rate_lists, snaps)
    contenders, ceilings = _screen(table, terms, screens)
    return table.numbers, table.bids, table.curves, same_floors, unusual, contenders, ceilings


@step
def rank_bids(
    slots: Array, terms: Array, offers: Array, rate_lists: Array
) -> tuple[Array, Array, Array]:
    """Screens bids one by one. Returns their highest scores, floors aside, and which contend.

    If the bids' floors differ, prices start at 0 and not at the floors. So it also returns two
    bids with different floors, if there are any: a market that keeps them starts at 0 too.
    """
    table, _, _ = unpack(slots, terms, offers, rate_lists, True)
    buyer_of, buyers = _number_buyers(terms)
    low = np.full((max(buyers, table.slots + 1), table.slots), _NO_SCORE)
    high = np.full((len(buyer_of), table.slots), _NO_SCORE)
    for bid in range(len(buyer_of)):
        if table.bids[bid, TAKES_PART]:
            _bracket_scores(table, bid, low, buyer_of[bid], high, bid)
    bounds, scores = _bounds(low), np.full(len(buyer_of), _NO_SCORE)
    contends = np.zeros(len(buyer_of), np.bool_)
    for bid in range(len(buyer_of)):
        if table.bids[bid, TAKES_PART]:
            scores[bid] = _highest_score(table, bid)
        for slot in range(table.slots):
            contends[bid] |= high[bid, slot] >= bounds[slot]
    first, other = floor_witnesses(table)
    return scores, contends, np.array([first, other])[: 0 if other == NONE else 2]


@step
def _screen(table: BidTable, terms: Array, screens: bool) -> tuple[Array, Array]:
    """The contenders, and by slot the most that any other bid would pay, as a score."""
    buyer_of, buyers = _number_buyers(terms)
    keeps = np.ones(buyers, np.bool_)
    ceilings = np.full(table.slots, _NO_SCORE)
    if screens and buyers > table.slots:
        low = np.full((buyers, table.slots), _NO_SCORE)
        high = low.copy()
        for bid in range(len(table.bids)):
            if table.bids[bid, TAKES_PART]:
                _bracket_scores(table, bid, low, buyer_of[bid], high, buyer_of[bid])
        _drop_hopeless(high, _bounds(low), keeps, ceilings)
    contenders = np.empty(len(table.bids), np.int64)
    count, first = 0, NONE
    for bid in range(len(table.bids)):
        if table.bids[bid, TAKES_PART]:
            contenders[count], first = bid, bid if first == NONE else first
            count += int(keeps[buyer_of[bid]])
    if not count and first != NONE:  # an unsold slot's score is the floor that its bids share
        contenders[0], count = first, 1
    return contenders[:count], ceilings


@step
def _number_buyers(terms: Array) -> tuple[Array, int]:
    """Numbers the buyers from 0, through a hash table. Returns each bid's, and their count."""
    bids, size = terms.shape[1], 4
    while size < 4 * bids:
        size *= 2
    first_bid, buyer_of, buyers = np.full(size, NONE), np.empty(bids, np.int64), 0
    for bid in range(bids):
        key = terms[TERM_BUYER, bid]
        place = int(key / 4096) & (size - 1)  # as a float, a hash has lost its last bits
        while first_bid[place] != NONE and terms[TERM_BUYER, first_bid[place]] != key:
            place = (place + 1) & (size - 1)
        if first_bid[place] == NONE:
            first_bid[place], buyer_of[bid], buyers = bid, buyers, buyers + 1
        buyer_of[bid] = buyer_of[first_bid[place]]
    return buyer_of, buyers


@leaf
def _bracket_scores(
    table: BidTable, bid: int, low: Array, buyer: int, high: Array, row: int
) -> None:
    """Raises `low[buyer]` and `high[row]` to a bid's brackets. Under its floor, a bid has none."""
    quality, by_slot = of_bid(table, bid, QUALITY), table.bids[bid, CURVES] == BY_SLOT
    beliefs = table.bids[bid, BELIEFS] if table.bids[bid, IS_CPC] else ABSENT
    least, most = _bracket_price(table, bid, 0)
    for slot in range(table.slots):
        if by_slot:
            least, most = _bracket_price(table, bid, slot)
        revenue, floor_cpm = revenue_scale(table, bid, slot), of_slot(table, FLOOR_CPM, slot)
        if beliefs != ABSENT and not rate_on(table, beliefs, table.bids[bid, BELIEFS_AT], slot) > 0:
            continue
        floor = least_micros(table, bid, slot)
        if revenue > 0 and most * MICROS >= floor and most * revenue >= floor_cpm:
            high[row, slot] = max(high[row, slot], most * revenue * quality)
            if least * MICROS >= floor and least * revenue >= floor_cpm:
                low[buyer, slot] = max(low[buyer, slot], least * revenue * quality)


@leaf
def _highest_score(table: BidTable, bid: int) -> float:
    highest, most = _NO_SCORE, _bracket_price(table, bid, 0)[1]
    for slot in range(table.slots):
        if table.bids[bid, CURVES] == BY_SLOT:
            most = _bracket_price(table, bid, slot)[1]
        if most >= 0:
            highest = max(highest, most * revenue_scale(table, bid, slot))
    return float(highest * of_bid(table, bid, QUALITY))


@leaf
def _bracket_price(table: BidTable, bid: int, slot: int) -> tuple[float, float]:
    """Two prices in a bid's own unit, between which it stops buying a slot. Negative for never."""
    numbers, curve = table.numbers, curve_on(table, bid, slot)
    at = table.curves[curve, AT]
    last = at + 2 * table.curves[curve, SIZE] - 2
    if last < at:
        return _NO_SCORE, _NO_SCORE
    at += 2 * int(math.isnan(numbers[at + 1]))
    if numbers[at + 1] <= 0:
        least, most = _NO_SCORE, numbers[at]
    elif numbers[last + 1] > 0:  # it ends at its cap
        least, most = numbers[last], math.inf
    else:
        while numbers[at + 3] > 0:
            at += 2
        share = numbers[at + 1] / (numbers[at + 1] - numbers[at + 3])
        least = most = numbers[at] + share * (numbers[at + 2] - numbers[at])
    cap = of_bid(table, bid, CAP)
    if cap >= 0:  # its drop lies within the next micro
        least, most = min(least, cap / MICROS), min(most, (cap + 1) / MICROS)
    return least * (1 - _MARGIN), most * (1 + _MARGIN)


@step
def _bounds(low: Array) -> Array:
    """By slot, a score that its price is sure to reach."""
    buyers, slots = low.shape
    bounds, scratch = np.empty(slots), np.empty(buyers)
    for slot in range(slots):
        for buyer in range(buyers):
            scratch[buyer] = low[buyer, slot]
        bounds[slot] = max(kth_highest(scratch, buyers, slots + 1), 0.0)
    return bounds


@leaf
def _drop_hopeless(high: Array, bounds: Array, keeps: Array, ceilings: Array) -> None:
    for buyer in range(len(keeps)):
        reached = 0
        for slot in range(len(bounds)):
            reached += int(high[buyer, slot] >= bounds[slot])
        keeps[buyer] = reached > 0
        for slot in range(0 if reached else len(bounds)):
            ceilings[slot] = max(ceilings[slot], high[buyer, slot])
