"""An auction as arrays, with every amount as the rules read it."""

from typing import NamedTuple

from engine.kernel.edges import Array
from engine.kernel.jit import leaf
from engine.rational import Scalar

MICROS = 1_000_000
IMPRESSIONS = 1000  # slot prices are per thousand

# Two amounts within one part in this many are equal. The rule is the same in both arithmetics,
# since 0.24 · 1000 · 0.09 is not 21.6 in floats and an edge cannot be half there.
COINCIDENCE = 10**14

ABSENT, SHARED, BY_SLOT = 0, 1, 2  # a field that is not given, one for all slots, or a list

# The rows of `BidTable.numbers`' head, each with a number for every slot. FLOOR_CPC is in micros.
FLOOR_CPM, FLOOR_CPC, FACTOR = range(3)
# The columns of `BidTable.bids`. A bid's numbers run from START to END. A bid that is left out has
# 0 for TAKES_PART, and nothing in its other columns. CAP_BINDS is 1 if its curve may reach its cap.
IS_CPC, RATES, RATES_AT, BELIEFS, BELIEFS_AT, CURVES, FIRST_CURVE, START, END = range(9)
TAKES_PART, CAP_BINDS, BID_COLUMNS = range(9, 12)
# A bid's first numbers. CAP, negative for none, and MIN_PRICE are in micros.
CAP, MIN_PRICE, QUALITY = range(3)
# The columns of `BidTable.curves`: where its (price, utility) pairs start, and how many there are.
AT, SIZE = range(2)


class BidTable(NamedTuple):
    """All of an auction's numbers in one array, with each bid's and each curve's place in it."""

    numbers: Array  # floats or rationals; a missing rate is negative
    bids: Array
    curves: Array
    slots: int


@leaf
def of_slot(table: BidTable, row: int, slot: int) -> Scalar:
    return table.numbers[row * table.slots + slot]


@leaf
def of_bid(table: BidTable, bid: int, field: int) -> Scalar:
    return table.numbers[table.bids[bid, START] + field]


@leaf
def rate_on(table: BidTable, form: int, at: int, slot: int) -> Scalar:
    if form == BY_SLOT:
        return table.numbers[at + slot]
    return table.numbers[at] * of_slot(table, FACTOR, slot)


@leaf
def revenue_scale(table: BidTable, bid: int, slot: int) -> Scalar:
    """Revenue per thousand impressions for each unit that a bid is charged; 0 or less for none."""
    if not table.bids[bid, IS_CPC]:
        return table.numbers[0] * 0 + 1
    return IMPRESSIONS * rate_on(table, table.bids[bid, RATES], table.bids[bid, RATES_AT], slot)


@leaf
def least_micros(table: BidTable, bid: int, slot: int) -> Scalar:
    """The floors that are in a bid's own unit. No charge is under this."""
    least = of_bid(table, bid, MIN_PRICE)
    return max(least, of_slot(table, FLOOR_CPC, slot)) if table.bids[bid, IS_CPC] else least


@leaf
def floor_score(table: BidTable, bid: int, slot: int) -> Scalar:
    """The slot's price at which a bid is charged just its floor."""
    quality = of_bid(table, bid, QUALITY)
    across = revenue_scale(table, bid, slot) * quality
    own = least_micros(table, bid, slot) / MICROS * across
    return max(of_slot(table, FLOOR_CPM, slot) * quality, own)


@leaf
def curve_on(table: BidTable, bid: int, slot: int) -> int:
    curve: int = table.bids[bid, FIRST_CURVE]
    return curve + slot if table.bids[bid, CURVES] == BY_SLOT else curve
