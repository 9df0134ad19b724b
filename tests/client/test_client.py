"""The typed client, against a real server and a network that loses answers."""

import asyncio
import inspect
import json
import re
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from unittest.mock import create_autospec

import msgspec
import numpy as np
import pandas as pd
import pytest

from app import client
from app.client import Auction, Bid, Client, ClientError, Event, Slot
from clearslot import Ad, AsyncClient, Campaign
from harness.servers import free_port
from tests.support.auctions import auction, cpc, cpm, example, unique
from tests.support.clients import Stub, http_answer
from tests.support.proxy import Proxy


def test_the_exports_are_these():
    assert client.__all__ == [
        *("Answer", "Auction", "Bid", "Client", "ClientError"),
        *("Event", "EventResult", "Replay", "Slot"),
    ]


def test_every_route_has_a_method_that_takes_its_every_filter(api):
    sent = {}
    for _, method in inspect.getmembers(Client, lambda member: hasattr(member, "route")):
        names = sent.setdefault(method.route, set())
        if method.route[0] == "GET":
            parameters = inspect.signature(method).parameters.values()
            required = {
                p.name: "x" for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD
            }
            names.update(method.__wrapped__(**required).query)
    taken = {
        (verb.upper(), re.sub("{.*?}", "{id}", path)): {
            p["name"] for p in route.get("parameters", []) if (verb, p["in"]) == ("get", "query")
        }
        for path, routes in api.get("/openapi.json").json()["paths"].items()
        for verb, route in routes.items()
        if path.startswith("/v1/")
    }
    assert sent == taken


def test_the_methods_are_real_ones_to_frameworks_and_mocks():
    assert inspect.iscoroutinefunction(AsyncClient.report)
    assert not inspect.iscoroutinefunction(Client.report)
    stand_in = create_autospec(Client, instance=True)
    stand_in.replay("id", exact=True)
    with pytest.raises(TypeError):
        stand_in.replay("id", exakt=True)


def test_each_method_gives_what_its_route_answers(api, connect):
    ads, name = connect(api.url), unique()
    good, bad = ads.clear_batch([auction(cpm(name, 9), cpm("b", 4)), auction(cpc("a", 1, 5))])
    assert (good.status, bad.status, bad.problem.errors[0].pointer) == (201, 422, "/bids/0/ctr")
    made, path = good.auction, f"/v1/auctions/{good.auction.id}"
    assert ads.report([Event(made.id, "s1", "impression")])[0].amount == "0.004"
    assert ads.simulate(example()).revenue_cpm == 88
    assert json.loads(bytes(ads.fetch_auction(made.id).request)) == api.get(path).json()["request"]
    assert ads.explain(made.id).slots[0].set_by == "b"
    assert ads.compare(made.id).first_price.revenue_cpm == 9
    assert [(row.advertiser, row.spend) for row in ads.spend(advertiser=name)] == [(name, "0.004")]
    assert [row.slot for row in ads.spend(advertiser=name, group_by=["day", "slot"])] == ["s1"]
    assert [entry.auction for entry in ads.list_entries(advertiser=name).items] == [made.id]
    assert ads.spend(advertiser=name, end=date(2020, 1, 1)) == []
    csv = api.get("/v1/reports/spend", params={"advertiser": name, "format": "csv"}).text
    assert ads.spend_csv(advertiser=name) == csv
    soon = datetime.now(timezone(timedelta(hours=-9))) + timedelta(hours=1)
    assert ads.list_auctions(winner=name, end=soon).items == [made]
    assert ads.list_auctions(winner=name, start=soon).items == []


def refusal(call, *arguments, **options):
    with pytest.raises(ClientError) as caught:
        call(*arguments, **options)
    return caught.value.status


