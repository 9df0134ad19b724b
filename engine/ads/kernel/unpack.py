"""Turns packed bids into a `BidTable`: rounds to micros, and applies paces and budget caps."""

import math

import numpy as np

from engine.ads.kernel.packed import (
    CURVES_BY_SLOT,
    FULL_PACE,
    LIST,
    MISSING,
    OFFER_BELIEFS,
    OFFER_CAP,
    OFFER_CPC,
    OFFER_FORM,
    OFFER_HEAD,
    OFFER_MIN_PRICE,
    OFFER_SIZE,
    ONE_VALUE,
    TERM_BUDGET_CAP,
    TERM_OFFER_AT,
    TERM_PACE,
    TERM_QUALITY,
    TERM_RATE,
    VALUES,
)
from engine.ads.kernel.scaling import TINY_UTILITY
from engine.ads.kernel.table import (
    ABSENT,
    AT,
    BELIEFS,
    BELIEFS_AT,
    BID_COLUMNS,
    BY_SLOT,
    CAP,
    CAP_BINDS,
    COINCIDENCE,
    CURVES,
    END,
    FACTOR,
    FIRST_CURVE,
    FLOOR_CPC,
    FLOOR_CPM,
    IS_CPC,
    MICROS,
    MIN_PRICE,
    QUALITY,
    RATES,
    RATES_AT,
    SHARED,
    SIZE,
    START,
    TAKES_PART,
    BidTable,
    floor_score,
)
from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step

# Extending a curve back by more than this many first segments would magnify its rounding.
_SAFE_EXTENSION = 4


@step
def unpack(
    slots: Array, terms: Array, offers: Array, rate_lists: Array, snaps: bool
) -> tuple[BidTable, bool, bool]:
    """Returns the table, whether all bids have the same floors in score, and whether some utility
    needs the caller's attention: one that is tiny, or a NaN at price 0 to be worked out exactly.
    """
    count, bids = len(slots) // 3, terms.shape[1]
    table = BidTable(
        np.empty(len(slots) + 4 * len(offers) + len(rate_lists)),
        np.empty((bids, BID_COLUMNS), np.int64),
        np.empty((len(offers), SIZE + 1), np.int64),
        count,
    )
    end, curves, unusual = _fill(table, slots, terms, offers, rate_lists, snaps)
    table = BidTable(table.numbers[:end], table.bids, table.curves[:curves], count)
    return table, floor_witnesses(table)[1] == NONE, unusual


@leaf
def _fill(
    table: BidTable, slots: Array, terms: Array, offers: Array, rate_lists: Array, snaps: bool
) -> tuple[int, int, bool]:
    numbers, index, count = table.numbers, table.bids, table.slots
    for slot in range(count):
        numbers[FLOOR_CPM * count + slot] = _snapped(slots[3 * slot + FLOOR_CPM], snaps)
        numbers[FLOOR_CPC * count + slot] = _micros_up(slots[3 * slot + FLOOR_CPC])
        numbers[FACTOR * count + slot] = slots[3 * slot + FACTOR]
    end, listed, curve, unusual = 3 * count, 0, 0, False
    for bid in range(len(index)):
        rate, pace = terms[TERM_RATE, bid], terms[TERM_PACE, bid] / FULL_PACE
        index[bid, TAKES_PART] = pace > 0
        if not pace > 0:
            listed += count if rate <= LIST else 0
            continue
        read, budget_cap = int(terms[TERM_OFFER_AT, bid]), terms[TERM_BUDGET_CAP, bid]
        cap = offers[read + OFFER_CAP]
        cap = budget_cap if cap < 0 else _micros_down(_snapped(cap, snaps))
        cap = budget_cap if 0 <= budget_cap < cap else cap
        index[bid, START], index[bid, IS_CPC] = end, offers[read + OFFER_CPC]
        numbers[end + CAP], numbers[end + QUALITY] = cap, terms[TERM_QUALITY, bid]
        least = offers[read + OFFER_MIN_PRICE]
        numbers[end + MIN_PRICE] = _micros_up(least) if least else 0.0
        believed, form = offers[read + OFFER_BELIEFS], offers[read + OFFER_FORM]
        beliefs = BY_SLOT if believed >= 0 else ABSENT if believed == MISSING else SHARED
        points = int(offers[read + OFFER_SIZE])
        end, read = end + QUALITY + 1, read + OFFER_HEAD

        given = SHARED if rate >= 0 else ABSENT if rate == MISSING else BY_SLOT
        index[bid, RATES], index[bid, RATES_AT] = given, end
        if given == SHARED:
            numbers[end], end = rate, end + 1
        else:
            end, listed = _copy_rates(table, end, rate_lists, listed, given)
        index[bid, BELIEFS], index[bid, BELIEFS_AT] = beliefs, end
        end, read = _copy_rates(table, end, offers, read, beliefs)

        by_slot = form in (VALUES, CURVES_BY_SLOT)
        index[bid, CURVES], index[bid, FIRST_CURVE] = BY_SLOT if by_slot else SHARED, curve
        binds = False
        for _ in range(count if by_slot else 1):
            first = end
            if form in (ONE_VALUE, VALUES):
                end = _write_value(numbers, end, offers[read], pace, snaps)
                read += 1
            else:
                size = max(0, int(offers[read])) if by_slot else points
                read += int(by_slot)
                end = _write_curve(numbers, end, offers, read, size, pace, snaps)
                read += 2 * size
            table.curves[curve, AT], table.curves[curve, SIZE] = first, (end - first) // 2
            curve += 1
            if end > first:
                for at in range(first + 1, end, 2):
                    unusual |= not (numbers[at] == 0 or abs(numbers[at]) >= TINY_UTILITY)
                binds |= numbers[end - 1] > 0 or numbers[end - 2] * MICROS > cap
        index[bid, END], index[bid, CAP_BINDS] = end, binds and cap >= 0
    return end, curve, unusual


