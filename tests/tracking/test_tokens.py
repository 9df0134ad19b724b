"""Tokens, and the route that browsers report to."""

import re
import string

import pytest
from more_itertools import chunked

from tests.support.auctions import example, unique
from tests.support.catalog import faults_of
from tests.support.tracking import BROWSER, ROBOT, Shop

ALPHABET = string.ascii_letters + string.digits + "-_"


def tokens_of(answer):
    return [slot["winner"].get("token") for slot in answer["slots"]]


def test_only_an_auction_that_asks_gets_tokens_and_a_retry_gets_the_same(server):
    assert set(tokens_of(server.clear(example()))) == {None}
    asked = example(id=unique(), tokens=True)
    tokens = tokens_of(server.clear(asked))
    assert len(set(tokens)) == len(tokens) > 1
    assert all(re.fullmatch(r"[\w-]+", token, re.ASCII) for token in tokens)
    assert tokens_of(server.post("/v1/auctions", json=asked).json()) == tokens
    (again,) = server.post("/v1/auctions/batch", json={"auctions": [asked]}).json()["results"]
    assert tokens_of(again["auction"]) == tokens
    assert server.post("/v1/auctions", json=example(id=asked["id"])).status_code == 409
    # A key that may only read must not get the right to bill.
    assert set(tokens_of(server.get(f"/v1/auctions/{asked['id']}").json())) == {None}


def test_a_token_with_any_one_character_changed_bills_nothing(api):
    shop = Shop(api)
    token = shop.token(id=unique() + "x" * 2)
    changed = [
        token[:place] + other + token[place + 1 :]
        for place, own in enumerate(token)
        for other in [*ALPHABET.replace(own, ""), *"+/=. \né", ""]
    ]
    changed += [token + more for more in ("A", "=", " ", "\n")]
    for some in chunked(changed, 1000):
        events = [{"token": each, "type": "click"} for each in some]
        results = api.post("/v1/events", json={"events": events}).json()["results"]
        assert {result["status"] for result in results} == {"unknown"}
    dropped = api.metric('dropped_events_total{cause="bad_token"}')
    assert shop.track(*changed[-50:]).status_code == 204
    assert api.metric('dropped_events_total{cause="bad_token"}') == dropped + 50
    assert shop.rows("clicks") == []

    events = [{"token": each, "type": "click"} for each in (changed[0], token, changed[1], token)]
    results = api.post("/v1/events", json={"events": events}).json()["results"]
    assert [r["status"] for r in results] == ["unknown", "charged", "unknown", "duplicate"]


@pytest.mark.parametrize(
    "agent",
    [
        "Mozilla/5.0 (Linux; Android 15; CPH2557 Build/AP3A.240617.008; wv) Chrome/142.0 Mobile",
        "Mozilla/5.0 (Linux; Android 16; Pixel 10; wv) Chrome/146.0 Mobile MetaIAB Facebook",
        "Mozilla/5.0 (Linux; Android 14; wv) Chrome/120.0 SogouMSE,SogouMobileBrowser/5.28",
    ],
)
def test_a_browser_inside_an_app_is_no_robot_unless_it_says_so(api, agent):
    shop = Shop(api)
    shop.track(shop.token(), headers={"User-Agent": f"{agent} (compatible; Googlebot/2.1)"})
    shop.track(shop.token(), headers={"User-Agent": agent})
    assert shop.rows("clicks") == [(1,)]


def test_a_browser_is_billed_once_and_told_nothing_and_a_robot_is_not_billed(server):
    shop = Shop(server)
    token, dropped = shop.token(), server.metric('dropped_events_total{cause="robot"}')
    assert shop.track(token, headers=ROBOT).status_code == 204
    assert shop.rows("clicks") == []
    assert server.metric('dropped_events_total{cause="robot"}') == dropped + 1
    foreign = BROWSER | {"Origin": "https://shop.test", "Sec-Fetch-Site": "cross-site"}
    for kind in ("click", "impression", "click"):
        response = shop.track(token, "bad", kind=kind, headers=foreign)
        assert (response.status_code, response.content) == (204, b"")
        assert response.headers["access-control-allow-origin"] == "*"
    assert shop.rows("impressions", "clicks", "spend") == [(1, 1, "0.25")]
    assert server.get(f"/v1/campaigns/{shop.campaign['id']}").json()["spent_total"] == "0.25"
    asked = server.http.options("/v1/track", headers=foreign)
    assert asked.headers["access-control-allow-origin"] == "https://shop.test"


@pytest.mark.parametrize(
    ("more", "count", "headers", "status"),
    [
        ({"type": "void"}, 1, {}, 422),
        ({"user": "u"}, 1, {}, 422),
        ({"occurred_at": "2026-01-01"}, 1, {}, 422),
        ({}, 51, {}, 422),
        ({"token": "x" * 2**16}, 1, {}, 413),
        ({}, 1, {"Host": "rebound.test"}, 403),
        ({}, 1, {"X-Forwarded-For": "192.0.2.1"}, 403),
    ],
)
def test_what_a_browser_may_not_send_is_refused(api, more, count, headers, status):
    shop = Shop(api)
    events = [{"token": shop.token(), "type": "click"} | more] * count
    response = api.post("/v1/track", json={"events": events}, headers=BROWSER | headers)
    assert (response.status_code, shop.rows("clicks")) == (status, [])


@pytest.mark.parametrize(
    ("event", "pointers"),
    [
        ({"type": "click"}, {"auction", "slot"}),
        ({"token": "t", "slot": "top", "type": "click"}, {"slot"}),
        ({"auction": "a", "slot": "top"}, {"type"}),
        ({"token": "t", "type": "click", "user": "u" * 201}, {"user"}),
    ],
)
def test_an_event_names_one_win_in_one_way(api, event, pointers):
    faults = faults_of(api.post("/v1/events", json={"events": [event]}))
    assert faults.keys() == {f"/events/0/{name}" for name in pointers}


def test_the_clients_pass_on_events_and_report_purchases(api, connect):
    shop, client, user = Shop(api), connect(api.url), unique()
    events = [{"token": shop.token(user=user), "type": "click"}]
    client.track(events, user_agent=ROBOT["User-Agent"])
    assert shop.rows("clicks") == []
    client.track(events)
    order = {"id": user, "user": user, "items": [{"product": shop.product, "unit_price": 5}]}
    assert [r.status for r in client.report_purchases([order] * 2)] == ["recorded", "replaced"]
    (row,) = client.spend(advertiser=shop.advertiser, group_by=["product"])
    assert (row.product, row.orders, row.sales, row.roas) == (shop.product, 1, "5.00", 20)
    text = client.spend_csv(advertiser=shop.advertiser, columns=["sales", "roas", "currency"])
    assert text.split() == ["sales,roas,currency", '"5.00","20.0","USD"']
