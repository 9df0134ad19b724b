"""The terms of sale hold wherever an auction goes, and version 1's records keep their own rules."""

import json

import msgspec
import pytest
from msgspec.structs import replace

from app.audit.export import from_line
from app.explain.explanation import Analysis
from app.explain.replay import replay
from harness.servers import ROOT
from harness.synthetic import marketplace_page
from tests.support.auctions import SCENARIOS, auction, cpc, cpm, sales, unique
from tests.support.by_hand import MICRO, exact_sales, floor_of
from tests.support.clearing import analysed, cleared
from tests.support.markets import auction_with_terms, seeded

RELEASED = ROOT / "tests/released"
FIRST_RECORDS = list(map(from_line, (RELEASED / "1.0-caps.jsonl").read_text().splitlines()))
FIRST_VIEWS = json.loads((RELEASED / "1.0-caps-explained.json").read_text())


@pytest.mark.parametrize("record", FIRST_RECORDS, ids=lambda record: record.id)
def test_a_record_of_version_1_is_confirmed_and_explained_as_it_was(record):
    for exact in (False, True):
        result = replay(record, exact=exact)
        assert (result.differences, result.identical, result.checks["same_engine"]) == (
            [],
            True,
            True,
        )
    analysis, then = Analysis.of_record(record, 10**10), FIRST_VIEWS[record.id]
    explanation = msgspec.to_builtins(analysis.explanation())
    for part in ("slots", "bids"):
        for now, before in zip(explanation[part], then["explanation"][part], strict=True):
            assert all(now[field] == before[field] for field in before.keys() - {"reason"})
    assert msgspec.to_builtins(analysis.comparison()) == then["comparison"]


def test_version_2_would_have_settled_some_of_those_another_way():
    changed = [
        record.id
        for record in FIRST_RECORDS
        if sales(msgspec.to_builtins(cleared(json.loads(record.request)).answer))
        != sales(msgspec.to_builtins(record.answer()))
    ]
    assert {"equal-caps-higher-value-wins", "value-a-hair-under-the-floor"} <= set(changed)


def test_a_menu_is_the_least_that_wins_and_a_winner_pays_its_menus_price():
    probed = 0
    for random in seeded(150, salt=5):
        request = auction_with_terms(random)
        analysis = analysed(request)
        for bid, reason in zip(request["bids"], analysis.explanation().bids, strict=True):
            assert reason.ad == bid["ad"]
            for slot, (price, sold) in enumerate(zip(reason.menu, analysis.slots, strict=True)):
                if price is not None:
                    assert price >= floor_of(request, bid, slot) - MICRO / 100
                if reason.slot == sold.id:
                    assert sold.winner.price == pytest.approx(price, abs=1.01e-6)
        slot = random.randrange(len(request["slots"]))
        probe = cpc("probe", 0, [0.04] * len(request["slots"]), quality=2, ad="probe")

        def offering(value, slot=slot, probe=probe, request=request):
            values = [value if n == slot else None for n in range(len(request["slots"]))]
            bids = [probe | {"value": values}, *request["bids"]]
            return analysed(request | {"bids": bids}).explanation().bids[0]

        if (price := offering(0).menu[slot]) > 1e-5:
            probed += 1
            assert offering(price + 2e-6).outcome == "won"
            assert offering(price - 2e-6).outcome in ("outbid", "below_floor")
    assert probed > 100


def test_an_explanation_has_each_ad_and_says_what_set_the_price(api):
    def explained(name):
        return api.post("/v1/simulations", json=SCENARIOS[name]["request"]).json()["explanation"]

    own = explained("own-ads-never-compete")
    assert [(bid["ad"], bid["outcome"], bid["slot"]) for bid in own["bids"]] == [
        ("boots", "won", "top"),
        ("sandals", "passed_over", None),
        (None, "won", "side"),
    ]
    floored = explained("floor-per-click")
    assert (floored["slots"][0]["set_by"], floored["bids"][0]["menu"]) == (None, [0.3])
    assert [bid["outcome"] for bid in floored["bids"]] == ["won", "outbid", "below_floor"]
    capped = auction(cpm("a", 9, max_price=2), cpm("b", 8, max_price=2), seed=4)
    loser, _ = api.post("/v1/simulations", json=capped).json()["explanation"]["bids"]
    assert (loser["outcome"], "lost the lottery" in loser["reason"]) == ("lost_tie", True)


def test_revenue_is_what_is_charged_and_an_unsold_slot_shows_its_floor_cpm(api):
    slots = [{"id": "top", "floor_cpc": 0.3}, {"id": "side", "floor_cpc": 9, "floor_cpm": 2}]
    answer = api.clear({"slots": slots, "bids": [cpc("a", 1, 0.05, quality=3)]})
    assert ([slot["price_cpm"] for slot in answer["slots"]], answer["revenue_cpm"]) == ([15, 2], 15)


def test_the_other_mechanisms_rank_by_score_and_raise_charges_to_the_floor():
    bids = [
        cpc("a", 1, 0.04, quality=2, ad="boots"),  # scores 80
        cpc("a", 1.9, 0.04, ad="sandals"),  # 76, which must not set a's price
        cpc("b", 1.5, 0.04),  # 60
        cpc("c", 0.19, 0.9),  # under the floor
    ]
    slots = [{"id": n, "floor_cpc": 0.2, "position_factor": f} for n, f in enumerate((1, 0.5))]
    comparison = msgspec.to_builtins(analysed({"slots": slots, "bids": bids}).comparison())
    assert {name: sales(comparison[name]) for name in ("gsp", "first_price", "vcg")} == {
        "gsp": [("a", 750_000), ("b", 200_000)],
        "first_price": [("a", 1_000_000), ("b", 1_500_000)],
        "vcg": [("a", 375_000), ("b", 200_000)],
    }