def test_campaigns_and_ads_are_written_only_at_the_version_asked_for(api, connect):
    ads, name = connect(api.url), unique()
    campaign = Campaign(advertiser=name, daily_budget=Decimal("50.10"))
    assert ads.put_campaign(name, campaign, if_version=0).daily_budget == "50.10"
    assert refusal(ads.put_campaign, name, campaign, if_version=0) == 412
    assert ads.patch_campaign(name, {"daily_budget": None}, if_version=1).daily_budget is None
    assert refusal(ads.patch_campaign, name, {"status": "paused"}, if_version=1) == 412
    assert [each.version for each in ads.list_campaign_versions(name).items] == [2, 1]
    assert ads.list_campaigns(advertiser=name).items == [ads.fetch_campaign(name)]

    first = ads.put_ad(name, Ad(campaign=name, pricing="cpc", value=np.float32(1.1)))
    second = ads.patch_ad(name, {"status": "paused"}, if_version=first.version)
    assert (second.value, second.status, ads.fetch_ad(name)) == (1.1, "paused", second)
    assert ads.list_ad_versions(name).items == [second, first]
    assert ads.list_ads(campaign=name, status="paused").items == [second]
    assert ads.list_ads(campaign=name, status="active").items == []
    assert ads.import_ads(ads.ads_csv(campaign=name)).ads.unchanged == 1
    again = ads.import_ads(ads.campaigns_csv(advertiser=name))
    assert (again.campaigns.unchanged, again.ads.unchanged, again.changes) == (1, 0, [])
    sheet = f"ad;campaign;advertiser;pricing;value\n{name}-2;{name}-2;café;cpc;1,250\n"
    assert (
        ads.import_ads(sheet.encode("cp1252"), encoding="cp1252", decimal="comma").ads.created == 1
    )
    imported = ads.fetch_ad(f"{name}-2")
    assert (imported.advertiser, imported.value) == ("café", 1.25)
    assert refusal(ads.list_ads, campain=name) == refusal(ads.spend, advertizer=name) == 422


def test_pages_follow_the_cursor_to_the_end(api):
    name = unique()
    ids = [api.clear(auction(cpm(name, 1)))["id"] for _ in range(5)][::-1]

    async def awaited():
        async with AsyncClient(api.url) as ads:
            return [page async for page in ads.pages(ads.list_auctions, winner=name, limit=2)]

    with Client(api.url) as ads:
        pages = list(ads.pages(ads.list_auctions, winner=name, limit=2))
    assert [[item.id for item in page.items] for page in pages] == [ids[:2], ids[2:4], ids[4:]]
    assert asyncio.run(awaited()) == pages


def test_an_id_may_be_a_number_and_never_changes_the_route(api, connect):
    ads, number = connect(api.url), int(unique("1")[2:], 16)
    ads.clear(example(id=number))
    assert ads.replay(number).id == ads.replay(np.int64(number)).id == str(number)
    for stray in (".", "..", f"{number}?", f"{number}#"):
        assert refusal(ads.fetch_auction, stray) == 404


def test_new_fields_in_an_answer_are_passed_over(api, connect):
    given = api.clear(example(id=unique()))
    newer = json.loads(json.dumps(given), object_hook=lambda fields: fields | {"novel": [{}]})
    with Stub(http_answer(201, newer)) as stub:
        assert msgspec.to_builtins(connect(stub.url).clear(example())) == given


def test_lost_answers_are_retried_without_a_second_auction_or_charge(server, connect):
    name = unique()
    request = Auction([Slot("top", floor_cpm=50)], [Bid(name, "cpc", value=2, ctr=0.05)])
    with Proxy("127.0.0.1", server.port) as proxy:
        ads = connect(f"http://127.0.0.1:{proxy.port}")
        proxy.answers_to_lose = 2
        answer = ads.clear(request)
        assert (proxy.answers_to_lose, answer.slots[0].winner.price) == (0, 1.0)
        proxy.answers_to_lose = 1
        assert ads.report([Event(answer.id, "top", "click")])[0].status == "duplicate"
        assert ads.replay(answer.id, exact=True).checks["exact"]
    assert len(server.get("/v1/auctions", params={"winner": name}).json()["items"]) == 1
    assert (
        server.get("/v1/reports/spend", params={"advertiser": name}).json()["rows"][0]["spend"]
        == "1.00"
    )


