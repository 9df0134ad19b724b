"""Auctions among stored ads: the same as inline, left out with a reason, and replayed for ever."""

import pytest

from tests.support.auctions import auction, cpc, cpm, sales, unique
from tests.support.catalog import TOP, among, faults_of, new_ad, new_campaign


def test_each_reason_for_leaving_out_is_named_and_none_refuses(server):
    def ad_of(**campaign):
        return new_ad(server, new_campaign(server, **campaign))["id"]

    doubled, absent = new_campaign(server), unique()
    reasons = {
        "unknown": [absent, "\0 no id"],
        "paused": [
            new_ad(server, new_campaign(server), status="paused")["id"],
            ad_of(status="paused"),
        ],
        "not_running": [ad_of(starts_at="2999-01-01"), ad_of(ends_at="2001-01-01")],
        "out_of_budget": [ad_of(daily_budget=0)],
        "other_currency": [ad_of(currency="EUR")],
        "duplicate": [new_ad(server, doubled)["id"]],
        "no_click_rate": [ad_of()],
    }
    banner = new_ad(server, new_campaign(server), pricing="cpm", value=9)
    ids = [*(name for names in reasons.values() for name in names), banner["id"]]
    bids = [
        cpm(doubled["advertiser"], 2, campaign=doubled["id"]),
        cpm("stranger", 99, campaign=doubled["id"]),
        cpm("lost", 99, campaign=absent),
    ]
    request = among(*ids, ctr=[0.05] * (len(ids) - 2) + [None, None], bids=bids, seed=0)
    reasons["unknown"][:0] = ["/bids/1", "/bids/2"]
    answer = server.clear(request)
    assert (answer["excluded"], sales(answer)) == (reasons, [(banner["advertiser"], 2_000_000)])
    explanation = server.get(f"/v1/auctions/{answer['id']}/explanation").json()
    assert (explanation["excluded"], [bid["ad"] for bid in explanation["bids"]]) == (
        reasons,
        [None, banner["id"]],
    )
    simulation = server.post("/v1/simulations", json=request).json()
    (batched,) = server.post("/v1/auctions/batch", json={"auctions": [request]}).json()["results"]
    for other in (simulation, batched["auction"]):
        assert (other["slots"], other["excluded"]) == (answer["slots"], reasons)
    assert (
        server.get(f"/v1/auctions/{answer['id']}/replay?exact=true").json()["verdict"]
        == "confirmed"
    )


def test_a_slot_left_out_of_a_map_has_no_bid_or_the_sellers_rate(api):
    slots = [{"id": "top"}, {"id": "side", "position_factor": 0.5}, {"id": "foot"}]
    ad = new_ad(
        api, new_campaign(api), value={"top": 1, "side": 1, "other": 9}, believed_ctr={"side": 0.06}
    )
    for ctr, won in ((0.05, "side"), (0.07, "top")):
        answer = api.clear(among(ad, slots=slots, ctr=ctr))
        assert [slot["id"] for slot in answer["slots"] if slot["winner"]] == [won]
        (bid,) = api.get(f"/v1/auctions/{answer['id']}").json()["resolved"]["bids"]
        assert (bid["value"], bid["believed_ctr"]) == ([1, 1, None], [ctr, 0.06, ctr])


def test_what_is_left_of_a_budget_caps_an_ad_and_an_inline_bid(server):
    campaign = new_campaign(server, total_budget="0.50", pacing="asap")
    rival = cpc("rival", 2)
    mine = cpc(campaign["advertiser"], 1000, campaign=campaign["id"])
    for request in (
        among(new_ad(server, campaign, value=1000), bids=[rival]),
        auction(rival, mine),
    ):
        answer = server.clear(request)
        assert sales(answer) == [("rival", 500_001)]
        bid = server.get(f"/v1/auctions/{answer['id']}").json()["resolved"]["bids"][1]
        assert (bid["max_price"], "campaign" in bid) == (0.5, False)
        reason = server.get(f"/v1/auctions/{answer['id']}/explanation").json()["bids"][1]["reason"]
        assert reason.endswith("What was left of its budget capped it at 0.50 per click.")


def test_a_retry_gets_the_first_answer_after_an_edit_and_in_any_order(server):
    first, second = (new_ad(server, new_campaign(server), value=value) for value in (2, 1))
    request = among(first, second, "none", ctr=[0.05, 0.04, 0.03], id=unique())
    answer = server.post("/v1/auctions", json=request)
    server.http.patch(f"/v1/ads/{first['id']}", json={"status": "paused"}).raise_for_status()
    again = among("none", second, first, ctr=[0.03, 0.04, 0.05], id=request["id"])
    again["candidates"]["quality"] = [1, None, 1]
    retry = server.post("/v1/auctions", json=again)
    assert (retry.status_code, retry.content) == (200, answer.content)
    other = server.post("/v1/auctions", json=among(first, second, "none", id=request["id"]))
    assert (other.status_code, "differs in its candidates" in other.text) == (409, True)
    assert sales(server.clear(among(first, second))) == [(second["advertiser"], 0)]


@pytest.mark.parametrize(
    ("candidates", "pointer", "words"),
    [
        (
            {"ads": ["a", "b", "a"], "ctr": [0.1] * 3},
            "/candidates/ads/2",
            "repeated from /candidates/ads/0",
        ),
        ({"ads": ["a"], "ctr": []}, "/candidates/ctr", "one item for each ad"),
        ({"ads": ["a"], "ctr": [0.1], "quality": [1, 1]}, "/candidates/quality", "there are 1 ads"),
        ({"ads": ["a"], "ctr": [[0.1, 0.1]]}, "/candidates/ctr/0", "number of slots is 1"),
        ({"ads": ["a"], "ctr": [1e-13]}, "/candidates/ctr/0", "at least 1e-12"),
        ({"ads": ["a"], "ctr": [5]}, "/candidates/ctr/0", "5% is 0.05"),
        ({"ads": ["a"]}, "/candidates/ctr", "required"),
    ],
)
def test_bad_candidates_are_pointed_at(api, candidates, pointer, words):
    assert (
        words
        in faults_of(api.post("/v1/auctions", json={"slots": TOP, "candidates": candidates}))[
            pointer
        ]
    )


def test_an_inline_bid_that_is_left_out_makes_no_stored_ad_a_duplicate(api):
    running = new_campaign(api)
    advertiser, ad = running["advertiser"], new_ad(api, running)
    paused = new_campaign(api, advertiser=advertiser, status="paused")
    answer = api.clear(among(ad, bids=[cpm(advertiser, 99, campaign=paused["id"])]))
    assert answer["excluded"] == {"paused": ["/bids/0"]}
    assert answer["slots"][0]["winner"]["ad"] == ad["id"]
