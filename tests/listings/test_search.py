"""Auctions on a placement: what they find, what they refuse, and what they store."""

import json

import pytest

from clearslot import Ad, Auction, Placement, Slot
from tests.support.auctions import cpm, sales, unique
from tests.support.catalog import faults_of, new_ad, new_campaign, new_id, put
from tests.support.listings import listed_ad, new_placement, taking_part, winners


def test_three_puts_and_a_search_give_a_winner_that_replays(server, connect):
    client, placement, campaign, word = connect(server.url), new_id(), new_id(), unique("w")
    client.put_placement(placement, Placement(slots=[Slot("1", floor_cpc=0.1), Slot("2")]))
    client.put_campaign(campaign, {"advertiser": "acme"})
    ad = Ad(campaign=campaign, pricing="cpc", value=1, product="boot-3", keywords=[word])
    name = client.put_ad(new_id(), ad).id
    answer = client.clear(Auction(placement=placement, query=f"Red {word}", user="u-81", count=1))
    ((slot, won),) = [(slot.id, slot.winner) for slot in answer.slots]
    assert (slot, won.ad, won.product, won.price) == ("1", name, "boot-3", 0.1)

    client.patch_placement(placement, {"slots": [{"id": "other", "floor_cpc": 5}]})
    client.patch_ad(name, {"keywords": None})
    assert client.replay(answer.id, exact=True).verdict == "confirmed"
    resolved = client.fetch_auction(answer.id).resolved
    assert [(bid.ad, bid.ctr) for bid in resolved.bids] == [(name, 0.02)]
    assert client.clear(resolved).slots[0].winner.price == 0.1
    assert client.explain(answer.id).bids[0].outcome == "won"
    assert client.landscape(name).auctions == 1
    assert [p.version for p in client.list_placement_versions(placement).items] == [2, 1]
    assert [(s.id, s.floor_cpc) for s in client.fetch_placement(placement).slots] == [("other", 5)]
    assert client.diagnose(name, placement=placement).reason == "under_floor"


def test_found_ads_that_cannot_take_part_are_not_listed_and_named_ones_are(server):
    placement = new_placement(server, slots=4)
    broke = new_campaign(server, daily_budget=0)
    new_ad(server, broke, keywords=["boots"], placements=[placement])
    ruled_out = [
        listed_ad(server, placement, keywords=["boots"], pricing="cpm"),
        listed_ad(server, placement, keywords=["boots"], placements=["elsewhere"]),
        listed_ad(server, placement, keywords=["boots", "-red"]),
        listed_ad(server, placement, keywords=["boots"], product="gone"),
    ]
    found = listed_ad(server, placement, keywords=["boots"])
    both = listed_ad(server, placement, keywords=["boots"])
    unrelated = listed_ad(server, placement, keywords=["hats"])
    plain = new_ad(server, new_campaign(server))["id"]
    search = {"placement": placement, "query": "red boots", "without_products": ["gone"]}
    # A simulation, since a win would move the click rates that are expected below.
    assert server.post("/v1/simulations", json=search).json()["excluded"] == {}

    named = {"ads": [*ruled_out, both, unrelated, plain], "ctr": [None] * 4 + [0.5, None, None]}
    named["quality"] = [1] * 6 + [2]
    answer = server.clear(search | {"candidates": named, "bids": [cpm("house", 0.01)]})
    assert answer["excluded"] == {"not_targeted": ruled_out}
    bids = server.get(f"/v1/auctions/{answer['id']}").json()["resolved"]["bids"]
    assert [(bid.get("ad"), bid.get("ctr"), bid.get("quality")) for bid in bids] == [
        (None, None, None),
        (both, 0.5, None),
        (unrelated, 0.02, None),
        (plain, 0.02, 2),
        (found, 0.02, None),
    ]
    assert server.get(f"/v1/auctions/{answer['id']}/replay").json()["verdict"] == "confirmed"


def test_a_value_by_slot_is_bid_on_the_placements_slots(api):
    placement = new_placement(api)
    ad = listed_ad(api, placement, value={"2": 1}, believed_ctr={"1": 0.3}, categories=[7])
    answer = api.clear({"placement": placement, "categories": ["7"]})
    assert [slot["winner"] and slot["winner"]["ad"] for slot in answer["slots"]] == [None, ad]


