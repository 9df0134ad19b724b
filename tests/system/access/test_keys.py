"""Keys, roles, and the open service before there is a key."""

import json

import httpx
import pytest
from sqlalchemy import make_url

from app.core import clock
from harness.in_process import opened
from harness.servers import Server, clearslot, free_port, wait_until
from tests.support.auctions import auction, cpm, example
from tests.support.histories import happen

ANYONE, SERVE, MANAGE, AUDIT = None, {"serve"}, {"manage"}, {"audit"}
FINANCE, TRACK = {"finance"}, {"track"}
CAMPAIGN, AD = {"advertiser": "acme"}, {"campaign": "stored", "pricing": "cpc", "value": 1}
UNTIL = clock.to_text(clock.now() - clock.HOUR)
QUERIES = {"consistency": {"from": 1, "to": 1}, "diagnosis": {"placement": "stored"}}
LISTINGS = {"type": "listings", "slots": 1, "placementId": "stored"}
ROUTES = {
    ("POST", "/v1/auctions"): (SERVE, example()),
    ("POST", "/v1/auctions/batch"): (SERVE, {"auctions": []}),
    ("POST", "/v1/events"): (SERVE, {"events": []}),
    ("POST", "/v1/purchases"): (SERVE, {"purchases": []}),
    ("POST", "/v1/track"): (ANYONE, {"events": []}),
    ("GET", "/track.js"): (ANYONE, None),
    ("POST", "/v1/simulations"): (SERVE | AUDIT, example()),
    ("GET", "/v1/auctions"): (AUDIT, None),
    ("GET", "/v1/auctions/{id}"): (AUDIT, None),
    ("GET", "/v1/auctions/{id}/replay"): (AUDIT, None),
    ("GET", "/v1/auctions/{id}/explanation"): (AUDIT, None),
    ("GET", "/v1/auctions/{id}/comparison"): (AUDIT, None),
    ("GET", "/v1/reports/spend"): (AUDIT, None),
    ("GET", "/v1/ledger"): (AUDIT, None),
    ("PUT", "/v1/credits/{id}"): (FINANCE, {"advertiser": "acme", "amount": 1, "reason": "Sorry"}),
    ("PUT", "/v1/periods/{id}"): (FINANCE, {"until": UNTIL}),
    **{
        ("GET", f"/v1/{path}"): (FINANCE | AUDIT, None)
        for path in (
            *("periods", "periods/{id}", "credits", "ledger?statement=1"),
            *("statements", "statements/{number}", "statements/{number}/proof"),
        )
    },
    ("PUT", "/v1/campaigns/{id}"): (MANAGE, CAMPAIGN),
    ("PATCH", "/v1/campaigns/{id}"): (MANAGE, CAMPAIGN),
    ("PUT", "/v1/ads/{id}"): (MANAGE, AD),
    ("PATCH", "/v1/ads/{id}"): (MANAGE, AD),
    ("PUT", "/v1/placements/{id}"): (MANAGE, {"slots": [{"id": "top"}]}),
    ("PATCH", "/v1/placements/{id}"): (MANAGE, {"slots": [{"id": "top"}]}),
    ("POST", "/v1/ads/import"): (MANAGE, b"ad,value\nstored,2"),
    **{
        ("GET", f"/v1/{kind}{rest}"): (MANAGE | AUDIT, None)
        for kind in ("campaigns", "ads", "placements")
        for rest in ("", "/{id}", "/{id}/versions")
    },
    ("GET", "/v1/ads/{id}/diagnosis"): (MANAGE | AUDIT, None),
    ("GET", "/v1/ads/{id}/landscape"): (MANAGE | AUDIT, None),
    ("GET", "/v1/auctions/{id}/proof"): (SERVE | AUDIT, None),
    ("GET", "/v1/log/checkpoint"): (SERVE | MANAGE | AUDIT | FINANCE, None),
    ("GET", "/v1/log/consistency"): (SERVE | MANAGE | AUDIT | FINANCE, None),
    ("POST", "/topsort/v2/events"): (SERVE | TRACK, {}),
    ("POST", "/topsort/v2/auctions"): (SERVE, {"auctions": [LISTINGS]}),
    ("GET", "/console/auctions"): (AUDIT, None),
    ("GET", "/console/auctions/{id}"): (AUDIT, None),
    ("GET", "/console/auctions/{id}/try"): (AUDIT, None),
    ("POST", "/console/auctions/{id}/try"): (AUDIT, None),
    **{("GET", path): (ANYONE, None) for path in ("/healthz", "/readyz", "/metrics", "/docs")},
}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_every_route_with_no_key_a_wrong_key_and_each_role(own_server):
    server = own_server
    with opened(server.database_url) as database:  # so that there is something to close
        happen(database, clock.now() - clock.DAY, ["billed"], [("billed", "click")])
    server.clear(example(id="stored"))
    wait_until(lambda: server.get("/v1/auctions/stored/proof").is_success)
    paths = server.get("/openapi.json").json()["paths"]
    assert {(method.upper(), path) for path in paths for method in paths[path]} <= ROUTES.keys()
    keys = {
        server.new_key(*roles): roles
        for roles in (SERVE, MANAGE, AUDIT, FINANCE, TRACK, SERVE | AUDIT)
    }
    wrong = next(iter(keys))[:-1] + "x"
    for (method, path), (needed, body) in ROUTES.items():
        for key in (None, wrong, *keys):
            response = server.http.request(
                method,
                path.format(id="stored", number=1),
                params=QUERIES.get(path.rpartition("/")[2]),
                content=body if body is None or isinstance(body, bytes) else json.dumps(body),
                headers=key and bearer(key),
            )
            if needed is ANYONE or needed & keys.get(key, set()):
                assert response.is_success, (path, key)
            else:
                lacks_role = key in keys and not path.startswith("/topsort")
                assert response.status_code == (403 if lacks_role else 401), (path, key)
                assert "acme" not in response.text


