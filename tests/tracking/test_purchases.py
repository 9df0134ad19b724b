"""Purchases, and the clicks that they are attributed to."""

import pytest

from app.core import clock
from tests.support.auctions import unique
from tests.support.catalog import faults_of
from tests.support.tracking import Shop


def test_a_sale_follows_the_last_click_through_voids_and_returns(server):
    shop, user, now = Shop(server), unique(), clock.now()

    def at(hours):
        return {"occurred_at": clock.to_text(now + hours * clock.HOUR)}

    def sales():
        return shop.rows("query", "orders", "sales", "roas", group_by="query")

    items = {"quantity": 2, "unit_price": "49.90"}, {"unit_price": 0.2}, {"product": "other"}
    assert shop.buy(user, *items, id=user, **at(3)).json() == {"results": [{"status": "recorded"}]}
    first, second = (shop.token(query, user=user) for query in ("Red  BOOTS ", "tall\0boots"))
    shop.report(first, **at(1))
    assert sales() == [("red boots", 1, "100.00", 400)]
    shop.report(second, **at(2))
    assert sales() == [("red boots", 0, "0.00", 0), ("tall boots", 1, "100.00", 400)]
    shop.report(second, "void", **at(2))
    assert sales() == [("red boots", 1, "100.00", 400), ("tall boots", 0, "0.00", None)]
    # Its first time stands, so it is still after the click.
    assert shop.buy(user, {}, id=user).json() == {"results": [{"status": "replaced"}]}
    assert sales()[0] == ("red boots", 1, "10.00", 40)
    shop.buy(user, id=user)
    assert sales()[0] == ("red boots", 0, "0.00", 0)


def test_only_a_fitting_click_gets_the_credit(server):
    shop, user, now = Shop(server), unique(), clock.now()
    shop.report(shop.token(user=user), occurred_at=clock.to_text(now))
    for power, (who, item, more) in enumerate(
        [
            (user, {}, {"occurred_at": clock.to_text(now)}),
            (user, {}, {"occurred_at": clock.to_text(now + 7 * clock.DAY)}),
            (user, {"advertiser": shop.advertiser}, {"currency": "usd"}),
            (user, {}, {"occurred_at": clock.to_text(now + 7 * clock.DAY + 1)}),
            (user, {}, {"occurred_at": clock.to_text(now - 1)}),
            (user, {"advertiser": "another"}, {}),
            (user, {}, {"currency": "EUR"}),
            (unique(), {}, {}),
        ]
    ):
        assert shop.buy(who, item | {"unit_price": 10**power}, **more).is_success
    assert shop.rows("orders", "sales") == [(3, "111.00")]


def test_the_largest_sales_add_up_to_the_last_digit(server):
    shop, user = Shop(server), unique()
    shop.report(shop.token(user=user))
    for number in range(3):
        item = f'{{"product": "{shop.product}", "unit_price": 8999999999.123456789}}'
        order = f'{{"id": "{user}{number}", "user": "{user}", "items": [{item}]}}'
        assert server.post("/v1/purchases", content=f'{{"purchases": [{order}]}}').is_success
    assert shop.rows("sales") == [("26999999997.370370367",)]


@pytest.mark.parametrize(
    ("item", "more", "pointer"),
    [
        ({"unit_price": "49,90"}, {}, "items/0/unit_price"),
        ({"unit_price": -1}, {}, "items/0/unit_price"),
        ({"unit_price": "0.0000000001"}, {}, "items/0/unit_price"),
        ({"unit_price": 10**9, "quantity": 10}, {}, "items"),
        ({"quantity": 0}, {}, "items/0/quantity"),
        ({}, {"id": "a\0"}, "id"),
        ({}, {"currency": "dollars"}, "currency"),
        ({}, {"occurred_at": "soon"}, "occurred_at"),
    ],
)
def test_a_bad_purchase_is_named(api, item, more, pointer):
    assert faults_of(Shop(api).buy("u", item, **more)).keys() == {f"/purchases/0/{pointer}"}
