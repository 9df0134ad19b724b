"""Stored auctions to forecast from."""

import json
from contextlib import contextmanager
from functools import partial

from app.auctions import store as auction_store
from app.auctions.ad_cache import eligible_among
from app.auctions.ad_table import pack_ad
from app.auctions.clearing import clear_new
from app.auctions.request import read_request
from app.campaigns import store
from app.campaigns.models import version_of
from app.core.clock import HOUR, from_text
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from engine.ads import WorkLimit

START = from_text("2026-01-01")


@contextmanager
def holding(url, cleared, contents=()):
    with Database(Settings.load(database_url=url)) as database:
        migrate(database)
        for content in contents:
            database.write(
                partial(store.append, pending=[store.PendingVersion.of(content, START)]),
                60,
            )
        database.write(partial(auction_store.insert, new=cleared), 60)
        yield database


def cleared(auction, number=0, ads=None, states=None):
    """As the service would, in the hour of its number."""
    request = read_request(
        json.dumps({"id": f"a{number}", "seed": number} | auction).encode(), None
    )
    eligible = None
    if ads:
        named = [ads[name] for name in request.candidates]
        prepared = [pack_ad(version_of(ad, START).content) for ad in named]
        eligible = eligible_among(
            request, prepared, [states[ad.campaign] for ad in named], "USD", 10**9
        )
    return clear_new(request, "USD", WorkLimit(), START + number * HOUR, eligible)


def cpc(name, value, **more):
    return {"advertiser": name, "pricing": "cpc", "value": value, "ctr": 0.05} | more


def lone(value, **more):
    return {"slots": [{"id": "top"}], "bids": [cpc("acme", value)]} | more


def put(server, kind, name, **fields):
    assert server.http.put(f"/v1/{kind}/{name}", json=fields).is_success


def against(name, rival):
    candidates = {"ads": [name], "ctr": [0.05]}
    return {"slots": [{"id": "top"}], "candidates": candidates, "bids": [cpc("hidden", rival)]}
