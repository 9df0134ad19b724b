"""The ledger and the spend report."""

import csv
import io
from datetime import datetime, timedelta
from decimal import Decimal

import pytest
from sqlalchemy.exc import DBAPIError

from tests.support.auctions import auction, cpc, cpm, example, unique
from tests.support.billing import spend


def later(answer, **delta):
    return (datetime.fromisoformat(answer["created_at"]) + timedelta(**delta)).isoformat()


def test_each_winner_pays_on_its_own_event_once(server):
    a, b = unique(), unique()
    bids = cpc(a, [9, None, None], 0.04), cpm(b, [None, 9, None], ctr=0.01)
    made = server.clear(auction(*bids, floors=(50, 2.5, 1)))["id"]
    assert server.report(made, "s1", "void", "impression", "click", "click") == [
        *("unknown", "recorded", "charged", "duplicate")
    ]
    assert server.report(made, "s2", "click", "impression") == ["recorded", "charged"]
    assert server.report(made, "s2", "click", "impression") == ["duplicate"] * 2
    assert server.report(made, "s3", "click") == ["unsold"]
    for unknown in ((made, "s4"), ("none", "s1"), ("\0", "\0")):
        assert server.report(*unknown, "click") == ["unknown"]
    counts = {"currency": "USD", "impressions": 1, "clicks": 1, "voids": 0, "waived": "0.00"}
    counts |= {"repeat_clicks": 0, "orders": 0, "sales": "0.00", "roas": 0}
    assert spend(server, a) == [
        counts | {"advertiser": a, "spend": "1.25", "predicted_clicks": 0.04}
    ]
    assert spend(server, b) == [
        counts | {"advertiser": b, "spend": "0.0025", "predicted_clicks": 0.01}
    ]


def test_a_void_credits_once_by_a_new_entry_at_its_own_time(server):
    name = unique()
    answer = server.clear(auction(cpc(name, 9), floors=(50,)))
    assert server.report(answer["id"], "s1", "click") == ["charged"]
    tomorrow = later(answer, days=1)
    statuses = server.report(answer["id"], "s1", "void", "void", "click", occurred_at=tomorrow)
    assert statuses == ["voided", "duplicate", "duplicate"]
    periods = ({}, {"to": tomorrow}, {"from": tomorrow})
    assert [spend(server, name, **period)[0]["spend"] for period in periods] == [
        "0.00",
        "1.00",
        "-1.00",
    ]


def test_spend_is_exact_at_both_extremes_and_never_mixes_currencies(server):
    name = unique()
    tiny = server.clear(auction(cpm(name, 1), floors=(0.000001,), currency="EUR"))
    server.report(tiny["id"], "s1", "impression")
    for _ in range(12):
        huge = server.clear(auction(cpc(name, 1e9, 1), cpc("rival", 999_999_999.999999, 1)))
        server.report(huge["id"], "s1", "click")
    server.report(huge["id"], "s1", "void")
    assert [(row["currency"], row["spend"]) for row in spend(server, name)] == [
        ("EUR", "0.000000001"),
        ("USD", str(11 * Decimal("999999999.999999"))),
    ]


def test_events_outside_the_window_are_expired(server):
    answer = server.clear(example())
    for delta in ({"days": 7, "seconds": 1}, {"hours": -1}):
        assert server.report(answer["id"], "top", "click", occurred_at=later(answer, **delta)) == [
            "expired"
        ]
    assert server.report(answer["id"], "top", "click", occurred_at=later(answer, days=7)) == [
        "charged"
    ]


@pytest.mark.parametrize(
    ("change", "pointer"),
    [({"type": "clik"}, "/events/1/type"), ({"occurred_at": "noon"}, "/events/1/occurred_at")],
)
def test_a_bad_event_refuses_the_call_and_bills_nothing(server, change, pointer):
    event = {"auction": server.clear(example())["id"], "slot": "top", "type": "click"}
    response = server.post("/v1/events", json={"events": [event, event | change]})
    assert (response.status_code, response.json()["errors"][0]["pointer"]) == (422, pointer)
    assert server.post("/v1/events", json={"events": [event] * 1001}).status_code == 422
    assert (
        server.report(event["auction"], "top", *["CLICK"] * 1000)
        == ["charged"] + ["duplicate"] * 999
    )


@pytest.mark.parametrize("name", ["=1+1", " @SUM(A1)", "-2", '+"a",b', "größe;=1"])
def test_the_csv_is_safe_in_a_spreadsheet(server, name):
    name += unique()
    server.report(server.clear(auction(cpm(name, 9), floors=(3,)))["id"], "s1", "impression")
    response = server.get("/v1/reports/spend", params={"advertiser": name, "format": "csv"})
    assert response.headers["content-type"].startswith("text/csv")
    assert response.content.startswith(b"\xef\xbb\xbf") != name.isascii()
    (row,) = csv.DictReader(io.StringIO(response.content.decode("utf-8-sig")))
    assert (row["advertiser"], row["spend"]) == (("'" if name.isascii() else "") + name, "0.003")


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE ledger SET amount_nanos = 0 WHERE auction_id = :id",
        "DELETE FROM ledger WHERE auction_id = :id",
        "INSERT INTO ledger SELECT * FROM ledger WHERE auction_id = :id",
        "INSERT INTO ledger SELECT auction_created_at, auction_id, slot, 'impression', advertiser,"
        " pricing, currency, amount_nanos, 0, 0, 0, ad, campaign, campaign_version, budget_day,"
        " sequence, waived_nanos, product, placement, query, user_hash, repeat_window,"
        " repeat_of_created_at, repeat_of_auction, repeat_of_slot FROM ledger"
        " WHERE auction_id = :id",
    ],
)
def test_the_database_itself_refuses_edits_and_second_charges(server, statement):
    made = server.clear(example())["id"]
    server.report(made, "top", "click")
    with pytest.raises(DBAPIError, match=r"append-only|(?i:unique)|only_the_paid_event"):
        server.sql(statement, id=made)
