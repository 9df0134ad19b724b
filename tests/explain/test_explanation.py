"""Explanations, comparisons and simulations."""

import numpy as np
import pytest

from engine import Market, inductive_equilibrium
from harness.peers import textbook_vcg
from tests.support.auctions import SCENARIOS, auction, cpc, cpm, sales
from tests.support.by_hand import reduced_rows
from tests.support.clearing import analysed
from tests.support.markets import evaluate, random_auction, seeded


def test_a_loser_wins_just_over_its_menu_price_and_loses_just_under():
    def fate(request, slot, value):
        values = [value if place == slot else None for place in range(len(request["slots"]))]
        bids = [cpc("probe", values, [0.04] * len(values)), *request["bids"]]
        return analysed(request | {"bids": bids}).explanation().bids[0]

    tried = 0
    for random in seeded(200):
        request = random_auction(random)
        slot = random.randrange(len(request["slots"]))
        if (price := fate(request, slot, 0).menu[slot]) > 1e-6:
            tried += 1
            assert fate(request, slot, price + 1e-6).outcome == "won"
            assert fate(request, slot, price - 1e-6).outcome in ("outbid", "below_floor")
    assert tried > 100


def test_every_chain_is_of_indifferent_bids_and_ends_at_a_loser_or_a_floor():
    for random in seeded(200):
        request = random_auction(random)
        rows, floors = reduced_rows(request)
        exact = inductive_equilibrium(Market.from_points(rows, floors), exact=True)
        explanation = analysed(request).explanation()
        won = {bid.advertiser: bid.slot for bid in explanation.bids}
        for index, slot in enumerate(explanation.slots):
            assert (slot.set_by is None) == (exact.prices[index] == floors[index])
            if slot.set_by:
                row = list(won).index(slot.set_by)
                assert evaluate(rows[row][index], exact.prices[index]) == exact.utilities[row]
                assert won[slot.set_by] != slot.id
            onward = [won.get(link.set_by) for link in slot.chain]
            assert onward == [link.slot for link in slot.chain[1:]] + [None]


def test_each_outcome_has_its_code_menu_and_sentence(server):
    bids = [
        cpm("a", 5),
        cpm("b", 5),
        cpc("c", 0.08),
        cpm("d", 1),
        cpm("e", 9, max_price=1),
        cpc("f", 9, 0),
    ]
    answer = server.clear(auction(*bids, floors=(2,), seed=0))
    explanation = server.get(f"/v1/auctions/{answer['id']}/explanation").json()
    assert [(b["outcome"], b["loss_code"], b["menu"]) for b in explanation["bids"]] == [
        ("won", None, [5]),
        ("lost_tie", 102, [5]),
        ("outbid", 102, [0.1]),
        ("below_floor", 100, [5]),
        ("below_floor", 100, [None]),
        ("ineligible", None, [None]),
    ]
    assert "at 0.10 per click, but it would pay at most 0.08" in explanation["bids"][2]["reason"]
    assert explanation["slots"][0]["set_by"] == "b"


def test_vcg_uses_each_curves_break_even_and_the_search_engines_rates():
    for random in seeded(150):
        request = random_auction(random, bids=6)
        for slot in request["slots"]:
            slot["floor_cpm"] = 0
        rows, _ = reduced_rows(request)
        worth = [[c and max(0, evaluate([(y, x) for x, y in c], 0)) for c in row] for row in rows]
        expected = textbook_vcg(np.nan_to_num(np.array(worth, float)).T)
        comparison = analysed(request).comparison()
        assert [slot.price_cpm for slot in comparison.vcg.slots] == pytest.approx(
            expected, abs=1e-3
        )


def test_equilibria_have_no_envy_and_first_price_is_at_least_gsp():
    for random in seeded(300):
        comparison = analysed(random_auction(random)).comparison()
        assert comparison.lowest.envious == comparison.highest.envious == 0
        assert comparison.highest.revenue_cpm >= comparison.lowest.revenue_cpm
        assert comparison.first_price.revenue_cpm >= comparison.gsp.revenue_cpm


def test_a_simulation_is_the_stored_auctions_outcome_and_stores_nothing(server):
    request = SCENARIOS["belief-changes-the-slot"]["request"] | {"seed": 3}
    stored = server.sql("SELECT count(*) FROM auctions")
    simulation = server.post("/v1/simulations", json=request).json()
    assert server.sql("SELECT count(*) FROM auctions") == stored
    answer = server.clear(request)
    assert simulation["slots"] == answer["slots"]
    for view in ("explanation", "comparison"):
        assert simulation[view] == server.get(f"/v1/auctions/{answer['id']}/{view}").json()
    assert {name: sales(result) for name, result in simulation["comparison"].items()} == {
        "lowest": [("b", 1_000_000), ("a", 1_000_000)],
        "highest": [("b", 2_000_000), ("a", 2_000_000)],
        "vcg": [("a", 1_600_000), ("b", 1_000_000)],
        "gsp": [("a", 2_000_000), ("b", 1_000_000)],
        "first_price": [("a", 3_000_000), ("b", 2_000_000)],
    }
    assert simulation["comparison"]["vcg"]["envy"] == [
        {"advertiser": "a", "slot": "s2", "envies": "b"}
    ]


@pytest.mark.parametrize(
    ("bid", "words"),
    [
        (cpc("a", 9, 0), "Its click rate (ctr) is 0"),
        (cpc("a", 9, [0, None]), "Its click rate (ctr) is 0"),
        (cpc("a", 9, believed_ctr=0), "Its believed_ctr is 0"),
        (cpc("a", [None, None]), "It bid on no slot"),
        (cpm("a", [None, None], ctr=0), "It bid on no slot"),
    ],
)
def test_a_bid_that_can_never_win_is_told_why(bid, words):
    (reason,) = analysed(auction(bid, floors=(0, 0))).explanation().bids
    assert (reason.outcome, reason.reason[: len(words)]) == ("ineligible", words)
