"""Campaigns and ads over HTTP: writes, versions, lists and roles."""

import pytest
from sqlalchemy.exc import DBAPIError

from app.budgets.balances import TOTAL, Balance
from app.budgets.store import save_balances
from app.core.settings import Settings
from app.storage.database import Database
from tests.support.catalog import faults_of, new_ad, new_campaign, new_id, put


def test_each_change_is_a_version_and_a_repeat_is_none(server):
    path = f"/v1/campaigns/{new_id()}"
    body = {"advertiser": "acme", "daily_budget": 50, "time_zone": "europe/paris"}
    first = server.http.put(path, json=body | {"starts_at": "2931-07-01"})
    assert (first.status_code, first.headers["etag"]) == (201, '"1"')
    expected = {
        "advertiser": "acme",
        "currency": "USD",
        "status": "active",
        "starts_at": "2931-06-30T22:00:00.000000Z",
        "ends_at": None,
        "daily_budget": "50.00",
        "total_budget": None,
        "time_zone": "Europe/Paris",
        "pacing": "even",
    }
    assert first.json().items() >= expected.items()
    fetched = server.get(path).json()
    progress = {"spent_today": "0.00", "spent_total": "0.00", "state": "not_running"}
    progress["held_back"] = "It has not started yet."
    assert fetched == first.json() | progress | {"pace": fetched["pace"]}
    again = server.http.put(path, json=fetched)
    assert (again.status_code, again.json()) == (200, first.json())
    second = server.http.patch(path, json={"status": "paused", "starts_at": None}).json()
    assert (second["version"], second["daily_budget"], second["starts_at"]) == (2, "50.00", None)
    assert server.get(path).json()["state"] == "paused"
    third = server.http.put(path, json={"advertiser": "acme"}).json()
    assert (third["status"], third["daily_budget"], third["time_zone"]) == ("active", None, "UTC")
    page = server.get(f"{path}/versions?limit=2").json()
    rest = server.get(f"{path}/versions?cursor={page['next_cursor']}").json()
    assert (page["items"] + rest["items"], rest["next_cursor"]) == (
        [third, second, first.json()],
        None,
    )


def test_a_patch_merges_maps_and_replaces_curves(server):
    ad = new_ad(server, new_campaign(server), value={"top": 45, "side": 32, "foot": None})
    path = f"/v1/ads/{ad['id']}"
    assert ad["value"] == {"top": 45, "side": 32}
    assert put(server, f"ads/{ad['id']}", **ad | {"value": {"side": 32.0, "top": "45"}}) == ad
    patched = server.http.patch(path, json={"value": {"side": None, "foot": 3}}).json()
    assert patched["value"] == {"top": 45, "foot": 3}
    curve = {"utility": [[2, 0], [0, 2]]}
    assert "value and utility" in faults_of(server.http.patch(path, json=curve))["/utility"]
    patched = server.http.patch(path, json=curve | {"value": None}).json()
    assert (patched["value"], patched["utility"]) == (None, [[0, 2], [2, 0]])
    assert "max_price" in faults_of(server.http.patch(path, json={"max_prise": None}))["/max_prise"]
    assert server.get(path).json() == patched
    assert [item["version"] for item in server.get(f"{path}/versions").json()["items"]] == [3, 2, 1]


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ("8999999999.999999999", "8999999999.999999999"),
        ('"8999999999.999999999"', "8999999999.999999999"),
        ("1e-9", "0.000000001"),
        ("9e9", "9000000000.00"),
        ("0.10000000000000000", "0.10"),
        ("0", "0.00"),
    ],
)
def test_a_budget_keeps_every_digit(server, sent, kept):
    body = f'{{"advertiser": "a", "pacing": "ASAP", "total_budget": {sent}}}'
    path = f"/v1/campaigns/{new_id()}"
    assert server.http.put(path, content=body).json()["total_budget"] == kept
    assert server.http.patch(path, json={"pacing": "even"}).json()["total_budget"] == kept
    assert server.get(path).json()["total_budget"] == kept


@pytest.mark.parametrize(
    ("field", "sent", "words"),
    [
        ("daily_budget", "9000000000.000000001", "0 to 9,000,000,000"),
        ("daily_budget", "-1", "0 to 9,000,000,000"),
        ("daily_budget", "1e999", "0 to 9,000,000,000"),
        ("daily_budget", "1.00000000000000000001", "9 decimal places"),
        ("daily_budget", "NaN", "Expected an amount"),
        ("daily_budget", "true", "Expected an amount"),
        ("daily_budget", '"1,250"', "decimal point"),
        ("time_zone", '"Paris"', "Europe/Paris"),
        ("time_zone", '"localtime"', "IANA"),
        ("starts_at", '"03/01/2026"', "ISO 8601"),
        ("starts_at", '"0001-01-01"', "1970"),
        ("ends_at", '"2030-01-01", "starts_at": "2030-01-01"', "after starts_at"),
        ("currency", '"euro"', "ISO 4217"),
        ("id", '"other"', "path"),
    ],
)
def test_a_bad_campaign_is_refused_with_its_cure(api, field, sent, words):
    path = f"/v1/campaigns/{new_id()}"
    refused = api.http.put(path, content=f'{{"advertiser": "a", "{field}": {sent}}}')
    assert words in faults_of(refused)[f"/{field}"]
    assert api.get(path).status_code == 404


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({}, "/value", "has none"),
        ({"value": [1, 2]}, "/value", "an object"),
        ({"value": {"top": -1}}, "/value/top", "negative"),
        ({"value": {"a\n": 1}}, "/value", "control character"),
        ({"value": dict.fromkeys(map(str, range(101)), 1)}, "/value", "limit is 100"),
        ({"utility": [[0, 1], [1, 2]]}, "/utility", "must fall"),
        ({"slot_utilities": {"a/b": [[0, 2], [1, 1]]}}, "/slot_utilities/a~1b", "max_price"),
        ({"utility": [[n, 64 - n] for n in range(65)]}, "/utility", "limit is 64"),
        ({"value": 1, "believed_ctr": {"top": 1e-20}}, "/believed_ctr/top", "at least"),
        ({"value": 1, "group": "a\tb"}, "/group", "control character"),
        ({"value": 1, "campaign": "no\x00ne"}, "/campaign", "No campaign"),
        ({"value": 1, "advertiser": "other"}, "/advertiser", "its campaign's"),
    ],
)
def test_a_bad_ad_is_refused_with_its_cure(api, fields, pointer, words):
    body = {"campaign": new_campaign(api)["id"], "pricing": "cpm"} | fields
    assert words in faults_of(api.http.put(f"/v1/ads/{new_id()}", json=body))[pointer]


