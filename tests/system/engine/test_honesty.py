"""No lie pays, on any terms of sale. Judged by the charges and the true curves alone."""

from itertools import combinations

import pytest

from tests.support.by_hand import (
    MICRO,
    break_even,
    cap_of,
    floor_of,
    hard_floor,
    own_curve,
    weight_of,
)
from tests.support.clearing import cleared
from tests.support.markets import auction_with_terms, evaluate, random_auction, seeded

SELLERS_FIELDS = ("advertiser", "ad", "group", "pricing", "ctr", "quality", "min_price")


def clearslot(request):
    """Each sale, as the slot, the winner's name and ad, and its charge."""
    return [
        (index, won.advertiser, won.ad, won.price_micros * MICRO)
        for index, slot in enumerate(cleared(request).answer.slots)
        if (won := slot.winner)
    ]


def floors_afterwards(request):
    """The usual way: shut out what is under its floor, solve, and raise the charges."""
    slots = range(len(request["slots"]))

    def over_floor(bid, slot):
        curve = own_curve(request, bid, slot)
        return curve and min(break_even(curve), cap_of(bid)) >= floor_of(request, bid, slot)

    def unfloored(bid):
        curves = [
            [[float(x), float(y)] for x, y in (*curve[:-1], (break_even(curve), 0))]
            if over_floor(bid, slot) and break_even(curve := own_curve(request, bid, slot)[:2]) > 0
            else None
            for slot in slots
        ]
        plain = {"value": None, "utility": None, "slot_utilities": curves} if "value" in bid else {}
        return bid | plain | {"min_price": 0}

    free = request | {
        "slots": [slot | {"floor_cpc": 0} for slot in request["slots"]],
        "bids": [unfloored(bid) for bid in request["bids"]],
    }
    return [
        (slot, name, ad, max(charge, hard_floor(request, bid_of(request, name, ad), slot)))
        for slot, name, ad, charge in clearslot(free)
    ]


def bid_of(request, name, ad):
    (bid,) = (bid for bid in request["bids"] if (bid["advertiser"], bid["ad"]) == (name, ad))
    return bid


def true_utility(truth, name, sales, leeway=0):
    for slot, winner, ad, charge in sales:
        if winner == name:
            bid = bid_of(truth, name, ad)
            curve = own_curve(truth, bid, slot)
            if curve is None or charge > cap_of(bid):
                return -1
            return weight_of(truth, bid, slot) * evaluate(curve, charge + leeway)
    return 0


def lie(random, request, bid):
    """Another value, cap or belief, or all anew. The seller's own fields stay."""
    other = random_auction(random, 12, len(request["slots"]))["bids"]
    like = next((b for b in other if b["pricing"] == bid["pricing"]), bid)
    kind = random.choice(("all", "value", "value", "max_price", "believed_ctr"))
    if kind in ("max_price", "believed_ctr"):
        return {k: v for k, v in bid.items() if k != kind} | {k: like[k] for k in like if k == kind}
    kept = SELLERS_FIELDS if kind == "all" else (*SELLERS_FIELDS, "max_price", "believed_ctr")
    told = {k: v for k, v in like.items() if k not in kept} if kind == "all" else {}
    if kind == "value":
        unit = 0.3 if bid["pricing"] == "cpc" else 15
        told = {"value": round(unit * random.choice((0.5, 1, 1.5, 2, 3, 4, 5, 6, 100)), 6)}
    return told | {k: v for k, v in bid.items() if k in kept}


def with_lies(random, truth, liars):
    bids = []
    for bid in truth["bids"]:
        if bid["advertiser"] not in liars:
            bids.append(bid)
        elif (choice := random.random()) > 0.15:  # or else the ad is withdrawn
            bids.append(lie(random, truth, bid) if choice > 0.3 else bid)
    return truth | {"bids": bids}


def profitable_lies(mechanism, *, together, auctions, tries):
    for random in seeded(auctions, salt=together):
        truth = auction_with_terms(random)
        honest, groups = mechanism(truth), {}
        for bid in truth["bids"]:
            groups.setdefault(bid["advertiser"], set()).add(bid.get("group"))
        covered = [name for name in groups if len(groups[name]) == 1]
        for liars in combinations(covered, together):
            for _ in range(tries):
                sales = mechanism(told := with_lies(random, truth, liars))
                if all(
                    true_utility(truth, name, sales, 2 * MICRO) > true_utility(truth, name, honest)
                    for name in liars
                ):
                    yield liars, truth, told


def test_no_advertiser_gains_by_a_lie_or_by_withdrawing_an_ad():
    assert list(profitable_lies(clearslot, together=1, auctions=400, tries=12)) == []


def test_no_pair_both_gain():
    assert list(profitable_lies(clearslot, together=2, auctions=250, tries=8)) == []


@pytest.mark.parametrize("together", [1, 2])
def test_the_search_finds_lies_where_floors_are_applied_after_solving(together):
    assert next(profitable_lies(floors_afterwards, together=together, auctions=250, tries=8), None)


def test_no_charge_breaks_a_floor_a_cap_or_a_break_even_price():
    sold = 0
    for random in seeded(1000, salt=3):
        request = auction_with_terms(random)
        for slot, name, ad, charge in clearslot(request):
            bid, sold = bid_of(request, name, ad), sold + 1
            assert (
                max(hard_floor(request, bid, slot), floor_of(request, bid, slot) - MICRO) <= charge
            )
            assert charge <= min(cap_of(bid), break_even(own_curve(request, bid, slot)))
    assert sold > 1000
