"""Offers and click rates as streams of floats, which Python can make quickly and join freely.

An offer is a head of the numbers below, then its believed rates, then its values or curves. Curves
by slot each start with their size. A bid's click rates are one number, or else `LIST - n` and then
n of them. A missing cap, value or rate is MISSING.
"""

from engine.kernel.edges import Array
from engine.kernel.jit import leaf, step

OFFER_CPC, OFFER_CAP, OFFER_MIN_PRICE, OFFER_BELIEFS, OFFER_FORM, OFFER_SIZE, OFFER_HEAD = range(7)
# OFFER_BELIEFS is the length of a list, MISSING, or ONE_BELIEF. OFFER_SIZE counts values, points or
# curves, as OFFER_FORM says.
ONE_VALUE, VALUES, ONE_CURVE, CURVES_BY_SLOT, NO_ONE_FORM = 0.0, 1.0, 2.0, 3.0, 4.0
MISSING, ONE_BELIEF, LIST = -1.0, -2.0, -2.0
FULL_PACE = 1_000_000


@step
def survey(
    offers: Array, rates: Array, slots: int, least_rate: float, least_fall: float
) -> tuple[bool, int, int, int]:
    """Whether these bids are regular, their longest curve, their points summed over the slots, and
    how many caps, rates and believed rates they give.

    Regular bids have one form of offer, lists as long as `slots`, no rate between 0 and
    `least_rate`, and curves in order that fall to zero or reach their cap. Clear no others.
    """
    read = rated = longest = cells = given = 0
    while read < len(offers):
        is_cpc, cap = offers[read + OFFER_CPC], offers[read + OFFER_CAP]
        beliefs, form = offers[read + OFFER_BELIEFS], offers[read + OFFER_FORM]
        size, rate = int(offers[read + OFFER_SIZE]), rates[rated]
        read += OFFER_HEAD
        given += int(cap >= 0) + int(beliefs != MISSING) + int(rate != MISSING)
        by_slot = form in (VALUES, CURVES_BY_SLOT)
        regular = form != NO_ONE_FORM and (size == slots or not by_slot)
        regular &= beliefs < 0 or beliefs == slots
        regular &= rate >= 0 or rate == LIST - slots or (rate == MISSING and not is_cpc)
        if not regular:
            return False, 0, 0, 0
        believed = slots if beliefs >= 0 else int(beliefs == ONE_BELIEF)
        listed = 1 + (slots if rate <= LIST else 0)
        regular &= _no_tiny_rate(offers, read, believed, least_rate)
        regular &= _no_tiny_rate(rates, rated, listed, least_rate)
        read, rated = read + believed, rated + listed
        if form in (ONE_VALUE, VALUES):
            read, cells = read + size, cells + 2 * slots
        for _ in range(0 if form in (ONE_VALUE, VALUES) else size if by_slot else 1):
            points = int(offers[read]) if by_slot else size
            read += int(by_slot)
            if points != MISSING:
                regular &= _falls(offers, read, points, cap, least_fall)
                read, longest = read + 2 * points, max(longest, points)
                cells += points if by_slot else points * slots
        if not regular:
            return False, 0, 0, 0
    return True, max(longest, 2), cells, given


@leaf
def _no_tiny_rate(numbers: Array, start: int, count: int, least: float) -> bool:
    tiny = 0
    for place in range(start, start + count):
        tiny += int(0 < numbers[place] < least)
    return tiny == 0


@leaf
def _falls(offers: Array, start: int, points: int, cap: float, least_fall: float) -> bool:
    last = start + 2 * (points - 1)
    if points < 2 or (offers[last + 1] > 0 and not 0 <= cap <= offers[last]):
        return False
    for at in range(start, last, 2):
        if not (offers[at] < offers[at + 2] and offers[at + 1] - offers[at + 3] >= least_fall):
            return False
    return True