def test_a_retry_must_repeat_the_terms(api):
    request = auction(cpc("a", 2, ad="x", group=1), cpc("a", 1, ad="y"), id=unique())
    first = api.post("/v1/auctions", json=request)
    same = [request["bids"][1] | {"quality": 1, "min_price": 0}, cpc("a", 2, ad="x", group="1")]
    assert api.post("/v1/auctions", json=request | {"bids": same}).content == first.content
    changes = [{"slots": [request["slots"][0] | {"floor_cpc": 0.1}]}] + [
        {"bids": [same[0] | change, same[1]]}
        for change in ({"quality": 2}, {"min_price": 0.1}, {"group": "1"}, {"ad": "z"})
    ]
    assert {api.post("/v1/auctions", json=request | c).status_code for c in changes} == {409}


@pytest.mark.parametrize(
    ("bids", "pointer", "words"),
    [
        ([cpm("a", 1), cpm("a", 2)], "/bids/1/advertiser", "give each a different ad"),
        ([cpm("a", 1, ad="x"), cpm("a", 2)], "/bids/1/advertiser", "different ad"),
        ([cpm("a", 1), cpm("a", 2, ad="x")], "/bids/1/advertiser", "different ad"),
        ([cpm("a", 1, ad="x"), cpm("a", 2, ad="x", group=2)], "/bids/1/advertiser", "different ad"),
        ([cpm("a", 1, group="x\ny")], "/bids/0/group", "control character"),
        ([cpm("a", 1, quality=0)], "/bids/0/quality", "at least 0.001"),
        ([cpm("a", 1, quality=1001)], "/bids/0/quality", "at most 1,000"),
        ([cpm("a", 1, min_price=-1)], "/bids/0/min_price", "negative"),
    ],
)
def test_bad_terms_are_pointed_at(api, bids, pointer, words):
    (error,) = api.post("/v1/auctions", json=auction(*bids)).json()["errors"]
    assert (error["pointer"], words in error["detail"]) == (pointer, True)


@pytest.mark.parametrize("engine", ["2", "0"])
def test_replay_catches_another_of_the_winners_ads_and_a_charge_under_its_floor(engine):
    for name, old, new in (
        ("own-ads-never-compete", b"boots", b"sandals"),
        ("floor-per-click", b"300000", b"100000"),
        ("floor-per-click", b'"price_cpm":15.0', b'"price_cpm":5.0'),
    ):
        record = cleared(SCENARIOS[name]["request"]).record
        assert old in record.outcome
        forged = replace(record, engine=engine, outcome=record.outcome.replace(old, new))
        assert replay(replace(forged, digest=forged.computed_digest())).verdict == "mismatch"


@pytest.mark.parametrize("cap", [0, 0.25, 2000, 1e5, 3e6, 1e9 - 1])
def test_equal_caps_go_by_lottery_at_every_size(cap):
    for seed in range(10):
        request = auction(
            *(cpm(n, [1e9 - n / 8, 5e8], max_price=cap) for n in range(4)), floors=(0, 0), seed=seed
        )
        answer = msgspec.to_builtins(cleared(request).answer)
        assert sales(answer) == [
            (str(bid["advertiser"]), micros) for _, bid, micros in exact_sales(request)
        ]


@pytest.mark.parametrize("equal_slots", [False, True])
@pytest.mark.parametrize("one_rate", [False, True])
def test_marketplace_pages_get_the_exact_answer_from_floats(one_rate, equal_slots):
    fallbacks = 0
    for random in seeded(40):
        request = marketplace_page(
            random, 20, 4, one_rate=one_rate, equal_slots=equal_slots, mixed=random.random() < 0.5
        )
        result = cleared(request | {"seed": 0})
        fallbacks += result.fell_back
        expected = [bid and (bid["advertiser"], micros) for _, bid, micros in exact_sales(request)]
        assert sales(msgspec.to_builtins(result.answer)) == expected
    assert fallbacks <= 1


def test_one_advertisers_ten_thousand_ads_win_one_slot_with_the_best_of_them():
    ads = [cpc("a", 1 + n / 10**4, ad=f"{n:05d}", max_price=0.5 + n % 7 / 10) for n in range(9_999)]
    top, side = cleared(auction(*ads, cpc("b", 1.1), floors=(0, 0))).answer.slots
    assert {top.winner.ad, side.winner.ad} == {"09998", None}
    (top,) = cleared(auction(*ads, cpc("b", 1.05))).answer.slots
    assert (top.winner.ad, top.winner.price) == ("09995", 1.05)  # the last with a cap of 1.10


@pytest.mark.parametrize("floor", [5e-324, 2.5e-7, 1])
def test_curves_too_steep_for_floats_clear_and_replay(floor):
    upright = [[0, 1e9], [5e-324, 5], [1, 1], [1.05, 1e-300], [100000, -1]]
    bids = [
        cpc("a", None, 0.1, utility=[[5e-324, 1e9], [1e-300, 2], [1.05, -1]], ad="1"),
        cpm("a", 1, quality=1000, ad="2"),
        cpm("a", None, utility=[[1.05, 1], [2, 0]], ad="3"),
        cpc("b", None, utility=upright, quality=0.001),
    ]
    for sent in (bids, bids[:3], bids[1::2]):
        request = auction(*sent, floors=(floor,), seed=1)
        assert replay(cleared(request).record, exact=True).differences == []
        assert analysed(request).explanation().slots[0].id == "s1"


def test_an_ad_with_a_nul_is_billed(server):
    made = server.clear(auction(cpc(unique(), 1, ad="a\0b"), floors=(5,)))["id"]
    assert server.report(made, "s1", "click") == ["charged"]
