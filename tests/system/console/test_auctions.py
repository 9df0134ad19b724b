"""The console's pages about auctions, and the docs page, in a real browser."""

import json
import re
from random import Random

import pytest
from playwright.sync_api import expect

from harness.servers import Server, wait_until
from harness.synthetic import synthetic_auction
from tests.support.auctions import SCENARIOS, auction, cpc, cpm, example, unique
from tests.support.console import (
    WIDTHS,
    check_page,
    execute,
    fill,
    hostile,
    marketplace,
    open_tab,
    press,
    shows,
    unfold,
)
from tests.support.markets import seeded, wild_auction


@pytest.fixture
def page(browser):
    with open_tab(browser, WIDTHS["desktop"]) as tracker:
        yield tracker


@pytest.fixture(params=WIDTHS)
def each_width(request, browser):
    with open_tab(browser, WIDTHS[request.param]) as tracker:
        yield tracker


@pytest.fixture
def empty_server(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        yield server


def test_a_newcomers_way_from_the_empty_console_to_a_confirmed_replay(page, empty_server):
    page.goto(empty_server.url)
    check_page(page, "no-auctions", "No auctions yet")
    page.get_by_role("link", name="Run an auction").click()
    first, second = execute(page), execute(page)
    assert (first.status, second.status) == (201, 201)
    expect(page.locator(".live-responses-table")).to_contain_text("1066667")
    for name in ("CPC against CPM", "A hard cap sets the price"):
        page.locator(".opblock-section-request-body select").last.select_option(label=name)
        expect(page.locator("textarea")).not_to_contain_text("side")
        assert execute(page).status == 201
    made = first.json()["id"]
    empty_server.report(made, "top", "click")

    page.goto(empty_server.url)
    shows(page.locator("#spend"), r"\$1.12")
    press(page, "Auctions")
    expect(page.get_by_label("Totals over time").first).to_contain_text("$1.12")
    press(page, made)
    unfold(page)
    shows(page.get_by_role("region", name="Winners"), "1.07 per click")
    chart = page.get_by_role("img", name=re.compile(r"from top .* Floor 5.00. Price 56.00"))
    expect(chart).to_be_visible()
    expect(page.locator("svg.curves").first.locator("polyline")).to_have_count(4)
    expect(page.locator("#prices")).to_contain_text("dune, who won nothing")
    shows(page.locator("#billed"), r"acme\s+click charged\s*Void\s+\$1.12")
    page.get_by_role("button", name="Replay with exact arithmetic").click()
    expect(page.get_by_role("status")).to_contain_text("Confirmed")


def test_an_auction_shows_its_terms_ads_exclusions_and_place_in_the_log(each_width, api):
    page, market = each_width, marketplace(api, hostile)
    made, ads = market.auction["id"], market.ads
    wait_until(lambda: api.get(f"/v1/auctions/{made}/proof").status_code == 200)
    page.goto(f"{api.url}/console/auctions/{made}")
    press(page, "Replay")
    unfold(page)
    check_page(page, "auction", market.top, market.campaign["advertiser"], "Confirmed")
    shows(page.get_by_role("region", name="Winners"), r"Floor CPC \$0.10[\s\S]* 0.01\s")
    for fate, facts in (
        ("won", r"3 at \$0.00, 1 at \$1.50, 0 at \$2.*Max price \$1.90.*Quality 2.*CTR 0.05"),
        ("passed_over", r"passed over.*Bid per click \$1.20"),
        ("outbid", r"It sets the price of.*dearer.*Own floor \$0.30"),
        ("below_floor", "under the floor.*Group"),
    ):
        row = page.locator("#bids .rows > li", has=page.get_by_role("link", name=ads[fate]["id"]))
        expect(row.filter(has_text=f"{ads[fate]['id']}, version 1")).to_contain_text(
            re.compile(facts, re.DOTALL)
        )
    shows(page.locator("#left-out"), rf"was paused.\s+{ads['paused']['id']}")
    shows(page.locator("#left-out"), r"had this id.\s+n-.*<img")
    index = api.get(f"/v1/auctions/{made}/proof").json()["index"]
    shows(page.locator("#sealed"), f"at index {index:,} of")
    sent = api.get(page.get_by_role("link", name="Download the request").get_attribute("href"))
    assert sent.json() == api.get(f"/v1/auctions/{made}").json()["request"]

    press(page, f"{market.label}: {market.label}")
    check_page(page, "auctions", made, market.campaign["advertiser"], "1 matching auction")
    expect(page.get_by_label("Label’s value")).to_have_value(market.label)


def points_of(line):
    return [tuple(map(float, point.split(","))) for point in line.get_attribute("points").split()]


@pytest.mark.parametrize(
    ("bids", "slot", "marks", "share"),
    [
        ([cpm("a", 40, quality=2), cpm("b", 60)], {"floor_cpm": 5}, "Floor 10.00. Score 60", 3 / 4),
        ([cpc("a", 2), cpm("b", 10)], {"floor_cpc": 0.5}, "Price at floor 25.00", 1 / 4),
        ([cpm("a", 40, quality=3, min_price=20), cpm("b", 9)], {}, "Score at floor 60.00", 1 / 2),
    ],
)
def test_a_sale_is_drawn_on_its_winners_curve_over_the_score(page, api, bids, slot, marks, share):
    made = api.clear({"slots": [{"id": "top", **slot}], "bids": bids})["id"]
    page.goto(f"{api.url}/console/auctions/{made}")
    unfold(page)
    chart = page.get_by_role("img", name=marks)
    (origin, _), *_, (left, high), (right, low) = [(52, 0), *points_of(chart.locator(".heavy"))]
    x, y = (float(chart.locator("circle").get_attribute(name)) for name in ("cx", "cy"))
    assert (x - origin) / (right - origin) == pytest.approx(share, abs=0.002)
    assert y == pytest.approx(high + (low - high) * (x - left) / (right - left), abs=0.3)


def test_an_advertiser_keeps_its_colour_and_curves_differ_by_more_than_colour(page, api):
    made = api.clear(synthetic_auction(Random(0), 9, 4))["id"]
    page.goto(f"{api.url}/console/auctions/{made}")
    unfold(page)
    charts = page.locator("svg.curves").evaluate_all(
        """charts => charts.map(chart => [...chart.querySelectorAll("polyline")].map(line => {
            const style = getComputedStyle(line);
            return [line.textContent, style.stroke, style.strokeDasharray];
        }))"""
    )
    assert len({tuple(name for name, *_ in chart) for chart in charts}) > 1
    styles = {tuple(line) for chart in charts for line in chart}
    assert len(styles) == len({line[0] for line in styles}) == len({line[1] for line in styles})
    assert [len({dash for *_, dash in chart}) for chart in charts] == [5] * 4


def test_amounts_are_short_until_full_figures_are_asked_for(each_width, api):
    page = each_width
    page.goto(f"{api.url}/console/auctions/{api.clear(example())['id']}")
    unfold(page)
    check_page(page, "example")
    assert "1.066667" not in page.locator("main").inner_text()
    shows(page.locator("#bids"), r"It won side at \$1.07 per click")
    page.get_by_label("Full figures").check()
    shows(page.locator("#bids"), r"It won side at \$1.066667 per click")
    assert "1.07" not in page.locator("main").inner_text()


def open_bid(page, name):
    bid = page.get_by_role("group", name=name)
    if bid.get_attribute("open") is None:
        bid.locator("summary").click()
    return bid


def test_try_a_change_shows_what_moved_and_stores_nothing(each_width, api):
    page, made = each_width, api.clear(example())["id"]
    stored = api.sql("SELECT count(*) FROM auctions")
    page.goto(f"{api.url}/console/auctions/{made}")
    unfold(page)
    press(page, "Try a change to dune")
    dune = page.get_by_role("group", name="dune")
    expect(dune.get_by_label("Bid", exact=True)).to_have_value("0  3\n0.8  2\n1.4  0")
    expect(dune.get_by_role("img")).to_be_visible()
    fill(dune, {"Predicted CTR": "4"})
    press(page, "Simulate")
    expect(page.get_by_role("alert")).to_contain_text(
        re.compile("dune, Predicted CTR.* 4% is 0.04")
    )
    expect(dune.get_by_label("Predicted CTR")).to_have_value("4")

    dune.get_by_label("Withdraw").check()
    new = open_bid(page, "A new bid")
    fill(new, {"Advertiser": "echo", "Bid": "side: 90"})
    new.get_by_label("Pricing").select_option("cpm")
    press(page, "Simulate")
    check_page(page, "change-example")
    shows(page.locator("#moved"), r"side new winner\s+bolt[\s\S]*echo\s+\$36.00 per thousand")
    expect(page.locator("#moved tfoot td").last).to_be_in_viewport(ratio=1)
    assert api.sql("SELECT count(*) FROM auctions") == stored


def test_try_a_change_edits_the_terms_of_one_stored_ad_among_several(each_width, api):
    page, market = each_width, marketplace(api, hostile)
    ads = {fate: ad["id"] for fate, ad in market.ads.items()}
    page.goto(f"{api.url}/console/auctions/{market.auction['id']}/try")
    press(page, "Simulate")
    top = page.locator("#moved tbody tr").first
    expect(page.locator("#moved")).not_to_contain_text(re.compile("[▲▼]|new winner"))

    fill(open_bid(page, ads["outbid"]), {"Quality": "1", "Bid": f"{market.top}: 1.5"})
    open_bid(page, ads["won"]).get_by_label("Withdraw").check()
    press(page, "Simulate")
    shows(top, rf"{ads['won']}\s+\$1.00 per click[^$]*{ads['passed_over']}\s+\$0.75 per click")
    page.get_by_text("Why the new prices").click()
    check_page(page, "change", market.side, market.rival["advertiser"])

    fill(page.get_by_role("group", name=f"Slot {market.top}"), {"Floor CPC": "0.9"})
    press(page, "Simulate")
    shows(top, rf"{ads['passed_over']}\s+\$0.90 per click")
    fill(open_bid(page, ads["passed_over"]), {"Own floor": "1.1"})
    press(page, "Simulate")
    shows(top, rf"{ads['passed_over']}\s+\$1.10 per click")

    fill(open_bid(page, "A new bid"), {"Advertiser": "echo", "Bid": f"{hostile()}: 1"})
    press(page, "Simulate")
    check_page(page, "change-refused", "A new bid, Bid: No slot is named")


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ({"advertiser-new": "echo"}, "A new bid, Bid: Give a value or a curve."),
        ({"advertiser-new": "acme", "offer-new": "1", "ctr-new": "0.1"}, "each a different ad"),
        ({"offer-0": "1,5"}, "acme, Bid: &#34;1,5&#34; is not a number"),
        ({"offer-0": "0 1\n1 2"}, "acme, Bid: Utility must fall"),
        ({"quality-1": "1e999"}, "bolt, Quality: "),
        ({"floor_cpc-1": "-1"}, "side, Floor CPC: "),
    ],
)
def test_a_slip_in_a_change_is_refused_in_the_forms_words(api, typed, words):
    response = api.post(f"/console/auctions/{api.clear(example())['id']}/try", data=typed)
    assert response.status_code == 422
    assert words in response.text


