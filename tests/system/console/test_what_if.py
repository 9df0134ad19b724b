"""The console's charts of floors and of an ad's other values, in a real browser."""

import pytest
from playwright.sync_api import expect

from tests.support.auctions import auction, cpc
from tests.support.catalog import new_ad, new_campaign
from tests.support.console import WIDTHS, check_page, fill, hostile, open_tab, press, shows


@pytest.fixture(params=WIDTHS)
def page(request, browser):
    with open_tab(browser, WIDTHS[request.param]) as tracker:
        yield tracker


def clear_all(server, auctions):
    results = server.post("/v1/auctions/batch", json={"auctions": auctions}).json()["results"]
    assert {result["status"] for result in results} == {201}


def dot_is_on_the_line(chart):
    dot = ",".join(chart.locator("circle").get_attribute(name) for name in ("cx", "cy"))
    return dot in chart.locator(".heavy").get_attribute("points").split()


def test_the_floor_chart_marks_the_floor_that_earns_most(page, api):
    label = hostile()
    clear_all(api, [auction(cpc(hostile(), 2), cpc("b", 0.5), labels={label: label})] * 40)
    page.goto(f"{api.url}/console/floors?label=unused")
    shows(page.get_by_role("status"), "too little traffic")
    fill(page, {"Label": label, "Label’s value": label})
    press(page, "Estimate")
    check_page(page, "floors", "The best floor is 2.00 USD per click", "sample of 40", "held fixed")
    rows = page.locator("tbody tr")
    shows(rows.first, r"As they were\s+\$25.00\s+100.0%\s+\$75.00")
    shows(rows.filter(has_text="best"), r"2.00 best\s+\$100.00\s+100.0%\s+\$0.00")
    charts = page.get_by_role("img", name="Best floor $2.00")
    expect(charts).to_have_count(3)
    assert all(map(dot_is_on_the_line, charts.all()))


def test_the_landscape_shows_what_other_values_would_win_and_spend(page, api):
    ad, slot = new_ad(api, new_campaign(api, advertiser=hostile()), value=1.5)["id"], hostile()
    page.goto(f"{api.url}/console/ads/{ad}")
    press(page, "Try other bids")
    shows(page.get_by_role("status"), "nothing to estimate from")
    expect(page.locator("main svg")).to_have_count(0)
    candidates = {"ads": [ad], "ctr": [0.05]}
    clear_all(
        api,
        [
            {"slots": [{"id": slot}], "bids": [cpc(hostile(), rival)], "candidates": candidates}
            for rival in (1.01, 2.01) * 10
        ],
    )
    press(page, "7 days")
    check_page(page, "landscape", "took part in 20")
    rows = page.locator("tbody tr")
    shows(rows.filter(has_text="now"), r"1.50 now\s+10\s+0.50\s+\$0.5\d")
    shows(rows.last, r"\s20\s+1.00\s+\$1.51")
    charts = page.get_by_role("img", name="Now $1.50")
    expect(charts).to_have_count(3)
    assert all(map(dot_is_on_the_line, charts.all()))

    fill(page, {"First day": "2027-01-02", "Last day": "2027-01-01"})
    press(page, "Apply")
    check_page(page, "bad-search", "Swap")
    expect(page.get_by_label("First day")).to_have_value("2027-01-02")
