"""Clearing, storing and fetching auctions over HTTP."""

import json
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from harness.synthetic import synthetic_auction
from tests.support.auctions import SCENARIOS, auction, cpc, cpm, example, sales, unique


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(server, name):
    scenario = SCENARIOS[name]
    answer = server.clear(scenario["request"])
    for slot, expected in zip(answer["slots"], scenario["expect"]["slots"], strict=True):
        assert slot["id"] == expected["id"]
        assert slot["price_cpm"] == expected.get("price_cpm", slot["price_cpm"])
        if "winner_one_of" in expected:
            assert slot["winner"]["advertiser"] in expected["winner_one_of"]
        elif expected["winner"] is None:
            assert slot["winner"] is None
        else:
            assert slot["winner"]["advertiser"] == expected["winner"]
            assert slot["winner"]["price_micros"] == expected["price_micros"]
            assert "ad" not in expected or slot["winner"]["ad"] == expected["ad"]
    comparison = server.get(f"/v1/auctions/{answer['id']}/comparison").json()
    for mechanism in ("gsp", "highest"):
        if prices := scenario["expect"].get(f"{mechanism}_price_cpm"):
            assert [slot["price_cpm"] for slot in comparison[mechanism]["slots"]] == prices


def test_the_answer_is_the_contracts_and_shows_no_losing_bid(server):
    request = example(id=unique(), seed=0)
    request["bids"][0]["ad"] = "<b>\u0000é\n"
    answer = server.clear(request)
    top = {"advertiser": "acme", "pricing": "cpc", "price": 1.12, "price_micros": 1120000}
    side = {"advertiser": "bolt", "pricing": "cpc", "price": 1.066667, "price_micros": 1066667}
    assert answer == {
        "id": request["id"],
        "created_at": answer["created_at"],
        "currency": "USD",
        "seed": 0,
        "digest": answer["digest"],
        "revenue_cpm": 88.0,
        "slots": [
            {"id": "top", "price_cpm": 56.0, "winner": top | {"ad": "<b>\u0000é\n"}},
            {"id": "side", "price_cpm": 32.0, "winner": side},
        ],
    }
    assert server.get(f"/v1/auctions/{answer['id']}").json() == answer | {"request": request}


def test_no_bids_is_an_ordinary_auction(server):
    answer = server.clear(auction(floors=(2.5,)))
    assert answer["slots"] == [{"id": "s1", "price_cpm": 2.5, "winner": None}]
    assert answer["revenue_cpm"] == 0


def test_a_drawn_seed_repeats_the_lottery_and_new_ids_are_in_time_order(server):
    tie = auction(*(cpm(n, 5) for n in range(50)))
    answers = [server.clear(tie) for _ in range(5)]
    assert [a["id"] for a in answers] == sorted({a["id"] for a in answers})
    assert len({a["seed"] for a in answers}) == 5
    for answer in answers:
        assert sales(server.clear(tie | {"seed": answer["seed"]})) == sales(answer)


def test_an_equal_retry_gets_the_same_bytes(server):
    request = example(id=unique())
    first = server.post("/v1/auctions", json=request)
    retry = dict(reversed(request.items())) | {"bids": request["bids"][::-1], "currency": "usd"}
    retry["bids"][0]["utility"].reverse()
    retry["slots"][0] |= {"position_factor": 1, "floor_cpm": "5.0"}
    second = server.post("/v1/auctions", json=retry)
    assert (first.status_code, second.status_code) == (201, 200)
    assert second.content == first.content


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"currency": "EUR"}, {"labels": {"a": "b"}}, {"bids": [cpm("x", 1)]}]
)
def test_another_request_under_the_same_id_conflicts_and_changes_nothing(server, change):
    request = example(id=unique())
    answer = server.clear(request)
    response = server.post("/v1/auctions", json=request | change)
    assert (response.status_code, response.json()["errors"][0]["pointer"]) == (409, "/id")
    assert f"differs in its {next(iter(change))}." in response.json()["detail"]
    assert server.get(f"/v1/auctions/{request['id']}").json()["digest"] == answer["digest"]


def test_concurrent_retries_store_one_auction(server):
    name = unique()
    request = auction(*(cpm(f"{name}-{n}", 5) for n in range(20)), id=name)
    with ThreadPoolExecutor(16) as pool:
        responses = list(pool.map(lambda _: server.post("/v1/auctions", json=request), range(32)))
    assert sorted(r.status_code for r in responses) == [200] * 31 + [201]
    assert len({r.content for r in responses}) == 1
    won = server.get(
        "/v1/auctions", params={"winner": responses[0].json()["slots"][0]["winner"]["advertiser"]}
    )
    assert [item["id"] for item in won.json()["items"]] == [name]


