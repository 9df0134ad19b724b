"""Dates and times: each spelling is read as its writer meant it, or refused with the cure."""

import re
from datetime import UTC, datetime, timedelta, timezone
from random import Random
from zoneinfo import ZoneInfo

import pytest

from app.core import clock
from app.core.errors import InvalidError
from harness.servers import ROOT
from tests.support.auctions import auction, cpc, unique

READ = {
    "2026-12-22T00:00:00.000000Z": [
        *("2026-12-22", "20261222", "2026-W52-2", "2026W522", "2026-12-22Z", " 2026-12-22\n"),
    ],
    "2026-12-21T00:00:00.000000Z": ["2026-W52", "2026W52"],
    "2026-12-21T15:00:00.000000Z": [
        *("2026-12-22+09:00", "2026-12-22+0900", "20261222+09", "2026-12-22 +09:00"),
    ],
    "2026-12-22T05:00:00.000000Z": ["2026-12-22-05:00"],
    "2026-12-22T12:00:00.000000Z": [
        *("20261222120000Z", "20261222120000", "20261222210000+0900", "20261222T120000Z"),
        *("2026-12-22T12", "2026-12-22 12:00", "2026-12-22t12:00:00z", "2026-12-22_1200"),
        *("2026-12-22 12:00:00+00", "2026-12-22 07:00:00 -0500", "2026-12-22 12:00:00 UTC"),
        *("2026-12-22T17:30+05:30", "2026-12-22T12:00:30+00:00:30", "2026-12-22T21+09"),
        *("2026-12-22T21:00:00 09:00", "2026-12-22T21:00 09", "2026-12-22 21:00:00  0900"),
        *(
            "2026-12-22-12:00:00",
            "2026-12-22+12:00:00",
            "2026-12-22-12:00Z",
            "2026-12-22-21:00+0900",
            "20261222-120000",
        ),
    ],
    "2026-12-22T12:00:00.500000Z": [
        *("2026-12-22T12:00:00.5", "2026-12-22T12:00:00,500Z", "20261222120000.5Z"),
        *("2026-12-22T21:00:00.5 09:00", "2026-12-22T21:00:00.5" + "0" * 60 + "+09:00"),
    ],
    "0001-01-01T00:00:00.000000Z": ["0001-01-01T00:00:00+01:00"],
    "9999-12-31T23:59:59.999999Z": ["9999-12-31T23:59:59-05:00"],
}
REFUSED = {
    "write 2026-12-24T00:00:00Z": [
        *("1798070400", "1798070400.25", "1798070400000", "1798070400000000"),
        "1798070400000000000",
    ],
    "no such date": ["2026-02-30", "2026-22-12", "2026-12-22T24:00", "2026-12-22T12:00+24:00"],
    "such as 2026-03-01": [
        *("2026-12-22T12.5", "2026-12-22T12:30.5", "20261222-0500", "2026-12-22-05"),
        *("2026-12-22−05:00", "2026-12-22+17:30", "2026-12-22T12:00+09:75", "202612221200"),
        *("2026-12-22 12 15", "2026-12-22 09:30:00 PM", "2026-12-22T12:00:00 JST", "12/22/2026"),
        *(
            "2026-12-22Z09",
            "2026-12-22-09-30",
            "2026-12",
            "yesterday",
            " ",
            "\ud800",
            "2026-12-22\0",
            "9" * 5000,
        ),
    ],
}


def cases(table):
    return [
        pytest.param(text, answer, id=ascii(text[:40]))
        for answer, texts in table.items()
        for text in texts
    ]


@pytest.mark.parametrize(("text", "meant"), cases(READ))
def test_a_spelling_is_read_as_it_was_meant(text, meant):
    assert clock.to_text(clock.from_text(text)) == meant


@pytest.mark.parametrize(("text", "cure"), cases(REFUSED))
def test_anything_else_is_refused_with_the_cure(text, cure):
    with pytest.raises(InvalidError, match=f"^/from: .*{cure}"):
        clock.from_text(text, "/from")