def test_revoking_holds_at_once_and_revoking_all_does_not_reopen(own_server):
    server = own_server
    key = server.new_key("audit")
    assert server.get("/v1/auctions").status_code == 401
    assert server.get("/v1/auctions", headers=bearer(key)).status_code == 200
    signed_in = server.post("/console/sign-in", data={"key": key, "back": "//elsewhere.test"})
    assert signed_in.headers["location"] == "/console"
    assert key not in signed_in.headers["set-cookie"]
    assert server.get("/console/auctions").status_code == 200
    assert server.get("/v1/auctions").status_code == 401  # a cookie is for the console alone
    cookie = server.http.cookies["clearslot_session"].replace(".1", ".2", 1)
    forged = httpx.get(f"{server.url}/console/auctions", cookies={"clearslot_session": cookie})
    assert forged.status_code == 401

    listing = server.command("keys", "list").stdout
    assert key not in listing + str(server.sql("SELECT * FROM api_keys"))
    assert server.command("keys", "revoke", "none").returncode == 2
    assert server.command("keys", "revoke", listing.splitlines()[-1].split()[0]).returncode == 0
    for path, headers in (
        ("/v1/auctions", bearer(key)),
        ("/v1/auctions", {}),
        ("/console/auctions", {}),
    ):
        assert server.get(path, headers=headers).status_code == 401


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://localhost:1"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "rebound.test:8000"}, 403),
        ({"Host": "127.0.0.1.rebound.test"}, 403),
        ({"X-Forwarded-For": "192.0.2.1"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 201),
        ({"Host": "[::1]:8000", "Sec-Fetch-Site": "same-origin"}, 201),
    ],
)
def test_the_open_service_is_only_for_this_machines_own_pages(api, headers, status):
    assert api.post("/v1/auctions", json=example(), headers=headers).status_code == status


def test_it_will_not_listen_beyond_loopback_without_a_key(sqlite):
    done = clearslot("serve", "--host", "0.0.0.0", "--port", free_port(), database_url=sqlite)
    assert done.returncode == 2
    assert "keys create" in done.stderr


def test_the_explicit_setting_opens_it_to_other_hosts_but_not_to_other_sites(tmp_path, sqlite):
    with Server(tmp_path, sqlite, allow_open=True) as server:
        assert server.get("/v1/auctions", headers={"Host": "clearslot:8000"}).status_code == 200
        assert (
            server.get("/v1/auctions", headers={"Origin": "http://other.test"}).status_code == 403
        )


def test_logs_are_json_with_request_ids_and_no_key_password_or_bid(tmp_path, database):
    url = make_url(database)
    password = url.password or "hunter2secret"
    if url.host:
        database = url.set(password=password).render_as_string(hide_password=False)
    with Server(tmp_path, database) as server:
        key = server.new_key("serve", "audit")
        server.http.headers.update(bearer(key))
        body = auction(cpm("secret-bidder", 73.19731), id="logged")
        response = server.post("/v1/auctions", json=body, headers={"X-Request-ID": "trace-1"})
        assert response.headers["x-request-id"] == "trace-1"
        server.post("/v1/auctions", content=json.dumps(body).replace("value", "valu"))
        server.get(f"/v1/auctions/{key}?winner=secret-bidder", headers={"X-Request-ID": key})
        server.sql("DROP TABLE queued_wins")
        assert server.post("/v1/auctions", json=body | {"id": "fails"}).status_code == 503
    assert not any(
        secret in server.log() for secret in (key, password, "secret-bidder", "73.19731")
    )
    (line,) = (line for line in server.log_lines() if line.get("request_id") == "trace-1")
    assert (line["route"], line["status"], line["auction_id"]) == (
        "POST /v1/auctions",
        201,
        "logged",
    )


def test_an_unreachable_database_is_named_without_its_password():
    done = clearslot("migrate", database_url=f"postgres://me:hunter2@127.0.0.1:{free_port()}/ads")
    assert done.returncode == 2
    assert "Cannot use the database postgresql://127.0.0.1" in done.stderr
    assert "hunter2" not in done.stderr
