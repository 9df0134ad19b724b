"""What the console's pages count, keep as text and refuse, without a browser."""

import csv
import html
import re
from collections import Counter

from app.auctions.no_ad_searches import count_no_ad_searches, top_no_ad_searches
from app.core import clock
from app.core.clock import DAY, HOUR, QUARTER_HOUR, Period
from harness.in_process import opened
from harness.servers import Server, wait_until
from tests.support.catalog import new_ad, new_campaign, new_id
from tests.support.histories import happen
from tests.support.listings import new_placement
from tests.support.markets import seeded

QUERY = "=cmd|<img src=x> boots"


def faulty_inputs(response):
    assert response.status_code == 422
    return set(re.findall(r'name="([^"]*)" aria-invalid', response.text))


def test_the_commonest_searches_with_no_ad_are_counted_exactly_in_any_period(database):
    (random,) = seeded(1)
    searches = [
        (f"q{int(5000 ** random.random())}", "search", random.randrange(5 * DAY))
        for _ in range(6000)
    ]
    with opened(database) as store:
        for half in (searches[:3000], searches[3000:]):
            store.write(lambda connection, half=half: count_no_ad_searches(connection, half))
        for period in (Period(), Period(DAY - 22 * QUARTER_HOUR, 3 * DAY + HOUR)):
            counts = Counter(query for query, _, at in searches if period.start <= at < period.end)
            found = store.read(lambda c, period=period: top_no_ad_searches(c, period, 5))
            assert [each.searches for each in found] == [n for _, n in counts.most_common(5)]
            assert all(counts[each.query] == each.searches for each in found)


def test_a_search_stays_text_in_pages_and_downloads_and_a_retry_counts_once(own_server):
    server, placement = own_server, new_placement(own_server)
    unsold = {"id": "a", "placement": placement, "query": f"{QUERY.upper()}\0 {'靴' * 600}"}
    assert [server.post("/v1/auctions", json=unsold).status_code for _ in range(2)] == [201, 200]
    ad = new_ad(
        server, new_campaign(server, advertiser="../=a", currency="USD"), keywords=["boots"]
    )
    server.report(server.clear({"placement": placement, "query": QUERY})["id"], "1", "click")

    pages = ("", f"/ads/{ad['id']}", "/spend?by=query", "/billing/clicks", "/auctions/a")
    for path in pages:
        text = server.get(f"/console{path}").text
        assert ("<img" in text.lower(), html.escape(QUERY) in text.lower()) == (False, True), path
    assert re.search(r'靴</a>.*?"num">1<', server.get("/console").text, re.DOTALL)
    for path in (f"/ads/{ad['id']}?format=csv", "/spend?by=query&format=csv"):
        (row,) = csv.DictReader(server.get(f"/console{path}").text.splitlines())
        assert (row["query"], row["spend"]) == (f"'{QUERY}", "0.10")
    assert "$0.10" in server.get("/console/advertiser", params={"name": "../=a"}).text
    assert "2 matching auctions" in server.get(f"/console/auctions?placement={placement}").text


def test_pages_of_clicks_reach_each_once_though_they_share_a_time(database, tmp_path):
    names = [f"a{n}" for n in range(120)]
    with Server(tmp_path, database) as server:
        with opened(database) as store:
            happen(store, clock.now(), names, [(name, "click") for name in names])
        pages = [server.get(f"/console/billing/clicks?page={n}").text for n in (1, 2, 3)]
    assert sorted(re.findall(r"/console/auctions/(\w+)", "".join(pages))) == sorted(names)
    assert ["Older clicks" in page for page in pages] == [True, True, False]


def test_the_overview_says_when_the_log_is_not_being_sealed(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:

        def warns():
            return "not being sealed" in server.get("/console").text

        server.sql("ALTER TABLE log_blocks RENAME TO elsewhere")
        server.clear({"slots": [{"id": "s"}], "bids": []})
        wait_until(warns)
        server.sql("ALTER TABLE elsewhere RENAME TO log_blocks")
        wait_until(lambda: not warns())


def test_each_form_shows_all_its_errors_at_once(api):
    campaign = new_campaign(api)["id"]
    slots = {"slots/0/id": "a", "slots/0/floor_cpc": "cheap", "slots/0/position_factor": "2"}
    for path, wrong, right in (
        (
            "new-campaign",
            {
                "id": campaign,
                "advertiser": "",
                "currency": "dollars",
                "daily_budget": "-1",
                "ends_at": "soon",
                "pacing": "slow",
            },
            {},
        ),
        (
            f"campaigns/{campaign}/new-ad",
            {"id": "a b", "offer": "1,5", "max_price": "-1", "keywords": "!", "placements": "a b"},
            {},
        ),
        (
            "new-placement",
            {"id": "", "default_ctr": "0", "slots/1/id": "a"}
            | {k: slots[k] for k in list(slots)[1:]},
            {"slots/0/id": "a"},
        ),
    ):
        assert faulty_inputs(api.post(f"/console/{path}", data=wrong | right)) == wrong.keys()


def test_a_placements_rows_add_and_remove_slots(api):
    name = new_id()
    rows = {"slots/0/id": "a", "slots/2/id": "b", "slots/2/floor_cpc": "0.5", "slots/3/id": "c"}
    assert api.post("/console/new-placement", data={"id": name} | rows).status_code == 303
    edit = {"version": 1, "slots/0/id": "", "slots/4/id": "d"}
    assert api.post(f"/console/placements/{name}/edit", data=edit).status_code == 303
    slots = [{"id": "b", "floor_cpc": 0.5}, {"id": "c"}, {"id": "d"}]
    assert api.get(f"/v1/placements/{name}").json()["slots"] == slots
    assert api.post(f"/console/placements/{name}/edit", data=edit).status_code == 412
