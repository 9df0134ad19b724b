"""Menus against the paper, and comparisons on the command line."""

import json

import pytest

from engine import Market, inductive_equilibrium
from tests.support.auctions import SCENARIOS, example
from tests.support.by_hand import MICRO, break_even, cap_of, own_curve, reduced_rows, scale_of
from tests.support.clearing import analysed
from tests.support.markets import evaluate, random_auction, seeded


def test_menus_equal_theorem_2s_recursion():
    for random in seeded(300):
        request = random_auction(random)
        rows, floors = reduced_rows(request)
        for index, reason in enumerate(analysed(request).explanation().bids):
            others = Market.from_points(rows[:index] + rows[index + 1 :], floors)
            prices = inductive_equilibrium(others, highest=True, exact=True).prices
            expected = [
                curve and float(prices[slot] / scale_of(request, request["bids"][index], slot))
                for slot, curve in enumerate(rows[index])
            ]
            assert reason.menu == pytest.approx(expected, abs=1e-8)
            if reason.outcome != "won":
                offers = [
                    evaluate(c, price) for c, price in zip(rows[index], prices, strict=True) if c
                ]
                bid = request["bids"][index]
                lost_on_its_cap = any(
                    price < cap_of(bid) + MICRO * 0.99999
                    for slot, price in enumerate(reason.menu)
                    if price is not None and break_even(own_curve(request, bid, slot)) > cap_of(bid)
                )
                assert (reason.outcome == "lost_tie") == (0 in offers or lost_on_its_cap)


def test_compare_totals_each_currency_apart(own_server):
    request = SCENARIOS["vcg-against-gsp"]["request"]
    for body in (request, request, example(currency="EUR")):
        own_server.clear(body)
    totals = json.loads(own_server.command("compare", "--json").stdout)
    revenues = {name: float(total["revenue_cpm"]) for name, total in totals["USD"].items()}
    assert revenues == {
        "lowest": 1600,
        "highest": 3600,
        "vcg": 1600,
        "gsp": 2000,
        "first_price": 4800,
    }
    rows = [line.split()[:5] for line in own_server.command("compare").stdout.splitlines()]
    assert ["EUR", "lowest", "1", "2", "88.00"] in rows
