"""The console's periods, the ones that they are compared with, and its time zone."""

import pytest

from app.console.periods import PagePeriod
from app.core import clock
from app.core.errors import ClearslotError
from app.core.settings import Settings
from harness.in_process import at

PARIS = clock.time_zone("Europe/Paris")  # whose clocks went forward on 29 March 2026


def between(start, end):
    return clock.Period.read(f"2026-{start}", f"2026-{end}", PARIS)


@pytest.mark.parametrize(
    ("name", "times", "before"),
    [
        ("today", ("03-31", "04-01"), ("03-30", "03-30 00:45")),
        ("yesterday", ("03-30", "03-31"), ("03-29", "03-30")),
        ("7d", ("03-25", "04-01"), ("03-18", "03-23 23:45")),  # as many hours, with one skipped
        ("month", ("03-01", "04-01"), ("02-01", "03-01")),
        ("last-month", ("02-01", "03-01"), ("01-01", "02-01")),
    ],
)
def test_a_period_is_whole_days_and_the_one_before_stops_as_far_in(name, times, before):
    with at(clock.from_text("2026-03-30T22:40:00Z")):  # which is already the 31st in Paris
        period = PagePeriod.named(name, PARIS)
        assert (period.times, period.before().times) == (between(*times), between(*before))


def test_the_time_zone_is_a_setting():
    assert Settings.load(time_zone=" europe/paris").time_zone == "Europe/Paris"
    with pytest.raises(ClearslotError, match=r"CLEARSLOT_TIME_ZONE.*IANA"):
        Settings.load(time_zone="Paris")


@pytest.mark.parametrize(
    "query",
    [
        "first=1970-01-01&last=2999-12-31",
        "first=1970-01-01&last=1970-01-01&time_zone=Pacific/Kiritimati",
        "first=2999-12-31",
        "last=2001-01-01",
        "from=0001-01-01&to=9999-12-31T23:59:59Z",
        "from=2020-01-01T10:07&to=2020-01-01T10:08",
        "period=all&sort=nothing&chart=nothing&currency=%00&page=999",
    ],
)
def test_any_period_has_a_page(api, query):
    api.report(api.clear({"slots": [{"id": "s"}], "bids": []})["id"], "s", "impression")
    for page in ("", "/spend", "/auctions"):
        assert api.get(f"/console{page}?{query}").status_code == 200
