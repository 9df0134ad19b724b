"""Credits and their reversals, over HTTP."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.auctions import unique
from tests.support.billing import spend
from tests.support.statements import lone_bid


def charged(server, *types, currency="USD"):
    """A new advertiser, with a campaign of its own name and these events on one win."""
    name = unique()
    terms = {"advertiser": name, "currency": currency, "total_budget": 5, "pacing": "asap"}
    server.http.put(f"/v1/campaigns/{name}", json=terms).raise_for_status()
    auction = lone_bid(name, name, currency=currency)
    auction["bids"][0]["campaign"] = name
    server.clear(auction)
    server.report(name, "top", *types)
    return name


def put(server, name, **fields):
    return server.http.put(f"/v1/credits/{name}", json={"reason": "Invalid clicks"} | fields)


def test_a_credit_is_exact_stored_once_and_leaves_spend_and_budgets_alone(server):
    name = charged(server, "click", currency="EUR")
    before = spend(server, name), server.get(f"/v1/campaigns/{name}").json()
    body = (
        f'{{"advertiser": "{name}", "campaign": "{name}", "reason": "Invalid clicks",'
        '"amount": 8999999999.000000001}'
    )
    first = server.http.put(f"/v1/credits/{name}", content=body)
    assert first.status_code == 201
    assert (first.json()["amount"], first.json()["currency"]) == ("8999999999.000000001", "EUR")
    terms = {"advertiser": name, "campaign": name, "amount": "8999999999.000000001"}
    again = put(server, name, **terms, currency="eur")
    assert (again.status_code, again.json()) == (200, first.json())
    for change in ({"amount": 1}, {"reason": "Other"}, {"campaign": None}):
        assert put(server, name, **terms | change).status_code == 409
    assert (spend(server, name), server.get(f"/v1/campaigns/{name}").json()) == before


def test_a_credit_is_reversed_once_though_many_try_at_once(server):
    name = charged(server, "click")
    put(server, name, advertiser=name, amount="12.50").raise_for_status()
    with ThreadPoolExecutor(4) as pool:
        answers = [*pool.map(lambda n: put(server, f"{name}-{n}", reverses=name), range(4))]
    assert sorted(answer.status_code for answer in answers) == [201, 409, 409, 409]
    (undone,) = (answer.json() for answer in answers if answer.is_success)
    assert (undone["amount"], undone["advertiser"], undone["reverses"]) == ("-12.50", name, name)
    assert put(server, undone["id"], reverses=name).status_code == 200
    assert put(server, unique(), reverses=undone["id"]).status_code == 422

    first = server.get("/v1/credits", params={"advertiser": name, "limit": 1}).json()
    rest = server.get("/v1/credits", params={"advertiser": name, "cursor": first["next_cursor"]})
    assert [each["id"] for each in first["items"]] == [name]
    assert rest.json() == {"items": [undone], "next_cursor": None}


@pytest.mark.parametrize(
    ("change", "pointer"),
    [
        *(({"amount": bad}, "/amount") for bad in (0, "-1", "1e-10", "9000000001", "1,5", None)),
        *(({"reason": bad}, "/reason") for bad in ("", " ", "a\x00", "a" * 1001)),
        ({"advertiser": None}, "/advertiser"),
        ({"advertiser": "nobody"}, "/advertiser"),
        ({"currency": "JPY"}, "/advertiser"),
        ({"currency": "dollars"}, "/currency"),
        ({"campaign": "no\x00such"}, "/campaign"),
        ({"reverses": "other"}, "/advertiser"),
        ({"reverses": "no\x00such", "advertiser": None, "amount": None}, "/reverses"),
    ],
)
def test_a_bad_credit_is_refused_with_its_field(api, change, pointer):
    name = charged(api, "click")
    answer = put(api, name, **{"advertiser": name, "amount": 1} | change)
    assert (answer.status_code, answer.json()["errors"][0]["pointer"]) == (422, pointer)
    assert api.get("/v1/credits", params={"advertiser": name}).json()["items"] == []


def test_a_free_impression_is_no_charge_and_a_campaign_must_be_the_advertisers(server):
    shown, clicked = charged(server, "impression"), charged(server, "click")
    assert "never been charged" in put(server, shown, advertiser=shown, amount=1).text
    terms = {"advertiser": clicked, "amount": 1}
    assert "has no campaign" in put(server, clicked, **terms, campaign=shown).text
    assert "is in USD" in put(server, clicked, **terms, campaign=clicked, currency="EUR").text
