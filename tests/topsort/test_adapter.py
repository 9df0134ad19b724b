"""Topsort's auctions, and what they need of a search."""

import pytest

from app.core import clock
from tests.support.auctions import unique
from tests.support.catalog import faults_of
from tests.support.listings import listed_ad, new_placement, winners
from tests.support.tracking import Shop


def run(api, **auction):
    return api.post("/topsort/v2/auctions", json={"auctions": [{"type": "listings"} | auction]})


def products(api, placement, slots=9, **auction):
    response = run(api, placementId=placement, slots=slots, **auction)
    assert response.status_code == 201, response.text
    (result,) = response.json()["results"]
    assert [won["rank"] for won in result["winners"]] == [*range(1, len(result["winners"]) + 1)]
    return [won["id"] for won in result["winners"]]


def test_categories_combine_and_only_ads_with_a_product_take_part(api):
    placement = new_placement(api, 4)
    for value, categories in enumerate(("ab", "ac", "bc", "a"), start=1):
        listed_ad(api, placement, product=categories, categories=[*categories], value=value)
    listed_ad(api, placement, categories=[*"abc"], value=9)
    for category, expected in (
        ({"id": "a"}, ["a", "ac", "ab"]),
        ({"ids": ["a", "c"]}, ["ac"]),
        ({"disjunctions": [["a"], ["b", "c"]]}, ["ac", "ab"]),
    ):
        assert products(api, placement, category=category, geoTargeting={}) == expected
    assert products(api, placement, 1, category={"id": "a"}) == ["a"]
    both = {"category": {"ids": ["a", "b"]}, "products": {"ids": ["bc"]}}
    assert products(api, placement, **both) == ["bc", "ab"]


def test_a_products_quality_decides_and_the_record_replays(api):
    placement = new_placement(api, 1)
    ads = [listed_ad(api, placement, product=p, value=v) for p, v in (("x", 1), ("y", 2))]
    search = {"placement": placement, "products": ["x", "y"], "product_quality": [1, 0.25]}
    answer = api.clear(search | {"id": unique()})
    assert (winners(answer), answer["slots"][0]["winner"]["price"]) == (ads[:1], 0.5)
    # This comes second, since a win with no click soon lowers a click rate, and so moves prices.
    scored = {"ids": ["x", "y"], "qualityScores": [1, 0]}
    assert products(api, placement, products=scored) == ["x"]
    replayed = api.get(f"/v1/auctions/{answer['id']}/replay", params={"exact": True}).json()
    assert (replayed["verdict"], replayed["identical"]) == ("confirmed", True)
    other = search | {"id": answer["id"], "product_quality": [1, 1]}
    assert api.post("/v1/auctions", json=other).status_code == 409
    short = api.post("/v1/auctions", json=search | {"product_quality": [1]})
    assert faults_of(short).keys() == {"/product_quality"}


def test_among_many_equal_ads_of_one_advertiser_the_best_product_wins(api):
    placement, name = new_placement(api, 1), unique()
    rows = [f"{name}-{n},{name},{name},cpc,1,p{n},{placement}" for n in range(300)]
    sheet = "\n".join(["ad,campaign,advertiser,pricing,value,product,placements", *rows])
    assert api.post("/v1/ads/import", content=sheet).is_success
    listed_ad(api, placement, product="p300", value=0.7)
    scored = {"ids": [f"p{n}" for n in range(301)], "qualityScores": [0.5] * 299 + [0.9, 1]}
    assert products(api, placement, products=scored) == ["p299"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"type": "banners"}, "/auctions/0/type"),
        ({"filter": {}}, "/auctions/0/filter"),
        ({"demandSources": []}, "/auctions/0/demandSources"),
        ({"slots": 0}, "/auctions/0/slots"),
        ({"category": {"id": "a", "ids": ["b"]}}, "exactly one"),
        ({"products": {"ids": ["a"], "qualityScores": []}}, "qualityScores"),
        ({"placementId": 404}, 'No placement has the id "404"'),
    ],
)
def test_a_refusal_is_in_their_form(api, change, words):
    response = run(api, **{"slots": 1} | change)
    assert (response.status_code, response.json()["errCode"]) == (400, "bad_request")
    assert words in response.json()["message"]


def test_a_refused_call_stores_none_of_its_auctions(api):
    shop = Shop(api)
    good = {"type": "listings", "slots": 1, "placementId": shop.placement, "searchQuery": "boots"}
    stored = api.metric("auctions_total")
    for second, status in (({"placementId": "missing"}, 400), ({}, 201)):
        body = {"auctions": [good, good | second]}
        assert api.post("/topsort/v2/auctions", json=body).status_code == status
    assert api.metric("auctions_total") == stored + 2


def test_events_that_are_not_of_an_ad_are_passed_over(api):
    shop = Shop(api)
    event = {"id": "1", "occurredAt": clock.to_text(clock.now()), "opaqueUserId": "u", "x": 1}
    halo = {"resolvedBidId": shop.token(), "additionalAttribution": {"id": "p", "type": "product"}}
    body = {
        "clicks": [event, event | {"resolvedBidId": "bad"}, event | halo],
        "impressions": [event | {"resolvedBidId": halo["resolvedBidId"]}],
        "pageviews": [event],
    }
    assert api.post("/topsort/v2/events", json=body).status_code == 204
    assert shop.rows("impressions", "clicks") == [(1, 0)]
    assert api.post("/topsort/v2/events", json={"clicks": [event] * 51}).status_code == 400
