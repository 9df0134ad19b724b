"""Loads every compiled kernel, so that no request waits for one. The first run compiles them."""

import gc

import msgspec

from app.auctions.ad_cache import eligible_among
from app.auctions.clearing import clear_new
from app.auctions.examples import AUCTIONS, MIXED
from app.auctions.participants import participants_of
from app.auctions.request import read_request
from app.explain.explanation import Analysis
from app.explain.replay import replay
from engine.ads import WorkLimit


def warm_up() -> None:
    second_ad = [MIXED["bids"][0] | {"ad": name} for name in "ab"]  # which has kernels of its own
    tiny = {"advertiser": "tiny", "pricing": "cpm", "value": 1e-200}  # and so has this
    auction = MIXED | {"bids": [*second_ad, tiny, *MIXED["bids"][1:]]}
    request = read_request(msgspec.json.encode(auction), None)
    Analysis(participants_of(request), WorkLimit().left).simulation("USD")
    replay(clear_new(request, "USD", WorkLimit()).record, exact=True)
    among_stored = read_request(msgspec.json.encode(AUCTIONS["stored_ads"]["value"]), None)
    eligible_among(among_stored, [None, None], [None, None], "USD", 0)


def quiet_collector() -> None:
    gc.set_threshold(50_000)  # a request makes thousands of lists, and no cycles
    gc.freeze()  # or each full collection would walk all of Numba and stall a request


if __name__ == "__main__":
    warm_up()
