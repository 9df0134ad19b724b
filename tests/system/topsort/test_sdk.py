"""Topsort's own SDK against the adapter, and what a key that stands in a web page can do."""

import json
import shutil
from pathlib import Path

import pytest

from app.core import clock
from harness.servers import Server
from tests.support.catalog import new_ad, put
from tests.support.installs import node_modules, run
from tests.support.tracking import BROWSER, ROBOT, Shop

SDK = Path(__file__).with_name("sdk")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("topsort")
    with Server(folder, f"sqlite:///{folder}/ads.db") as server:
        server.key, server.page_key = (
            server.new_key("serve", "manage", "audit"),
            server.new_key("track"),
        )
        server.http.headers["Authorization"] = f"Bearer {server.key}"
        yield server


def test_their_sdk_runs_an_auction_and_reports_a_click_and_a_purchase(server, tmp_path):
    (tmp_path / "node_modules").symlink_to(node_modules(SDK))
    shutil.copytree(SDK, tmp_path, dirs_exist_ok=True)
    shop = Shop(server)
    put(server, "placements/default", slots=[{"id": "1", "floor_cpc": 0.5}])
    new_ad(server, shop.campaign, product="boot-3", keywords=["boots"], placements=["default"])
    arguments = f"{server.url}/topsort", server.key, server.page_key
    printed = json.loads(run("node", "shop.js", *arguments, cwd=tmp_path))
    assert printed["results"][0]["winners"][0].pop("resolvedBidId")
    winner = {"rank": 1, "type": "product", "id": "boot-3", "campaignId": shop.campaign["id"]}
    assert printed == {
        "results": [{"resultType": "listings", "error": False, "winners": [winner]}],
        "reported": [{"ok": True, "retry": False}] * 2,
        "refused": [401, "invalid_api_key"],
    }
    assert shop.rows("clicks", "spend", "sales", "roas") == [(1, "0.50", "3.00", 6)]


def test_a_pages_clock_neither_hides_a_repeat_nor_loses_a_click(server):
    shop, now = Shop(server), clock.now()
    clicks = [
        {"id": "1", "opaqueUserId": "", "resolvedBidId": shop.token(user="cy")}
        | {"occurredAt": clock.to_text(now + hours * clock.HOUR)}
        for hours in (-1, 1, 2, 23)
    ]
    headers = BROWSER | {"Authorization": f"Bearer {server.page_key}"}
    server.post("/topsort/v2/events", json={"clicks": clicks}, headers=headers)
    assert shop.rows("clicks", "repeat_clicks", "spend") == [(4, 3, "0.25")]


def test_a_key_in_a_page_is_trusted_less(server):
    shop = Shop(server)
    from_page = {"Authorization": f"Bearer {server.page_key}", "Origin": "https://shop.test"}

    def send(headers, user, days, price):
        moment = clock.to_text(clock.now() + days * clock.DAY)
        event = {"id": "order", "occurredAt": moment, "opaqueUserId": user}
        body = {
            "clicks": [event | {"resolvedBidId": shop.token(user="ann")}],
            "purchases": [event | {"items": [{"productId": shop.product, "unitPrice": price}]}],
        }
        response = server.post("/topsort/v2/events", json=body, headers=headers)
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (204, "*")
        return shop.rows("clicks", "repeat_clicks", "sales")

    assert send(from_page | ROBOT, "ann", 0, 1) == []
    assert send(from_page | BROWSER, "ann", -2, 2) == [(1, 0, "2.00")]  # which is taken as now
    assert send(from_page | BROWSER, "bob", 0, 3) == [(2, 1, "2.00")]
    assert send(ROBOT, "bob", 0, 4) == [(3, 1, "0.00")]  # a server's word holds
    asked = server.http.options("/topsort/v2/events", headers={"Origin": "https://shop.test"})
    assert asked.headers["access-control-allow-headers"] == "authorization, content-type, x-ua"
