"""The limits on an auction's size, as settings."""

from random import Random

from harness.servers import Server
from harness.synthetic import synthetic_auction
from tests.support.auctions import example


def test_limits_are_settings_that_stored_auctions_outlive(tmp_path, sqlite):
    request = synthetic_auction(Random(0), 100, 20)
    with Server(tmp_path, sqlite) as server:
        answer = server.clear(request)
    with Server(tmp_path, sqlite, solver_budget=1000, max_bids=150, currency="eur") as server:
        refused = server.post("/v1/auctions", json=request)
        assert (refused.status_code, server.metric('refusals_total{reason="over_budget"}')) == (
            422,
            1,
        )
        assert (
            "limit is 150"
            in server.post("/v1/auctions", json=synthetic_auction(Random(0), 151, 1)).text
        )
        assert server.clear(example())["currency"] == "EUR"
        assert server.get(f"/v1/auctions/{answer['id']}/replay").json()["verdict"] == "confirmed"