def test_the_manuals_table_is_true():
    page = (ROOT / "docs/reference/http.md").read_text()
    rows = re.findall(r"^\| .*? \| (`\d.*`) \| (\d{4}-.*) \|$", page, re.MULTILINE)
    assert len(rows) > 5
    for spellings, meant in rows:
        for text in re.findall("`(.*?)`", spellings):
            read = datetime.fromisoformat(clock.to_text(clock.from_text(text)))
            assert read == datetime.fromisoformat(meant + "Z"), text


def test_what_strftime_writes_comes_back():
    random = Random(0)
    for _ in range(3000):
        zone = timezone(timedelta(minutes=15 * random.randint(-48, 56)))
        seconds = random.randrange(4_000_000_000)
        form = (
            random.choice(["%Y-%m-%d", "%Y%m%d", "%G-W%V-%u"])
            + random.choice("T _")
            + random.choice(["%H:%M:%S", "%H%M%S", "%H:%M:%S.%f"])
            + random.choice(["%z", " %z"])
        )
        text = datetime.fromtimestamp(seconds, zone).strftime(form)
        for sent in (text, text.replace("+", " ")):
            assert clock.from_text(sent) == seconds * 10**6, sent


@pytest.mark.parametrize(
    ("text", "zone", "meant"),
    [
        ("2026-12-22", "Asia/Tokyo", "2026-12-21T15:00"),
        ("2026-12-22Z", "Asia/Tokyo", "2026-12-22T00:00"),
        ("2026-12-22T09:00+01:00", "Asia/Tokyo", "2026-12-22T08:00"),
        ("2026-11-01T01:30", "America/New_York", "2026-11-01T05:30"),  # it comes twice
        ("2026-09-06", "America/Santiago", "2026-09-06T04:00"),  # a day that starts at 01:00
    ],
)
def test_a_time_without_an_offset_is_in_the_given_zone(text, zone, meant):
    period = clock.Period.read(text, text, ZoneInfo(zone))
    assert [clock.to_text(end)[:16] for end in period] == [meant, meant]


def test_events_and_reports_agree_on_times(api):
    name = unique()
    sold = api.clear(auction(cpc(name, 1), floors=(1,)))["id"]
    event = {"auction": sold, "slot": "s1", "type": "click"}
    now = datetime.now(UTC).replace(microsecond=0)
    epoch = str(int(now.timestamp()) * 1000)
    refused = api.post("/v1/events", json={"events": [event | {"occurred_at": epoch}]})
    assert refused.status_code == 422
    assert refused.json()["errors"][0]["pointer"] == "/events/0/occurred_at"
    assert f"{now:%Y-%m-%dT%H:%M:%SZ}" in refused.json()["detail"]
    assert api.report(sold, "s1", "click", occurred_at=f"{now:%Y%m%d%H%M%SZ}") == ["charged"]

    def rows(start, end):
        query = {"advertiser": name, "from": str(start), "to": str(end)}
        return len(api.get("/v1/reports/spend", params=query).json()["rows"])

    assert rows(now, now + timedelta(seconds=1)) == 1
    assert rows(now, now) == 0
    for hours in (-11, 13):
        day = (now + timedelta(hours=hours)).date()
        days = [f"{day + timedelta(days=n)}{hours:+03}:00" for n in (-1, 0, 1, 2)]
        assert list(map(rows, days, days[1:])) == [0, 1, 0]
    assert api.get("/v1/auctions", params={"to": epoch}).status_code == 422


def test_the_console_takes_one_date_at_both_ends_for_that_day(api):
    made = api.clear({"slots": [{"id": "s"}], "bids": []})
    day = made["created_at"][:10]
    for query in (f"from={day}&to={day}", f"first={day}&last={day}"):
        assert "1 matching auction" in api.get(f"/console/auctions?id={made['id']}&{query}").text
