"""The typed client, against a real server and a network that loses answers."""

import numpy as np
import pytest

from app import client
from app.client import Auction, Bid, Client, ClientError, Event, Slot
from tests.support.auctions import auction, cpc, cpm, unique
from tests.support.proxy import Proxy
from tests.support.servers import free_port


def test_the_exports_are_these():
    assert client.__all__ == [
        *("Answer", "Auction", "Bid", "Client", "ClientError"),
        *("Event", "EventResult", "Replay", "Slot"),
    ]


def test_lost_answers_are_retried_without_a_second_auction_or_charge(server):
    name = unique()
    request = Auction([Slot("top", floor_cpm=50)], [Bid(name, "cpc", value=2, ctr=0.05)])
    with Proxy("127.0.0.1", server.port) as proxy, Client(f"http://127.0.0.1:{proxy.port}") as ads:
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


def test_no_answer_gives_the_id_to_retry_with():
    with (
        Client(f"http://127.0.0.1:{free_port()}", retries=1) as ads,
        pytest.raises(ClientError) as caught,
    ):
        ads.clear(auction(cpm("a", 1), id="mine"))
    assert (caught.value.status, caught.value.auction_id) == (None, "mine")
