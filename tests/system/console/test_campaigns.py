"""The console's pages about campaigns, ads and spend, and their forms, in a real browser."""

import csv
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.auctions import unique
from tests.support.catalog import new_ad, new_campaign, new_id
from tests.support.console import (
    WIDTHS,
    check_page,
    fill,
    hostile,
    marketplace,
    open_tab,
    press,
    shows,
)


@pytest.fixture(params=WIDTHS)
def page(request, browser):
    with open_tab(browser, WIDTHS[request.param]) as tracker:
        yield tracker


def stored(server, path, *names):
    found = server.get(f"/v1/{path}").json()
    return [found[name] for name in names]


def win_and_click(server, ad, price):
    slots, candidates = [{"id": "s", "floor_cpc": price}], {"ads": [ad["id"]], "ctr": [0.001]}
    made = server.clear({"slots": slots, "candidates": candidates})["id"]
    assert server.report(made, "s", "click") == ["charged"]
    return made


def test_a_campaign_shows_its_spend_its_ads_their_history_and_why_they_lost(page, api):
    market = marketplace(api, hostile)
    campaign, ads = market.campaign, {fate: ad["id"] for fate, ad in market.ads.items()}
    api.http.patch(f"/v1/ads/{ads['below_floor']}", json={"value": {market.top: 0.02}})
    page.goto(f"{api.url}/console/campaigns")
    fill(page, {"Advertiser": campaign["advertiser"]})
    press(page, "Search")
    check_page(page, "campaigns", campaign["advertiser"])
    shows(page.locator("tbody tr"), r"serving\s+Today \$1.00 of \$50.00[\s\S]*100.0%[^$]*\$1.00")
    export = api.get(page.get_by_role("link", name="Export ads").get_attribute("href"))
    assert (ads["won"] in export.text, ads["outbid"] in export.text) == (True, False)

    press(page, campaign["id"])
    check_page(page, "campaign", campaign["advertiser"], "$1.00 spent")
    for fate, words in (
        ("won", "won 1"),
        ("passed_over", "passed over 1"),
        ("below_floor", "under the floor 1"),
        ("paused", "paused 1"),
    ):
        shows(page.locator("#ads tbody tr", has_text=ads[fate]), words)

    press(page, ads["below_floor"])
    check_page(page, "ad", market.ads["below_floor"]["group"], market.top)
    shows(page.locator("#results"), rf"1 time\s+.*under the floor[^$]*{market.auction['id']}")
    shows(page.locator("#history"), r"Version 2[^$]*0.01 → .*0.02\s+Version 1")
    page.goto(f"{api.url}/console/ads/{ads['outbid']}")
    shows(page.locator("#results"), r"outbid 1 time\s+Other bids")


@pytest.mark.parametrize("budgets", [{"daily_budget": 40}, {"total_budget": 40}])
def test_the_days_spend_is_drawn_against_the_even_line(server, budgets):
    now = datetime.now(UTC)
    noon = f"Etc/GMT{now.hour - 12:+d}"
    hours = {"starts_at": now - timedelta(hours=1), "ends_at": now + timedelta(hours=3)}
    times = {name: moment.isoformat() for name, moment in hours.items()}
    campaign = new_campaign(server, time_zone=noon, pacing="asap", **budgets, **times)
    ad = new_ad(server, campaign, value=20)
    voided = [win_and_click(server, ad, price) for price in (12, 8, 5)][-1]
    server.report(voided, "s", "void")
    html = server.get(f"/console/campaigns/{campaign['id']}").text
    even, spent = (
        [tuple(map(float, point.split(","))) for point in points.split()]
        for points in re.findall(r'<polyline [^>]*points="([^"]*)"', html)
    )
    (left, zero), (right, budget) = even
    shares = [((x - left) / (right - left), (y - zero) / (budget - zero)) for x, y in spent]
    assert shares[-1] == pytest.approx((0.25, 0.5), abs=0.01)
    assert max(share for time, share in shares if time < 0.24) == 0
    assert shares[1] == pytest.approx((0.25, 0), abs=0.01)  # flat until the first click
    assert re.search(r"20.00 spent. Spending evenly, it would be at [^.]*10\.", html)