def test_what_is_fixed_stays(server):
    campaign = new_campaign(server, currency="eur")
    path = f"campaigns/{campaign['id']}"
    refused = server.http.patch(f"/v1/{path}", json={"advertiser": "b", "currency": "USD"})
    assert faults_of(refused).keys() == {"/advertiser", "/currency"}
    assert put(server, path, advertiser=campaign["advertiser"]) == campaign
    moved = {"campaign": new_campaign(server)["id"]}
    refused = server.http.patch(f"/v1/ads/{new_ad(server, campaign)['id']}", json=moved)
    assert "fixed" in faults_of(refused)["/campaign"]
    for statement in ("UPDATE versions SET key_id = 'x'", "DELETE FROM versions"):
        with pytest.raises(DBAPIError, match="append-only"):
            server.sql(statement)


def test_odd_ids_and_bodies_get_plain_answers(server):
    for path in ("/v1/ads/a%00b", "/v1/campaigns/a%00b"):
        assert server.get(path).status_code == 404
        assert server.get(f"{path}/versions").status_code == 404
        assert server.http.patch(path, json={}).status_code == 404
        assert "/id" in faults_of(server.http.put(path, json={}))
    for query in (
        "cursor=%00",
        "campaign=%00",
        "advertiser=%00",
        "status=gone",
        "format=csv&limit=5",
    ):
        assert server.get(f"/v1/ads?{query}").status_code == 422
    bodies = {b"[]": 422, b"": 400, b'{"a":1,"a":2}': 400, b" " * (2**20 + 1): 413}
    for body, status in bodies.items():
        assert server.http.put("/v1/campaigns/odd", content=body).status_code == status


def test_preconditions(server):
    path = f"/v1/campaigns/{new_id()}"

    def attempt(header, tag):
        body = {"advertiser": "a", "daily_budget": 1}
        return server.http.put(path, json=body, headers={header: tag}).status_code

    assert [attempt("If-Match", tag) for tag in ("*", '"0"', '"1"')] == [412] * 3
    assert [attempt("If-None-Match", "*") for _ in range(2)] == [201, 412]
    assert [attempt("If-Match", tag) for tag in ("*", '"1"', 'W/"1"', '"7", "1"')] == [200] * 4
    assert [attempt("If-Match", tag) for tag in ('"2"', "", "nonsense")] == [412] * 3


def test_lists_filter_and_page(server):
    first = new_campaign(server)
    second = new_campaign(server, advertiser=first["advertiser"], status="paused")
    ads = [new_ad(server, campaign) for campaign in (first, first, first, second, second)]
    ads[0] = server.http.patch(f"/v1/ads/{ads[0]['id']}", json={"status": "paused"}).json()

    def listed(kind, **query):
        items, cursor = [], ""
        while cursor is not None:
            page = server.get(f"/v1/{kind}", params=query | {"limit": 2, "cursor": cursor}).json()
            items, cursor = items + page["items"], page["next_cursor"]
        return items

    def by_id(items):
        return sorted(items, key=lambda item: item["id"])

    theirs = {"advertiser": first["advertiser"]}
    assert listed("ads", **theirs) == by_id(ads)
    assert listed("ads", campaign=first["id"], status="active") == by_id(ads[1:3])
    assert [c["id"] for c in listed("campaigns", **theirs)] == sorted([first["id"], second["id"]])
    (paused,) = listed("campaigns", status="paused", **theirs)
    assert (paused["id"], paused["state"]) == (second["id"], "paused")


def test_a_billed_campaign_shows_its_spend_and_keeps_its_time_zone(server):
    name = new_campaign(server, total_budget=2)["id"]
    path = f"/v1/campaigns/{name}"
    assert server.http.patch(path, json={"time_zone": "Asia/Tokyo"}).status_code == 200
    with Database(Settings(database_url=server.database_url)) as database:
        spent = Balance(name, TOTAL).charged(2 * 10**9, 2 * 10**9, 0)
        database.write(lambda connection: save_balances(connection, [spent]))
    campaign = server.get(path).json()
    assert (campaign["spent_total"], campaign["state"]) == ("2.00", "out_of_budget")
    refused = server.http.patch(path, json={"time_zone": None})
    assert "Asia/Tokyo" in faults_of(refused)["/time_zone"]
    sheet = f"ad,campaign,pricing,value,time_zone\n{name},{name},cpc,1,UTC"
    for query in ("", "?dry_run=true"):
        refused = server.post(f"/v1/ads/import{query}", content=sheet)
        assert "Asia/Tokyo" in faults_of(refused)["/rows/2/time_zone"]
    assert server.http.patch(path, json={"total_budget": 3}).status_code == 200
