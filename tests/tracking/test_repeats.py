"""A user's second click on a product is free."""

from itertools import permutations

from app.core import clock
from tests.support.auctions import auction, cpc, unique
from tests.support.catalog import new_campaign
from tests.support.tracking import Shop


def later(minutes, start):
    return {"occurred_at": clock.to_text(start + round(minutes * clock.MINUTE))}


def test_a_second_click_is_free_and_names_the_first(server):
    shop, user = Shop(server), unique()
    first, second = shop.token(user=user, id=user), shop.token(user=user)
    assert shop.report(first)["status"] == "charged"
    repeat = shop.report(second)
    assert (repeat["status"], "repeat" in repeat["detail"]) == ("recorded", True)
    assert [shop.report(second, kind)["status"] for kind in ("click", "void")] == [
        *("duplicate", "unknown")
    ]
    assert shop.rows("clicks", "repeat_clicks", "spend") == [(2, 1, "0.25")]
    entries = server.get("/v1/ledger", params={"advertiser": shop.advertiser}).json()["items"]
    assert [(e["repeat_of_auction"], e["repeat_of_slot"]) for e in entries] == [
        *((None, None), (user, "1"))
    ]


def test_only_the_same_user_campaign_and_product_make_a_repeat(server):
    shop, user = Shop(server), unique()
    shop.add_ad("twin", product=shop.product)
    shop.add_ad("hats", product="hat")
    shop.add_ad("plain"), shop.add_ad("bare")
    other = new_campaign(server, advertiser=shop.advertiser)
    shop.add_ad("elsewhere", other, product=shop.product)
    for query, at_auction, at_click, status in (
        ("boots", user, None, "charged"),
        ("twin", user, None, "recorded"),
        ("boots", None, user, "recorded"),
        ("boots", user, unique(), "charged"),  # an event's own user comes first
        *[("boots", None, None, "charged")] * 2,
        *((query, user, None, "charged") for query in ("hats", "plain", "bare", "elsewhere")),
        ("plain", user, None, "recorded"),
    ):
        result = shop.report(shop.token(query, user=at_auction), user=at_click)
        assert result["status"] == status, query


def test_the_window_reaches_both_ways_from_charged_clicks_only(server):
    shop, now = Shop(server), clock.now()
    for minutes in permutations((0, 30, 60)):
        user = unique()
        results = {m: shop.report(shop.token(user=user), **later(m, now)) for m in minutes}
        charged = {m for m in minutes if results[m]["status"] == "charged"}
        assert charged == ({30} if minutes[0] == 30 else {0, 60})


def test_inline_bids_repeat_by_advertiser_and_ad_within_one_call(server):
    name, user = unique(), unique()
    made = [
        server.clear(auction(cpc(name, 2) | {"ad": ad}, cpc("rival", 1), user=user))["id"]
        for ad in ("a", "b", "a")
    ]
    events = [{"auction": each, "slot": "s1", "type": "click"} for each in made]
    events.append(events[-1] | {"type": "void"})
    results = server.post("/v1/events", json={"events": events}).json()["results"]
    assert [r["status"] for r in results] == ["charged", "charged", "recorded", "unknown"]
