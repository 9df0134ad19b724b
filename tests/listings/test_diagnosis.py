"""Why is my ad not showing?"""

import pytest

from tests.support.catalog import new_ad, new_campaign, new_id, put
from tests.support.listings import listed_ad, new_placement, winners


def diagnosis(server, ad, **search):
    response = server.get(f"/v1/ads/{ad}/diagnosis", params=search)
    assert response.status_code == 200, response.text
    return response.json()


@pytest.mark.parametrize(
    ("campaign", "ad", "reason", "words", "value"),
    [
        ({}, {"value": 2}, "wins", "wins slot 1 at 1.00 per click", 1),
        ({}, {"value": 0.5}, "outbid", "Its value is 0.50 per click, and 1.00", 1),
        ({}, {"value": 9, "max_price": 0.5}, "outbid", "within its cap of 0.50", None),
        ({}, {"value": 0.05}, "under_floor", "The lowest is 0.10 per click", 1),
        ({}, {"keywords": ["[boots]", "hats"]}, "not_targeted", "It has [boots] | hats", None),
        ({}, {"keywords": ["boots", '-"red boot"']}, "not_targeted", 'keyword -"red boot"', None),
        ({}, {"keywords": [], "categories": ["hats"]}, "not_targeted", "categories: hats", None),
        ({}, {"keywords": [], "categories": ["shoes"]}, "wins", "wins", 1),
        ({}, {"keywords": [], "product": "p"}, "wins", "wins", 1),
        ({}, {"keywords": []}, "not_targeted", "no search finds it", None),
        ({}, {"placements": ["home"]}, "not_targeted", "only on home", None),
        ({}, {"pricing": "cpm"}, "not_targeted", "It is a cpm ad", None),
        ({}, {"value": {"top": 1}}, "not_targeted", "none of this placement's slots", None),
        ({}, {"status": "paused"}, "paused", "The ad is paused", None),
        ({"daily_budget": 0}, {}, "out_of_budget", "budget for today is spent", None),
        ({"starts_at": "2999-01-01"}, {}, "not_running", "not started", None),
        ({"currency": "EUR"}, {}, "other_currency", "sells in USD", None),
    ],
)
def test_each_reason_has_its_sentence(api, campaign, ad, reason, words, value):
    placement = new_placement(api, slots=1)
    listed_ad(api, placement, keywords=["boots"], value=1)
    fields = {"keywords": ["boots"], "placements": [placement]} | ad
    name = new_ad(api, new_campaign(api, **campaign), **fields)["id"]
    found = diagnosis(api, name, placement=placement, query="red boots", category="shoes")
    assert (found["reason"], found["ctr"]) == (reason, 0.02)
    assert words in found["detail"]
    assert found["winning_value"] == (value and pytest.approx(value, abs=1.5e-6))


def test_the_least_value_wins_and_a_micro_less_does_not(api):
    placement, campaign = new_placement(api), new_campaign(api)
    for value in (0.7, 1.1):
        listed_ad(api, placement, keywords=["boots"], value=value)
    fields = {"keywords": ["boots"], "placements": [placement]}
    better, ad = (new_ad(api, campaign, value=v, **fields)["id"] for v in (1.234, 0.2))
    found = diagnosis(api, ad, placement=placement, query="boots")
    assert (found["reason"], better in found["detail"]) == ("passed_over", True)
    for change, wins in ((0, True), (-1e-6, False)):
        api.http.patch(f"/v1/ads/{ad}", json={"value": round(found["winning_value"] + change, 6)})
        search = {"placement": placement, "query": "boots", "seed": 0}
        assert (ad in winners(api.post("/v1/simulations", json=search).json())) is wins


def test_an_unknown_ad_or_placement_is_named(api):
    ad = listed_ad(api, placement := new_placement(api))
    assert api.get("/v1/ads/absent/diagnosis", params={"placement": placement}).status_code == 404
    assert api.get(f"/v1/ads/{ad}/diagnosis", params={"placement": "absent"}).status_code == 422


def test_a_curve_with_no_rival_and_no_floor_wins_with_any_value(api):
    placement = new_placement(api, floor_cpc=0)
    ad = listed_ad(api, placement, product="p", utility=[[0, 1], [1, 0]])
    assert diagnosis(api, ad, placement=placement)["winning_value"] == 0.000001


def test_a_floor_is_of_a_slot_that_the_ad_bids_on_and_a_tie_is_named(api):
    slots = [{"id": "1", "floor_cpc": 1}, {"id": "2", "floor_cpc": 0.1}]
    placement = put(api, f"placements/{new_id()}", slots=slots)["id"]
    low = listed_ad(api, placement, product="p", value={"1": 0.5})
    assert "The lowest is 1.00" in diagnosis(api, low, placement=placement)["detail"]
    for ad in [listed_ad(api, placement, product="p", value=0.5) for _ in range(2)]:
        assert "lottery" in diagnosis(api, ad, placement=placement)["detail"]