def test_a_change_shows_all_its_slips_at_once(api):
    typed = {"offer-0": "1,5", "max_price-2": "much", "quality-1": "-1", "floor_cpm-0": "x"}
    text = api.post(f"/console/auctions/{api.clear(example())['id']}/try", data=typed).text
    assert set(re.findall(r'<li class="name">\w+, ([\w ]+):', text)) == {
        "Bid",
        "Max price",
        "Quality",
        "Floor CPM",
    }


@pytest.mark.parametrize(
    ("path", "words", "box"),
    [
        ("auctions?id=a&from=2027-01-01&to=2026-01-01", "Swap", "Id starts with"),
        ("auctions?id=a%25", "letters", "Id starts with"),
        ("auctions?text=a", "name too", "Label’s value"),
        ("ads?campaign=a%25", "not an id", "Campaign"),
        ("spend?time_zone=atlantis&advertiser=a", "IANA", "Advertiser"),
    ],
)
def test_a_bad_search_keeps_its_form(page, api, path, words, box):
    assert page.goto(f"{api.url}/console/{path}").status == 422
    expect(page.get_by_role("alert")).to_contain_text(words)
    expect(page.get_by_label(box)).to_have_value(re.compile("^a"))


def test_a_search_works_by_keyboard_and_its_charts_count_what_it_found(page, server):
    winner, prefix = unique("winner"), unique("found")
    for number, (name, floor) in enumerate([(winner, 1000), (winner, 2000), (unique(), 4000)]):
        labels = {"page": f"{prefix} {number > 0}"}
        body = auction(cpm(name, 9000), floors=[floor], id=f"{prefix}-{number}", labels=labels)
        server.report(server.clear(body)["id"], "s1", "impression")
    rows = page.get_by_role("region", name="Auctions").locator("tbody tr")

    def finds(count, total):
        expect(rows).to_have_count(count)
        expect(page.locator(".figure")).to_have_text([f"${total}", "100.0%", f"${total}"])

    page.goto(f"{server.url}/console/auctions")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to content")).to_be_focused()
    page.keyboard.press("Enter")
    while page.evaluate("document.activeElement.name") != "id":  # past the periods
        page.keyboard.press("Tab")
    with page.expect_navigation():  # the page before it may list the same three auctions
        page.keyboard.type(prefix + "\n")
    finds(3, "7.00")
    for boxes, count, total in (
        ({"Id starts with": "", "Winner": winner}, 2, "3.00"),
        ({"Label": "page", "Label’s value": f"{prefix} True"}, 1, "2.00"),
        ({"Winner": ""}, 2, "6.00"),
    ):
        fill(page, boxes)
        press(page, "Search")
        finds(count, total)
    fill(page, {"Last day": "2020-01-01"})
    press(page, "Apply")
    expect(page.get_by_text("No auction matches")).to_be_visible()