@pytest.mark.parametrize(
    "query",
    ['""', '" \\t"', '"boots\\u0000"', '"boots \\ud83d"', "123", '"<b>\'%_\\\\:boots"', "null"],
)
def test_any_text_is_answered_and_stored(server, query):
    placement = new_placement(server)
    ad = listed_ad(server, placement, keywords=["boots"])
    response = server.post("/v1/auctions", content=f'{{"placement":"{placement}","query":{query}}}')
    assert response.status_code == 201, response.text
    assert winners(response.json()) == [ad] * ("boots" in query)
    path = f"/v1/auctions/{response.json()['id']}"
    assert server.get(f"{path}/replay").json()["verdict"] == "confirmed"
    assert "<b>'" not in server.get(path.replace("v1", "console")).text


def test_only_the_first_500_characters_count(api):
    placement = new_placement(api)
    ad = listed_ad(api, placement, keywords=["boots"])
    assert taking_part(api, placement=placement, query="é " * 247 + "boots " * 50_000) == {ad}
    answer = api.clear({"placement": placement, "query": "é " * 250 + "boots"})
    assert winners(answer) == []
    assert api.get(f"/v1/auctions/{answer['id']}").json()["request"]["query"] == "é " * 250


def test_a_user_is_stored_only_as_a_hash_and_a_retry_must_have_the_same(server):
    placement, user = new_placement(server), unique("shopper")
    ad = listed_ad(server, placement, keywords=["boots"])
    request = {"id": unique(), "placement": placement, "query": "boots", "user": user}
    answer = server.clear(request)
    other = server.clear({"slots": [{"id": 1}], "user": user})
    stored = [server.get(f"/v1/auctions/{each['id']}").json() for each in (answer, other)]
    assert user not in json.dumps(stored) + server.log()
    assert stored[0]["request"]["user"] == stored[1]["request"]["user"]

    server.http.patch(f"/v1/ads/{ad}", json={"status": "paused"})
    again = server.post("/v1/auctions", json=dict(reversed(request.items())))
    assert (again.status_code, again.json()) == (200, answer)
    for field in ("user", "query"):
        conflict = server.post("/v1/auctions", json=request | {field: "other"})
        assert (conflict.status_code, field in conflict.text) == (409, True)


def test_a_batch_takes_searches(api):
    placement = new_placement(api)
    ad = listed_ad(api, placement, product=17)
    batch = [{"placement": placement, "products": [17]}, {"placement": "nowhere"}]
    good, bad = api.post("/v1/auctions/batch", json={"auctions": batch}).json()["results"]
    assert (winners(good["auction"]), bad["status"]) == ([ad], 422)


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"placement": "nowhere"}, "/placement", 'No placement has the id "nowhere"'),
        ({"slots": [{"id": 1}]}, "/slots", "has its own slots"),
        ({"currency": "EUR"}, "/currency", "sells in USD"),
        ({"placement": None, "slots": [{"id": 1}], "query": "a"}, "/query", "needs a placement"),
        ({"placement": None}, "/slots", "at least one slot, or a placement"),
        ({"products": [1] * 10_001}, "/products", "The limit is 10,000"),
        ({"categories": [1] * 51}, "/categories", "The limit is 50"),
        ({"count": 0}, "/count", "at least 1"),
        ({"user": "u" * 201}, "/user", "The limit is 200"),
        ({"count": 1, "bids": [cpm("a", [1, 2])]}, "/bids/0/value", "number of slots is 1"),
    ],
)
def test_a_bad_search_is_pointed_at(api, fields, pointer, words):
    request = {"placement": new_placement(api)} | fields
    for path in ("/v1/auctions", "/v1/simulations"):
        assert words in faults_of(api.post(path, json=request))[pointer]