@leaf
def _copy_rates(table: BidTable, end: int, source: Array, read: int, form: int) -> tuple[int, int]:
    size = table.slots if form == BY_SLOT else form
    for place in range(size):
        table.numbers[end + place] = source[read + place]
    return end + size, read + size


@leaf
def _write_value(numbers: Array, end: int, value: float, pace: float, snaps: bool) -> int:
    if value < 0:
        return end
    far = _snapped(value * pace, snaps)
    numbers[end], numbers[end + 1] = 0.0, _snapped(value, snaps) if far > 0 else 0.0
    numbers[end + 2], numbers[end + 3] = (far, 0.0) if far > 0 else (1.0, -1.0)
    return end + 4


@leaf
def _write_curve(
    numbers: Array, end: int, offers: Array, read: int, size: int, pace: float, snaps: bool
) -> int:
    last = -1.0
    if size and offers[read] * pace > 0:
        price, run = offers[read], offers[read + 2] - offers[read]
        if not (offers[read + 1] > 0 and price <= _SAFE_EXTENSION * run):
            numbers[end], numbers[end + 1] = 0.0, math.nan
            end += 2
    for point in range(size):
        price = offers[read + 2 * point] * pace
        snapped = _snapped(price, snaps)
        if last < snapped and (point == size - 1 or snapped < offers[read + 2 * point + 2] * pace):
            price = snapped
        last = price if price > last else np.nextafter(last, math.inf)  # two points never merge
        numbers[end], numbers[end + 1] = last, offers[read + 2 * point + 1]
        end += 2
    return end


@leaf
def floor_witnesses(table: BidTable) -> tuple[int, int]:
    """The first bid, and the first whose floors in score differ from its, or else NONE."""
    first = NONE
    for bid in range(len(table.bids)):
        if table.bids[bid, TAKES_PART]:
            first = bid if first == NONE else first
            for slot in range(table.slots):
                if floor_score(table, bid, slot) != floor_score(table, first, slot):
                    return first, bid
    return first, NONE


@leaf
def _snapped(amount: float, snaps: bool) -> float:
    """An amount that is a hair from a micro is that micro: 1.5 * 0.7 is 1.05."""
    nearest: float = np.rint(amount * MICROS) / MICROS
    return nearest if snaps and abs(amount - nearest) * COINCIDENCE <= amount else amount


@leaf
def _micros_down(amount: float) -> float:
    """In decimal: 2.01 is 2,010,000, though 2.01 * 1e6 is just under."""
    nearest: float = np.rint(amount * MICROS)
    return nearest - 1 if nearest / MICROS > amount else nearest


@leaf
def _micros_up(amount: float) -> float:
    nearest: float = np.rint(amount * MICROS)
    return nearest + 1 if nearest / MICROS < _snapped(amount, True) else nearest
