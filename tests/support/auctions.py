"""Small auctions to build tests from."""

import json
import secrets
from pathlib import Path

SCENARIOS = {
    path.stem: json.loads(path.read_text())
    for path in sorted(Path(__file__).parents[1].glob("scenarios/*.json"))
}


def example(**changes):
    """acme wins `top` at 1.12 a click, and bolt wins `side` at 1.066667."""
    return json.loads(json.dumps(SCENARIOS["mixed-bids"]["request"])) | changes


def unique(prefix="test"):
    return f"{prefix}-{secrets.token_hex(6)}"


def cpm(advertiser, value, **more):
    return {"advertiser": advertiser, "pricing": "cpm", "value": value, **more}


def cpc(advertiser, value, ctr=0.05, **more):
    return {"advertiser": advertiser, "pricing": "cpc", "value": value, "ctr": ctr, **more}


def auction(*bids, floors=(0,), **more):
    slots = [{"id": f"s{n + 1}", "floor_cpm": floor} for n, floor in enumerate(floors)]
    return {"slots": slots, "bids": list(bids), **more}


def sales(answer):
    return [
        slot["winner"] and (slot["winner"]["advertiser"], slot["winner"]["price_micros"])
        for slot in answer["slots"]
    ]