def test_listing_pages_newest_first_and_filters(server):
    winner, loser = unique("wín'%"), unique()
    answers = [server.clear(auction(cpm(winner, 2), cpm(loser, 1))) for _ in range(7)][::-1]

    def listed(**query):
        items, cursor = [], None
        while True:
            page = server.get("/v1/auctions", params=query | {"limit": 3, "cursor": cursor}).json()
            items += page["items"]
            if not (cursor := page["next_cursor"]):
                return items

    assert listed(winner=winner) == listed(**{"from": answers[-1]["created_at"]}) == answers
    assert listed(winner=loser) == []
    span = {"from": answers[5]["created_at"], "to": answers[1]["created_at"]}
    assert listed(**span) == listed(winner=winner, **span) == answers[2:6]
    assert server.get("/v1/auctions?from=9999-01-01T00:00:00+02:00").json()["items"] == []


@pytest.mark.parametrize(
    "query",
    [
        "limit=0",
        "limit=x",
        "winner=a&winner=b",
        "from=yesterday",
        "cursor=x",
        "winner=%00",
        "from=2027-01-01&to=2026-01-01",
    ],
)
def test_a_bad_query_parameter_is_named(server, query):
    response = server.get(f"/v1/auctions?{query}")
    assert response.status_code == 422
    assert response.json()["errors"][0]["pointer"] == "/" + query.partition("=")[0]


def test_every_route_refuses_a_query_parameter_that_it_does_not_know(api):
    made = api.clear(example())["id"]
    refused = {}
    for path, operations in api.get("/openapi.json").json()["paths"].items():
        for method in operations if path.startswith("/v1") else ():
            response = api.http.request(
                method, path.format(id=made, number=1), params={"advertizer": "a"}
            )
            (fault,) = response.json()["errors"]
            assert (response.status_code, fault["pointer"]) == (422, "/advertizer")
            refused[method, path] = fault["detail"]
    assert 'Did you mean "advertiser"?' in refused["get", "/v1/reports/spend"]
    assert "Use from, to, winner, limit, cursor." in refused["get", "/v1/auctions"]
    assert "takes none" in refused["post", "/v1/auctions"]


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/v1/auctions/none", 404),
        ("GET", "/v1/auctions/%00", 404),
        ("GET", "/v2", 404),
        ("DELETE", "/v1/events", 405),
    ],
)
def test_other_refusals_are_problems_too(server, method, path, status):
    response = server.http.request(method, path)
    assert (response.status_code, response.json()["status"]) == (status, status)
    assert response.headers["content-type"] == "application/problem+json"


@pytest.mark.parametrize("bad", [cpc("a", 1, 5), cpc("a", float("nan"))])
def test_one_bad_item_spoils_no_other_in_a_batch(server, bad):
    good = example(id=unique())
    items = [good, auction(bad), good, good | {"seed": 1}, 7, example()]
    response = server.post("/v1/auctions/batch", content=json.dumps({"auctions": items}))
    results = response.json()["results"]
    assert [result["status"] for result in results] == [201, 422, 200, 409, 422, 201]
    assert results[1]["problem"]["errors"][0]["pointer"].startswith("/bids/0/")
    assert results[0]["auction"] == results[2]["auction"]
    for result in (results[0], results[5]):
        replay = server.get(f"/v1/auctions/{result['auction']['id']}/replay").json()
        assert (replay["verdict"], replay["digest"]) == ("confirmed", result["auction"]["digest"])


def test_the_fullest_batch_is_stored_and_a_larger_one_refused(server):
    item = auction(*(cpm(f"a{n}", n + 1) for n in range(100)), floors=[0] * 100)
    results = server.post("/v1/auctions/batch", json={"auctions": [item] * 100}).json()["results"]
    assert [result["status"] for result in results] == [201] * 100
    for body in ({"auctions": [example()] * 101}, {"auction": []}, {"auctions": 1}, []):
        assert server.post("/v1/auctions/batch", json=body).status_code == 422
    assert server.post("/v1/auctions/batch", json={"auctions": []}).json() == {"results": []}


def test_ten_thousand_bids_for_forty_slots_clear_and_replay_exactly(server):
    answer = server.clear(synthetic_auction(Random(0), 10_000, 40))
    assert all(sales(answer))
    replay = server.get(f"/v1/auctions/{answer['id']}/replay?exact=true").json()
    assert (replay["verdict"], replay["identical"]) == ("confirmed", True)


def test_a_search_by_winner_finds_every_auction_that_was_answered_before_it(server):
    winner, answered = unique(), []
    for _ in range(5):
        batch = {"auctions": [auction(cpm(winner, 2))] * 3}
        results = server.post("/v1/auctions/batch", json=batch).json()["results"]
        answered += [result["auction"]["id"] for result in results]
        answered.append(server.clear(auction(cpm(winner, 2)))["id"])
        found = server.get("/v1/auctions", params={"winner": winner}).json()["items"]
        assert sorted(item["id"] for item in found) == sorted(answered)