def test_a_key_twice_is_refused_beside_a_placement(api):
    body = f'{{"placement":"{new_placement(api)}","query":"a","query":"b"}}'
    assert api.post("/v1/auctions", content=body).status_code == 400


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"keywords": ["ok", '-"?!"']}, "/keywords/1", r'"-\"?!\"" has no word'),
        ({"keywords": [""]}, "/keywords/0", "has no word"),
        ({"keywords": ["a " * 11]}, "/keywords/0", "has 11 words. The limit is 10"),
        ({"keywords": ["a\0b"]}, "/keywords/0", "control character"),
        ({"keywords": ["a"] * 1001}, "/keywords", "The limit is 1,000"),
        ({"keywords": "red boots"}, "/keywords", "Expected a list"),
        ({"categories": list(range(51))}, "/categories", "The limit is 50"),
        ({"placements": ["no id"]}, "/placements/0", "is not an id"),
        ({"product": "a\nb"}, "/product", "control character"),
    ],
)
def test_bad_targeting_is_pointed_at(api, fields, pointer, words):
    ad = {"campaign": new_campaign(api)["id"], "pricing": "cpc", "value": 1} | fields
    assert words in faults_of(api.http.put(f"/v1/ads/{new_id()}", json=ad))[pointer]


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"slots": []}, "/slots", "at least one slot"),
        ({"slots": [{"id": 1}, {"id": "1"}]}, "/slots/1/id", "repeated"),
        ({"slots": [{"id": n} for n in range(101)]}, "/slots", "The limit is 100"),
        ({"pricing": ["cpc", "cpm"]}, "/slots/0/floor_cpm", "does not hold a cpm ad"),
        ({"pricing": []}, "/pricing", "cannot be empty"),
        ({"default_ctr": 0}, "/default_ctr", "at least"),
        ({"currency": "EUR"}, "/currency", "fixed"),
    ],
)
def test_a_bad_placement_is_pointed_at(api, fields, pointer, words):
    response = api.http.patch(f"/v1/placements/{new_placement(api)}", json=fields)
    assert words in faults_of(response)[pointer]


def test_a_placement_is_versioned_as_a_campaign_is(server):
    path = f"placements/{new_id()}"
    first = put(server, path, slots=[{"id": 1, "floor_cpm": 2}], pricing=["cpm"], currency="eur")
    assert put(server, path, **first) == first  # an answer can be sent back, and changes nothing
    stale = server.http.patch(f"/v1/{path}", json={"default_ctr": 0.1}, headers={"If-Match": '"2"'})
    assert stale.status_code == 412
    listed = server.get("/v1/placements", params={"cursor": first["id"][:-1], "limit": 1}).json()
    assert listed["items"] == [first]

    campaign = new_campaign(server, currency="EUR")
    new_ad(server, campaign, pricing="cpm", value=3, categories=["a"], placements=[first["id"]])
    answer = server.clear({"placement": first["id"], "categories": ["a"]})
    assert (answer["currency"], sales(answer)) == ("EUR", [(campaign["advertiser"], 2_000_000)])


def test_lists_are_cells_of_a_spreadsheet_and_come_back_unchanged(api):
    campaign, name = new_id(), new_id()
    sheet = "ad,campaign,advertiser,pricing,value,product,keywords,categories\n"
    sheet += f'{name},{campaign},acme,cpc,1,=17,"-kids | ""tan clogs""\n[clogs]|",a\\|b|c\\\n'
    api.post("/v1/ads/import", content=sheet).raise_for_status()
    ad = api.get(f"/v1/ads/{name}").json()
    assert (ad["product"], ad["categories"]) == ("=17", ["a|b", "c\\"])
    assert ad["keywords"] == ["-kids", '"tan clogs"', "[clogs]"]
    export = api.get("/v1/ads", params={"campaign": campaign, "format": "csv"}).text
    assert export.splitlines()[0].endswith(",pacing,product,keywords,categories,placements")
    assert '"\'=17","\'-kids|' in export
    assert api.post("/v1/ads/import", content=export).json()["ads"]["unchanged"] == 1


def test_a_retry_gets_its_first_answer_though_the_placement_has_other_slots_now(api):
    placement = new_placement(api)
    request = {"id": unique(), "placement": placement, "bids": [cpm("a", [1, 2])], "user": "u"}
    answer = api.clear(request)
    api.http.patch(f"/v1/placements/{placement}", json={"slots": [{"id": 1}]})
    again = api.post("/v1/auctions", json=request)
    assert (again.status_code, again.json()) == (200, answer)
    assert api.post("/v1/auctions", json=request | {"id": unique()}).status_code == 422