def test_forms_make_a_campaign_and_an_ad_and_keep_what_was_typed(page, api):
    name, ad, advertiser, slot, group = new_id(), new_id(), hostile(), hostile(), hostile()
    page.goto(f"{api.url}/console/campaigns")
    press(page, "New campaign")
    typed = {
        "Id": new_campaign(api)["id"],
        "Advertiser": advertiser,
        "Daily budget": "12,50",
        "Starts": "2026-03-01",
        "Time zone": "Paris",
    }
    fill(page, typed)
    press(page, "Save")
    shows(page.get_by_role("alert"), "Another campaign has this id[^$]*Daily budget")
    fill(page, {"Id": name})
    press(page, "Save")
    check_page(page, "new-campaign", "decimal point", '"Europe/Paris"')
    expect(page.locator("[aria-invalid]")).to_have_count(2)
    for label, text in (typed | {"Id": name}).items():
        expect(page.get_by_label(label, exact=True)).to_have_value(text)
    fill(page, {"Daily budget": "12.500000001", "Time zone": "Europe/Paris"})
    press(page, "Save")
    shows(page.get_by_role("status"), "Saved. This is version 1.")
    assert stored(api, f"campaigns/{name}", "advertiser", "daily_budget", "starts_at") == [
        advertiser,
        "12.500000001",
        "2026-02-28T23:00:00.000000Z",
    ]

    press(page, "New ad")
    curves = f"{slot}:\n0 3\n1.4 0\nside:\n0 1\n0.5 2"
    fill(page, {"Id": ad, "Bid": curves, "Max price": "1.2", "Group": group})
    press(page, "Save")
    shows(page.get_by_role("alert"), "Bid: Utility must fall")
    expect(page.get_by_label("Bid", exact=True)).to_have_value(curves)
    fill(page, {"Bid": curves.replace("0.5 2", "0.5 0")})
    press(page, "Draw it")
    page.get_by_text("How to write").click()
    check_page(page, "new-ad", slot)
    expect(page.get_by_role("img", name="Max price 1.20").locator("polyline")).to_have_count(2)
    assert api.get(f"/v1/ads/{ad}").status_code == 404
    press(page, "Save")
    assert stored(api, f"ads/{ad}", "slot_utilities", "max_price", "group", "campaign") == [
        {slot: [[0, 3], [1.4, 0]], "side": [[0, 1], [0.5, 0]]},
        1.2,
        group,
        name,
    ]


@pytest.mark.parametrize(
    ("kind", "ours", "theirs"),
    [
        ("campaign", ("Daily budget", "daily_budget", "7.00"), {"total_budget": "90.00"}),
        ("ad", ("Max price", "max_price", 7), {"group": hostile()}),
    ],
)
def test_no_form_overwrites_a_change_made_meanwhile(page, api, kind, ours, theirs):
    campaign = new_campaign(api, advertiser=hostile())
    path = f"{kind}s/{(campaign if kind == 'campaign' else new_ad(api, campaign))['id']}"
    label, field, value = ours
    page.goto(f"{api.url}/console/{path}")
    press(page, "Edit")
    fill(page, {label: "7"})
    api.http.patch(f"/v1/{path}", json=theirs)
    press(page, "Save")
    check_page(page, f"edit-{kind}", "meanwhile", *theirs.values())
    assert stored(api, path, field, "version") == [None, 2]
    press(page, "Save")
    assert stored(api, path, field, *theirs, "version") == [value, *theirs.values(), 3]

    press(page, f"Pause this {kind}")
    assert stored(api, path, "status", field) == ["paused", value]
    api.http.patch(f"/v1/{path}", json={field: 8})
    press(page, f"Resume this {kind}")
    check_page(page, "stale", "Someone changed")
    assert stored(api, path, "status") == ["paused"]
    press(page, "See it as it is now")
    press(page, f"Resume this {kind}")
    assert stored(api, path, "status", "version") == ["active", 6]


def test_saving_an_untouched_form_makes_no_version(page, api):
    campaign = new_campaign(
        api,
        advertiser=f" {hostile()} ",
        time_zone="Europe/Paris",
        starts_at="2026-10-25T01:30:00.000001Z",  # the second 02:30 of that night
        ends_at="9999-12-31T23:59:59Z",
        total_budget="8999999999.999999999",
    )
    by_slot = {" a: ": 0.1 + 0.2, '"b"': 1e-9, "none": 0, "\u2028": 1}
    ad = new_ad(api, campaign, value=by_slot, believed_ctr=by_slot, group=" ", min_price=0)
    for path in (f"campaigns/{campaign['id']}", f"ads/{ad['id']}"):
        page.goto(f"{api.url}/console/{path}/edit")
        press(page, "Save")
        shows(page.get_by_role("status"), "This is version 1.")


