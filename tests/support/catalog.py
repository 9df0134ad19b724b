"""Making campaigns and ads in tests, through the service."""

import secrets


def new_id(prefix="x"):
    return f"{prefix}-{secrets.token_hex(5)}"


def put(server, path, **fields):
    response = server.http.put(f"/v1/{path}", json=fields)
    assert response.status_code in (200, 201), response.text
    return response.json()


def new_campaign(server, **fields):
    return put(server, f"campaigns/{new_id('c')}", **{"advertiser": new_id("acme")} | fields)


def new_ad(server, campaign, **fields):
    offer = {} if fields.keys() & {"utility", "slot_utilities"} else {"value": 1.5}
    fields = {"campaign": campaign["id"], "pricing": "cpc"} | offer | fields
    return put(server, f"ads/{new_id('ad')}", **fields)


def faults_of(response):
    assert response.status_code == 422, response.text
    return {fault["pointer"]: fault["detail"] for fault in response.json()["errors"]}


TOP = [{"id": "top"}]


def among(*ads, slots=TOP, ctr=0.05, **more):
    ids = [ad if isinstance(ad, str) else ad["id"] for ad in ads]
    rates = ctr if isinstance(ctr, list) else [ctr] * len(ids)
    return {"slots": slots, "candidates": {"ads": ids, "ctr": rates}, **more}