@pytest.mark.parametrize(
    ("request_", "pointer"),
    [
        (auction(cpc("a", 1, 5)), "/bids/0/ctr"),
        (
            Auction([Slot(1)], [Bid("a", "cpm", value=1, max_price=float("nan"))]),
            "/bids/0/max_price",
        ),
    ],
)
def test_a_refusal_says_where(api, request_, pointer):
    with Client(api.url) as ads, pytest.raises(ClientError) as caught:
        ads.clear(request_)
    assert (caught.value.status, caught.value.errors[0].pointer) == (422, pointer)


def test_numbers_may_come_from_numpy(api):
    fields = {"advertiser": np.int64(7), "value": np.float64(2), "ctr": np.array([0.25], "float32")}
    with Client(api.url) as ads:
        for request in (
            Auction([Slot("top", floor_cpm=np.float32(50))], [Bid(pricing="cpc", **fields)]),
            auction({"pricing": "cpc", **fields}, floors=np.array([50])),
        ):
            winner = ads.clear(request).slots[0].winner
            assert (winner.advertiser, winner.price) == ("7", 0.2)


@pytest.mark.parametrize(
    "ctr",
    [
        np.float32(0.01),
        np.longdouble("0.01"),
        [np.float32(0.01)],
        np.array(0.01, "float32"),
        np.array([0.01], "float32"),
        np.array([np.float32(0.01)], object),
        np.ma.array([0.01], dtype="float32"),
        pd.Series([0.01], index=["top"], dtype="float32"),
        pd.Series([0.01], dtype="Float32"),
        pd.Series([0.01], dtype="float32[pyarrow]"),
    ],
    ids=lambda ctr: f"{type(ctr).__name__}-{getattr(ctr, 'dtype', '')}",
)
def test_a_narrow_float_means_what_it_prints(api, ctr):
    with Client(api.url) as ads:
        for request in (
            Auction([Slot("top", floor_cpm=10)], [Bid("a", "cpc", value=1, ctr=ctr)]),
            auction(cpc("a", 1, ctr), floors=[10]),
        ):
            assert ads.clear(request).slots[0].winner.price_micros == 1_000_000


def test_a_masked_rate_is_no_bid_and_a_timestamp_is_a_time(api):
    ctr = np.ma.array([0.5, 0.01], mask=[True, False], dtype="float32")
    with Client(api.url) as ads:
        answer = ads.clear(auction(cpc("a", 1, ctr), floors=[0, 10]))
        assert [bool(slot.winner) for slot in answer.slots] == [False, True]
        late = pd.Timestamp.now(UTC) + pd.Timedelta(days=30)
        assert ads.report([Event(answer.id, "s2", "click", late)])[0].status == "expired"


def test_no_answer_gives_the_id_to_retry_with():
    with (
        Client(f"http://127.0.0.1:{free_port()}", retries=1) as ads,
        pytest.raises(ClientError) as caught,
    ):
        ads.clear(auction(cpm("a", 1), id="mine"))
    assert (caught.value.status, caught.value.auction_id) == (None, "mine")


def test_a_failed_batch_gives_the_ids_that_it_sent(connect):
    with Stub(http_answer(502, "<h1>Bad gateway</h1>")) as stub:
        with pytest.raises(ClientError, match="not Clearslot's") as caught:
            connect(stub.url, retries=1).clear_batch([auction(id="mine"), auction()])
        first, second = ([each["id"] for each in body["auctions"]] for body in stub.bodies)
    assert (caught.value.status, first[0]) == (502, "mine")
    assert caught.value.auction_ids == first == second


@pytest.mark.parametrize(
    ("status", "headers", "tries"),
    [(503, [], 3), (500, [], 1), (409, [], 1), (409, ["Retry-After: 0"], 3)],
)
def test_only_what_may_pass_is_retried(connect, status, headers, tries):
    with Stub(http_answer(status, {}, *headers)) as stub, pytest.raises(ClientError) as caught:
        connect(stub.url, retries=2).clear(example())
    assert (caught.value.status, len(stub.bodies)) == (status, tries)
