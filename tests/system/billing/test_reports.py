"""The grouped spend report, and the ledger's pages."""

import csv
import io
from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from itertools import combinations
from random import Random
from zoneinfo import ZoneInfo

import pytest

from app.core import clock
from app.core.errors import InvalidError
from app.reports import queries
from harness.servers import Server
from tests.support.budgets import campaign, open_books
from tests.support.needs import DATABASES, open_database

GROUPS = ("day", "budget_day", "campaign", "ad", "slot")
# The clocks change in New York, Paris and Lord Howe within a day of these.
WEEKENDS = ("2026-03-07", "2026-03-28", "2026-04-04", "2026-10-24")
NO_CAMPAIGN = {"campaign": None, "campaign_version": None}


@pytest.fixture(scope="module", params=DATABASES)
def filled(request, tmp_path_factory):
    """A server, and all that it billed: of two campaigns, and of bids with none."""
    folder, random = tmp_path_factory.mktemp("reports"), Random(1)
    with open_database(request.param, folder) as url, open_books(url) as books:
        acme = books.save(campaign(daily=2, id="winter", advertiser="acme", time_zone="Asia/Tokyo"))
        bolt = books.save(campaign(total=10, id="spring", advertiser="bolt"))
        sales = [
            (
                random.choice([acme, bolt]),
                random.randint(1, 3_000_000) / Decimal(10**6),
                clock.from_text(random.choice(WEEKENDS)) + random.randrange(120) * clock.HOUR // 2,
                {"ad": random.choice([None, "boots", "=1+1"])} | (NO_CAMPAIGN if n % 4 else {}),
            )
            for n in range(400)
        ]
        events = [
            (made, kind, sale[2] + late)
            for made, sale in zip(books.wins(sales), sales, strict=True)
            for kind, late in (("impression", -1), ("click", 0), ("void", clock.DAY))[
                : random.randint(1, 3)
            ]
        ]
        results = books.report(*events)
        with Server(folder, url) as server:
            server.books, server.billed = books, list(zip(events, results, strict=True))
            server.entries = pages(server, limit=1000)
            yield server


def pages(server, **query):
    items = []
    while True:
        page = server.get("/v1/ledger", params=query).json()
        items += page["items"]
        if page["next_cursor"] is None:
            return items
        query["cursor"] = page["next_cursor"]


def rows(server, **query):
    return server.get("/v1/reports/spend", params=query).json()["rows"]


def local_day(entry, zone):
    return (
        datetime.fromisoformat(entry["occurred_at"]).astimezone(ZoneInfo(zone)).date().isoformat()
    )


def test_the_ledger_lists_what_was_answered_in_order_whatever_the_page(filled):
    listed = [
        (e["occurred_at"], e["auction"], e["type"], e["amount"], e["waived"])
        for e in filled.entries
    ]
    assert sorted(listed) == sorted(
        (clock.to_text(when), made, kind, result.amount or "0.00", result.waived or "0.00")
        for (made, kind, when), result in filled.billed
    )
    assert listed == sorted(listed, key=lambda entry: entry[0])
    assert pages(filled, limit=37) == filled.entries


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Europe/Paris", "Australia/Lord_Howe"])
def test_every_grouping_adds_up_the_ledger(filled, zone):
    assert any(entry["waived"] != "0.00" for entry in filled.entries)
    for groups in [(), *combinations(GROUPS, 1), ("campaign", "day"), GROUPS]:
        names = ("advertiser", "currency", *groups)
        expected = defaultdict(list)
        for entry in filled.entries:
            dated = entry | {"day": local_day(entry, zone)}
            expected[tuple(dated[name] for name in names)].append(entry)
        found = rows(filled, group_by=",".join(groups), time_zone=zone)
        assert [tuple(row[name] for name in names) for row in found] == sorted(
            expected, key=lambda key: [part or "" for part in key]
        )
        for row in found:
            members = expected[tuple(row[name] for name in names)]
            assert row.keys() & GROUPS == set(groups)
            for total, part in (("spend", "amount"), ("waived", "waived")):
                assert Decimal(row[total]) == sum(Decimal(entry[part]) for entry in members)
            for kind in ("impression", "click", "void"):
                assert row[f"{kind}s"] == sum(entry["type"] == kind for entry in members)


def test_both_routes_select_alike_and_a_plain_date_is_in_the_zone(filled):
    query = {"from": "2026-03-29", "to": "2026-03-30", "time_zone": "europe/paris"}
    that_day = [e for e in filled.entries if local_day(e, "Europe/Paris") == "2026-03-29"]
    for name, value in (("campaign", "winter"), ("advertiser", "bolt")):
        expected = [entry for entry in that_day if entry[name] == value]
        assert pages(filled, **query, **{name: value}, limit=5) == expected
        (row,) = rows(filled, **query, **{name: value}, group_by="day")
        assert row["day"] == "2026-03-29"
        assert Decimal(row["spend"]) == sum(Decimal(entry["amount"]) for entry in expected)
    assert rows(filled, campaign="none") == pages(filled, campaign="none") == []


def test_the_csv_keeps_its_columns_unless_it_is_grouped(filled):
    def table(**query):
        text = filled.get("/v1/reports/spend", params={"format": "csv", **query}).text
        return list(csv.reader(io.StringIO(text)))

    totals = ["impressions", "clicks", "spend", "predicted_clicks", "voids"]
    assert table(campaign="winter")[0] == ["advertiser", "currency", *totals]
    head, *body = table(group_by=" Ad, slot,ad", advertiser="acme")
    assert head == ["advertiser", "currency", "ad", "slot", *totals, "waived"]
    assert [line[2] for line in body] == ["", "'=1+1", "boots"]
    assert [line[6::3] for line in body] == [
        [row["spend"], row["waived"]] for row in rows(filled, group_by="ad", advertiser="acme")
    ]


@pytest.mark.parametrize(
    ("path", "name", "value", "words"),
    [
        ("reports/spend", "group_by", "day,campain", 'Did you mean "campaign"'),
        ("reports/spend", "time_zone", "Paris", "IANA"),
        ("reports/spend", "time_zone", "../../etc/passwd", "IANA"),
        ("reports/spend", "campaign", "\0", "An id is"),
        ("reports/spend", "columns", "spend", "format=csv"),
        ("ledger", "group_by", "day", "Unknown parameter"),
        ("ledger", "limit", "1001", "1000"),
        ("ledger", "cursor", "é", "not a cursor"),
        ("ledger", "cursor", "WzEsMSwiXHUwMDAwIiwiYSIsImIiXQ", "not a cursor"),
    ],
)
def test_a_bad_parameter_is_named(api, path, name, value, words):
    response = api.get(f"/v1/{path}", params={name: value})
    (fault,) = response.json()["errors"]
    assert (response.status_code, fault["pointer"]) == (422, f"/{name}")
    assert words in fault["detail"].replace(",", "")


def test_a_report_with_too_many_rows_is_refused(filled, monkeypatch):
    assert len(rows(filled, group_by="day")) > 5
    monkeypatch.setattr(queries, "MOST_ROWS", 5)
    with pytest.raises(InvalidError, match="over 5 rows"):
        filled.books.database.read(
            lambda c: queries.add_up(c, clock.Period(), ZoneInfo("UTC"), ["day"])
        )