def test_a_file_is_checked_and_then_imported_without_choosing_it_again(page, api):
    campaign, ad, advertiser = (
        new_id(),
        new_id(),
        "é" + hostile().replace("\u202e", ""),
    )  # not in cp1252
    quoted = advertiser.replace('"', '""')

    def choose(value):
        text = f'ad,campaign,advertiser,pricing,value\r\n{ad},{campaign},"{quoted}",cpc,{value}\r\n'
        file = {"name": hostile(), "mimeType": "text/csv", "buffer": text.encode("cp1252")}
        page.get_by_label("CSV file").set_input_files(file)

    page.goto(f"{api.url}/console/campaigns")
    press(page, "Import")
    choose("<img src=x>")
    press(page, "Check")
    shows(page.get_by_role("alert"), "encoding")
    fill(page, {"Encoding": "cp1252"})
    press(page, "Check")
    check_page(page, "import-refused", "Row 2, column value", "<img src=x>")
    choose("1.5")
    press(page, "Check")
    check_page(page, "import", "Nothing is stored yet", "Ads: 1 new")
    assert api.get(f"/v1/ads/{ad}").status_code == 404
    press(page, "Import")
    shows(page.get_by_role("status"), "Imported")
    assert stored(api, f"ads/{ad}", "advertiser", "value") == [advertiser, 1.5]


@pytest.mark.parametrize(
    "sent",
    [
        {"data": {"file": "ad"}},
        {"files": {"action": (None, "import")}},
        {"files": {"kept": (None, "*")}},
        {
            "content": b"--b\r\n\r\nad",
            "headers": {"Content-Type": "multipart/form-data; boundary=b"},
        },
    ],
)
def test_an_upload_that_is_not_whole_imports_nothing(api, sent):
    response = api.post("/console/import", **sent)
    assert response.status_code in (400, 422)
    assert "Nothing was imported" in response.text


def test_spend_by_advertiser_campaign_and_day_equals_its_csv(page, server):
    advertiser = hostile()
    first, second = (new_campaign(server, advertiser=advertiser) for _ in range(2))
    for campaign, price in ((first, 0.25), (first, 0.5), (second, 1.000001)):
        win_and_click(server, new_ad(server, campaign), price)
    page.goto(f"{server.url}/console/spend")
    fill(page, {"Advertiser": advertiser})
    press(page, "Show")
    shows(page.locator("tbody tr"), r"\s3\s[\s\S]*\$1.75")
    page.get_by_label("By", exact=True).select_option(label="Campaign")
    press(page, "Show")
    shows(page.locator("tbody"), rf"{second['id']}[\s\S]*\$1.00[\s\S]*{first['id']}[\s\S]*\$0.75")
    check_page(page, "spend", advertiser, "1.750001")
    with page.expect_download() as caught:
        page.get_by_role("link", name="Download CSV").click()
    rows = csv.DictReader(caught.value.path().read_text("utf-8-sig").splitlines())
    assert [row["spend"] for row in rows] == ["1.000001", "0.75"]
    released = server.get("/console/spend.csv", params={"advertiser": advertiser, "by": "day"})
    report = {"advertiser": advertiser, "group_by": "day", "format": "csv"}
    assert released.content == server.get("/v1/reports/spend", params=report).content


def test_long_lists_are_paged(api):
    advertiser, prefix = unique(), new_id()
    rows = (f"{prefix}-{n:03},{prefix}-{max(n, 55):03},{advertiser},cpc,1" for n in range(110))
    api.post("/v1/ads/import", content="\n".join(["ad,campaign,advertiser,pricing,value", *rows]))
    for budget in range(11):
        api.http.patch(f"/v1/campaigns/{prefix}-055", json={"daily_budget": budget})

    def pages(path, query, item, link):
        while query is not None:
            html = api.get(path + query.replace("&amp;", "&")).text
            yield len(re.findall(item, html))
            following = re.search(f'href="([^"#]*)[^"]*">{link}', html)
            query = following and following[1]

    listed = pages("/console/campaigns", f"?advertiser={advertiser}", "Today ", "Next")
    assert list(listed) == [50, 5]
    path = f"/console/campaigns/{prefix}-055"
    assert list(pages(path, "", "Bid [$]", "Next")) == [50, 6]
    assert list(pages(path, "", "<b>Version", "Older versions")) == [10, 2]
