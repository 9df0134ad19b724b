"""How an auction's bids are laid out as floats, and the rules that a valid bid obeys.

Bids come in three arrays, which Python can make quickly and join freely:

- `terms` has a column for each bid, and the rows named below.
- `offers` has what each advertiser stated: a head, then its believed click rates, then its values
  or curves. Curves by slot each start with their number of points.
- `rate_lists` has the click rates that were given by slot, in the order of their bids.

A missing cap, value or rate is MISSING.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step

# The rows of `terms`.
TERM_RATE = 0  # the click rate, or MISSING, or `LIST - n` for the next n numbers of `rate_lists`
TERM_OFFER_AT = 1  # where the bid's offer starts in `offers`
TERM_BUYER = 2  # a 64-bit hash of the buyer's name
TERM_QUALITY = 3
TERM_PACE = 4  # in millionths: utility is read at price / pace. At 0 the bid takes no part.
TERM_BUDGET_CAP = 5  # in micros, or MISSING
TERM_COUNT = 6

# The head of an offer. OFFER_BELIEFS is the length of a list, MISSING, or ONE_BELIEF. OFFER_SIZE
# counts values, points or curves, as OFFER_FORM says.
OFFER_CPC, OFFER_CAP, OFFER_MIN_PRICE, OFFER_BELIEFS, OFFER_FORM, OFFER_SIZE, OFFER_HEAD = range(7)
ONE_VALUE, VALUES, ONE_CURVE, CURVES_BY_SLOT, NO_ONE_FORM = 0.0, 1.0, 2.0, 3.0, 4.0
MISSING, ONE_BELIEF, LIST = -1.0, -2.0, -2.0

FULL_PACE = 1_000_000
SMALLEST_RATE = 1e-12
SMALLEST_FALL = 1e-305  # of utility from one point to the next; below this, floats lose digits


class Rule(IntEnum):
    """The ways in which a bid can be invalid."""

    VALID = 0
    ONE_OFFER = 1
    RATE_MISSING = 2
    RATE_COUNT = 3
    RATE_TINY = 4
    BELIEF_COUNT = 5
    BELIEF_TINY = 6
    OFFER_COUNT = 7
    FEW_POINTS = 8
    PRICE_ORDER = 9
    UTILITY_ORDER = 10
    OPEN_END = 11


# The columns of what `check_bids` reports for each bid. BROKEN_SLOT and BROKEN_POINT say where the
# BROKEN_RULE is broken, or are NONE. CELLS is the bid's points, summed over the slots.
BROKEN_RULE, BROKEN_SLOT, BROKEN_POINT, LONGEST_CURVE, CELLS = range(5)


@step
def check_bids(
    terms: Array, offers: Array, rate_lists: Array, slots: int
) -> tuple[Array, int, int, int, int]:
    """Applies the rules to each bid. Without any `offers`, it checks the click rates alone.

    Returns the report, how many bids are invalid, their longest curve, their cells, and how many
    caps, click rates and believed rates they give.
    """
    report = np.zeros((terms.shape[1], CELLS + 1), np.int64)
    invalid = longest = cells = given = listed = 0
    for bid in range(terms.shape[1]):
        rate, at, row = terms[TERM_RATE, bid], int(terms[TERM_OFFER_AT, bid]), report[bid]
        if len(offers) and offers[at + OFFER_FORM] == NO_ONE_FORM:
            _note(row, Rule.ONE_OFFER, NONE, NONE)
        if len(offers) and offers[at + OFFER_CPC] and rate == MISSING:
            _note(row, Rule.RATE_MISSING, NONE, NONE)
        if rate <= LIST:
            count = int(LIST - rate)
            _check_list(row, rate_lists, listed, count, slots, Rule.RATE_COUNT, Rule.RATE_TINY)
            listed += count
        elif is_tiny(rate):
            _note(row, Rule.RATE_TINY, NONE, NONE)
        if len(offers):
            _check_offer(row, offers, at, slots)
            given += int(offers[at + OFFER_CAP] >= 0) + int(offers[at + OFFER_BELIEFS] != MISSING)
        invalid, given = invalid + int(row[BROKEN_RULE] != 0), given + int(rate != MISSING)
        longest, cells = max(longest, row[LONGEST_CURVE]), cells + row[CELLS]
    return report, invalid, longest, cells, given


@leaf
def is_tiny(rate: float) -> bool:
    """Whether a rate is too small to be of any use, though it is not 0."""
    return 0 < rate < SMALLEST_RATE


@leaf
def check_curve(numbers: Any, start: int, points: int, cap: float) -> tuple[Rule, int]:
    """The first rule that a curve breaks, and at which of its (price, utility) pairs."""
    if points < 2:
        return Rule.FEW_POINTS, NONE
    for point in range(points - 1):
        at = start + 2 * point
        if not numbers[at] < numbers[at + 2]:
            return Rule.PRICE_ORDER, point
        if not numbers[at + 1] - numbers[at + 3] >= SMALLEST_FALL:
            return Rule.UTILITY_ORDER, point
    last = start + 2 * (points - 1)
    if numbers[last + 1] > 0 and not 0 <= cap <= numbers[last]:
        return Rule.OPEN_END, points - 1
    return Rule.VALID, NONE


@leaf
def _check_offer(row: Array, offers: Array, at: int, slots: int) -> None:
    cap, beliefs = offers[at + OFFER_CAP], offers[at + OFFER_BELIEFS]
    form, size, at = offers[at + OFFER_FORM], int(offers[at + OFFER_SIZE]), at + OFFER_HEAD
    if beliefs >= 0:
        _check_list(row, offers, at, int(beliefs), slots, Rule.BELIEF_COUNT, Rule.BELIEF_TINY)
    elif beliefs == ONE_BELIEF and is_tiny(offers[at]):
        _note(row, Rule.BELIEF_TINY, NONE, NONE)
    at += int(beliefs) if beliefs >= 0 else int(beliefs == ONE_BELIEF)
    if form in (VALUES, CURVES_BY_SLOT) and size != slots:
        _note(row, Rule.OFFER_COUNT, NONE, NONE)
    if form == ONE_CURVE:
        rule, point = check_curve(offers, at, size, cap)
        _note(row, rule, NONE, point)
        row[LONGEST_CURVE], row[CELLS] = size, size * slots
    elif form == CURVES_BY_SLOT:
        for slot in range(size):
            points, at = int(offers[at]), at + 1
            if points != MISSING:
                rule, point = check_curve(offers, at, points, cap)
                _note(row, rule, slot, point)
                row[LONGEST_CURVE] = max(row[LONGEST_CURVE], points)
                row[CELLS], at = row[CELLS] + points, at + 2 * points
    else:
        row[CELLS] = 2 * slots


@leaf
def _check_list(
    row: Array, rates: Array, start: int, count: int, slots: int, miscounted: Rule, tiny: Rule
) -> None:
    if count != slots:
        _note(row, miscounted, NONE, NONE)
    for slot in range(count):
        if is_tiny(rates[start + slot]):
            _note(row, tiny, slot, NONE)


@leaf
def _note(row: Array, rule: Rule, slot: int, point: int) -> None:
    """Keeps only the first broken rule of a bid."""
    if not row[BROKEN_RULE]:
        row[BROKEN_RULE], row[BROKEN_SLOT], row[BROKEN_POINT] = rule.value, slot, point
