"""`clearslot floors`, and what a key may see of a landscape."""

import json
from functools import partial

import pytest

from harness.servers import Server, clearslot, wait_until
from tests.support.forecasts import against, cleared, holding, lone, put


def test_the_command_filters_and_keeps_currencies_apart(database):
    kinds = [
        *[lone(1.0, labels={"query": "a=b"})] * 4,
        *[lone(2.0)] * 4,
        *[lone(300.0, currency="JPY")] * 2,
    ]
    with holding(database, [cleared(auction, number) for number, auction in enumerate(kinds)]):
        floors = partial(clearslot, "floors", database_url=database)
    labelled = json.loads(floors("--label", "query=a=b", "--json").stdout)
    assert labelled["best"] == {"floor": 1.0, "revenue": 50, "fill": 1, "gain": 0}
    assert (labelled["chosen_on"], labelled["other_currencies"]) == (2, [])

    text = floors("--from", "2026-01-01T04:00").stdout
    assert "The best floor is 2.00 USD per click." in text
    assert "a sample of 4 auctions" in text
    assert "paces are held fixed" in text
    assert "Auctions in JPY are not counted" in text

    yen = json.loads(floors("--currency", "jpy", "--per", "thousand", "--json").stdout)
    assert (yen["pricing"], yen["best"]["floor"], yen["best"]["revenue"]) == ("cpm", 15000, 15000)


def test_the_command_says_what_is_wrong(sqlite):
    with holding(sqlite, [cleared(lone(1.0))]):
        floors = partial(clearslot, "floors", database_url=sqlite)
    assert "Found 0 auctions" in floors("--to", "2020-01-01").stdout
    refused = floors("--label", "tent")
    assert (refused.returncode, "KEY=TEXT" in refused.stderr) == (2, True)


def test_a_manage_key_gets_no_name_and_no_single_price(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        put(server, "campaigns", "c", advertiser="acme")
        put(server, "ads", "sku", campaign="c", pricing="cpc", value=1)
        answers = [server.clear(against("sku", 0.5 + number / 1013)) for number in range(20)]
        keys = {role: server.new_key(role) for role in ("manage", "audit", "serve")}

        def ask(role, **query):
            headers = {"Authorization": f"Bearer {keys[role]}"}
            return server.get("/v1/ads/sku/landscape", params=query, headers=headers)

        last = {"from": answers[-1]["created_at"]}
        wait_until(lambda: ask("serve").status_code == 403)
        assert ask("audit", **last).json()["points"][-1]["spend"] == pytest.approx(0.025937808)
        refused = ask("manage", **last).json()
        assert (refused["points"], "audit role" in refused["note"]) == ([], True)
        assert ask("manage").json()["points"][-1]["spend"] == 0.51
        assert "hidden" not in ask("manage").text
