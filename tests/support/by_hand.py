"""The terms of sale worked out again in fractions, from the manual and with none of the engine's
reduction. The library solves the markets that result.
"""

import hashlib
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, pairwise
from math import ceil

from engine import Market, lowest_equilibrium
from tests.support.markets import decimal, evaluate

MICRO = Fraction(1, 10**6)
HAIR = Fraction(1, 10**14)


@lru_cache(maxsize=4096, typed=True)
def amount(number):
    exact = decimal(number)
    nearest = round(exact / MICRO) * MICRO
    return nearest if abs(exact - nearest) <= HAIR * exact else exact


def buyer_of(bid):
    return f"{bid['advertiser']}" + (f"\n{bid['group']}" if "group" in bid else "")


def ticket(request, buyer):
    return hashlib.sha256(f"{request.get('seed', 0)}:{buyer}".encode()).digest()


def rate_of(request, bid, field, slot):
    given = bid.get(field, bid.get("ctr"))
    if isinstance(given, list):
        return decimal(given[slot] or 0)
    return decimal(given) * decimal(request["slots"][slot].get("position_factor", 1))


def scale_of(request, bid, slot):
    """Revenue per thousand impressions, for each unit charged."""
    return 1000 * rate_of(request, bid, "ctr", slot) if bid["pricing"] == "cpc" else 1


def weight_of(request, bid, slot):
    return 1000 * rate_of(request, bid, "believed_ctr", slot) if bid["pricing"] == "cpc" else 1


def quality_of(bid):
    return decimal(bid.get("quality", 1))


def cap_of(bid):
    return amount(bid.get("max_price", 10**10)) // MICRO * MICRO


def hard_floor(request, bid, slot):
    per_click = request["slots"][slot].get("floor_cpc", 0) if bid["pricing"] == "cpc" else 0
    return ceil(max(amount(per_click), amount(bid.get("min_price", 0))) / MICRO) * MICRO


def floor_of(request, bid, slot):
    floor_cpm = amount(request["slots"][slot].get("floor_cpm", 0))
    return max(hard_floor(request, bid, slot), floor_cpm / scale_of(request, bid, slot))


def own_curve(request, bid, slot):
    """As the bid states it, or None where it has no bid."""
    if not (scale_of(request, bid, slot) and weight_of(request, bid, slot)):
        return None
    if "value" in bid:
        value = bid["value"][slot] if isinstance(bid["value"], list) else bid["value"]
        return None if value is None else [(0, amount(value)), (1, amount(value) - 1)]
    points = sorted(bid.get("utility") or bid["slot_utilities"][slot] or [])
    prices = [amount(x) for x, _ in points]
    if len(set(prices)) < len(prices):
        prices = [decimal(x) for x, _ in points]
    return [(x, decimal(y)) for x, (_, y) in zip(prices, points, strict=True)] or None


def break_even(points):
    return evaluate([(y, x) for x, y in points], 0)


def floor_scores(request, slot):
    floor_cpm = amount(request["slots"][slot].get("floor_cpm", 0))
    return {
        quality_of(bid)
        * max(floor_cpm, hard_floor(request, bid, slot) * scale_of(request, bid, slot))
        for bid in request["bids"]
    } or {floor_cpm}


def reduced_rows(request):
    """A row for each bid and the starting prices, for `Market.from_points`."""
    scores = [floor_scores(request, slot) for slot in range(len(request["slots"]))]
    shared = all(len(floors) == 1 for floors in scores)

    def edge(bid, slot):
        points = own_curve(request, bid, slot)
        if points is None or cap_of(bid) * (1 + HAIR) < floor_of(request, bid, slot):
            return None
        luck = Fraction(int.from_bytes(ticket(request, buyer_of(bid))[:4]), 2**32)
        end = cap_of(bid) + (1 - Fraction(499, 1000) * luck) * MICRO
        if evaluate(points, end) > 0:
            start = end - MICRO / 10**5
            kept = {0, start, *(x for x, _ in points if x < start)}
            points = [*((x, evaluate(points, x)) for x in sorted(kept)), (end, 0)]
        if not shared and (floor := floor_of(request, bid, slot)):
            limit = break_even(points)
            if limit * (1 + HAIR) < floor:
                return None
            floor = limit if limit <= floor * (1 + HAIR) else floor
            kept = sorted({floor, limit, *(x for x, _ in points if floor < x < limit)})
            points = [
                (0, evaluate(points, max(0, floor - MICRO / 4))),
                *((x, evaluate(points, x)) for x in kept),
            ]
        across, up = scale_of(request, bid, slot) * quality_of(bid), weight_of(request, bid, slot)
        return [(x * across, y * up) for x, y in points]

    rows = [[edge(bid, slot) for slot in range(len(scores))] for bid in request["bids"]]
    return rows, [min(floors) if shared else 0 for floors in scores]


def envelope(curves):
    """By brute force: the highest curve's value at every knot and every crossing."""
    buying = [curve for curve in curves if curve and break_even(curve) >= 0]
    if len(buying) < 2 or not (end := max(map(break_even, buying))):
        return next(iter(buying), None)
    knots = sorted({0, end, *(x for curve in buying for x, _ in curve if 0 < x < end)})
    prices = set(knots)
    for left, right in pairwise(knots):
        for one, other in combinations(buying, 2):
            before, after = (evaluate(one, x) - evaluate(other, x) for x in (left, right))
            if before * after < 0:
                prices.add(left + (right - left) * before / (before - after))
    return [(x, max(evaluate(curve, x) for curve in buying)) for x in sorted(prices)]


def exact_sales(request):
    """Each slot's unrounded revenue and, if it is sold, its bid and its charge in micros."""
    rows, floors = reduced_rows(request)
    ads = {}
    for bid, row in sorted(
        zip(request["bids"], rows, strict=True), key=lambda p: p[0].get("ad", "")
    ):
        ads.setdefault(buyer_of(bid), []).append((bid, row))
    buyers = sorted(ads, key=lambda buyer: ticket(request, buyer))
    market = [
        [envelope([row[slot] for _, row in ads[b]]) for slot in range(len(floors))] for b in buyers
    ]
    result = lowest_equilibrium(Market.from_points(market, floors), exact=True)
    for slot, score in enumerate(result.prices):
        if slot not in result.matching:
            yield amount(request["slots"][slot].get("floor_cpm", 0)), None, None
            continue
        offers = [
            (bid, row[slot]) for bid, row in ads[buyers[result.matching.index(slot)]] if row[slot]
        ]
        bid, _ = max(offers, key=lambda offer: evaluate(offer[1], score))
        scale = scale_of(request, bid, slot)
        price = min(max(score / scale / quality_of(bid), floor_of(request, bid, slot)), cap_of(bid))
        most = break_even(own_curve(request, bid, slot)) // MICRO
        yield price * scale, bid, min(most, (price + MICRO / 2) // MICRO)