def test_a_damaged_record_says_so(each_width, api):
    answer = api.clear(auction(cpm(hostile(), 1)))
    made, edit = answer["id"], "UPDATE auctions SET digest = :text WHERE id = :id"
    api.sql(edit, id=made, text=hostile())
    try:
        each_width.goto(f"{api.url}/console/auctions/{made}")
        check_page(each_width, "damaged", "Mismatch", "<img")
    finally:  # the server is shared
        api.sql(edit, id=made, text=answer["digest"])


def test_ten_thousand_bids_are_paged_and_searchable(page, api):
    made = api.clear(synthetic_auction(Random(0), 10_000, 40))["id"]
    page.goto(f"{api.url}/console/auctions/{made}")
    unfold(page)
    expect(page.locator("#bids .rows > li")).to_have_count(25)
    page.get_by_role("link", name="Next").click()
    expect(page.locator("#bids")).to_contain_text("Page 2 of 400")
    page.get_by_label("Advertiser or ad").fill("advertiser-9999")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Try a change to advertiser-9999").click()
    page.get_by_label("Bid", exact=True).first.fill("500")
    page.get_by_text("Simulate").click()
    expect(page.locator("#moved")).to_contain_text("advertiser-9999")


def test_pages_render_at_the_corners_of_the_contract_and_no_change_moves_nothing(api):
    scenarios = [scenario["request"] for scenario in SCENARIOS.values()]
    for request in (auction(), *scenarios, *map(wild_auction, seeded(40))):
        made = api.post("/v1/auctions", content=json.dumps(request)).json()["id"]
        tried = api.post(f"/console/auctions/{made}/try")
        for response in (api.get(f"/console/auctions/{made}"), tried):
            assert response.status_code == 200, (request, response.text)
            assert not re.search(r"\b(nan|inf)\b", response.text)
        assert not re.search("[▲▼]|new winner", tried.text), request
