"""The console and the docs page, in a real browser."""

import json
import re
from random import Random

import pytest
from playwright.sync_api import expect

from app.service.synthetic import synthetic_auction
from tests.support.auctions import auction, cpc, cpm, example, unique
from tests.support.markets import seeded, wild_auction
from tests.support.servers import Server

PHONE = {"width": 360, "height": 740}


@pytest.fixture
def page(browser):
    """A tab that fails the test if a page runs into an error, or asks anything of the internet."""
    problems = []

    def only_loopback(route):
        if route.request.url.startswith("http://127.0.0.1:"):
            route.continue_()
        else:
            problems.append(route.request.url)
            route.abort()

    with browser.new_context() as context:
        context.route("**/*", only_loopback)
        tab = context.new_page()
        tab.on("pageerror", lambda error: problems.append(error))
        tab.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        tab.on("console", lambda m: "Content Security Policy" in m.text and problems.append(m.text))
        yield tab
    assert problems == []


def execute(page):
    with page.expect_response(lambda response: response.request.method == "POST") as caught:
        page.get_by_role("button", name="Execute").click()
    return caught.value


def test_a_newcomers_way_from_the_empty_console_to_a_confirmed_replay(page, own_server):
    page.goto(own_server.url)
    page.get_by_role("link", name="Run an auction").click()
    first, second = execute(page), execute(page)
    assert (first.status, second.status) == (201, 201)
    expect(page.locator(".live-responses-table")).to_contain_text("1066667")
    for name in ("CPC against CPM", "A hard cap sets the price"):
        page.locator(".opblock-section-request-body select").last.select_option(label=name)
        expect(page.locator("textarea")).not_to_contain_text("side")
        assert execute(page).status == 201
    made = first.json()["id"]
    own_server.report(made, "top", "click")

    page.goto(own_server.url)
    expect(page.get_by_label("Totals over time").first).to_contain_text("1.12 USD")
    page.get_by_role("link", name=made).click()
    expect(page.get_by_role("region", name="Winners")).to_contain_text("1.066667 per click")
    expect(
        page.get_by_role("img", name=re.compile(r"for top .* floor is 5.00 and the price 56.00"))
    ).to_be_visible()
    expect(page.locator("svg.curves").first.locator("polyline")).to_have_count(4)
    expect(page.locator("#prices")).to_contain_text("dune, who won nothing")
    expect(page.locator("#billed")).to_contain_text(re.compile(r"acme\s+click\s+1.12"))
    page.get_by_role("button", name="Replay in fractions").click()
    expect(page.get_by_role("status")).to_contain_text("Confirmed")


def test_keys_work_from_the_docs_page_and_sign_in_to_the_console(page, tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        serve, audit = server.new_key("serve"), server.new_key("audit")
        page.goto(f"{server.url}/docs#/Auctions/clear_auction")
        assert execute(page).status == 401
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".modal-ux input").fill(serve)
        page.locator(".modal-ux button.authorize").click()
        page.locator(".modal-ux .btn-done").click()
        made = execute(page).json()["id"]

        page.goto(f"{server.url}/console/auctions/{made}")
        for key, words in (("wrong", "unknown"), (serve, "audit role")):
            page.get_by_label("API key").fill(key)
            page.keyboard.press("Enter")
            expect(page.get_by_role("alert")).to_contain_text(words)
        page.get_by_label("API key").fill(audit)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", level=1)).to_contain_text(made)
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("Sign in")


def test_try_a_change_shows_what_moved_and_stores_nothing(page, api):
    made = api.clear(example())["id"]
    stored = api.sql("SELECT count(*) FROM auctions")
    page.goto(f"{api.url}/console/auctions/{made}")
    page.get_by_role("link", name="Try a change to dune").click()
    page.get_by_role("button", name="Simulate").click()
    expect(page.locator("#moved")).not_to_contain_text(re.compile("[▲▼]"))

    dune = page.get_by_role("group", name="dune")
    dune.get_by_label("Click rate", exact=True).fill("4")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("dune, click rate: .* 4% is 0.04"))
    dune.get_by_label("Withdraw").check()
    new = page.get_by_role("group", name="A new bid")
    new.get_by_label("Add an advertiser").fill("echo")
    new.get_by_label("Pricing").select_option("cpm")
    new.get_by_label("Value or curve").fill("[null, 90]")
    page.keyboard.press("Enter")
    expect(page.locator("#moved")).to_contain_text(re.compile(r"echo\s+36.00003 CPM\s+new winner"))
    assert api.sql("SELECT count(*) FROM auctions") == stored


def test_a_bid_left_blank_or_named_twice_is_refused_in_the_forms_words(page, api):
    page.goto(f"{api.url}/console/auctions/{api.clear(example())['id']}/try")
    new = page.get_by_role("group", name="A new bid")
    for name, words in (("echo", "needs a value or a curve."), ("acme", '"acme" is repeated.')):
        new.get_by_label("Add an advertiser").fill(name)
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text(words)


@pytest.mark.parametrize(
    ("query", "words"), [("id=a&from=2027-01-01&to=2026-01-01", "Swap"), ("id=a%25", "letters")]
)
def test_a_bad_search_keeps_its_form(page, api, query, words):
    assert page.goto(f"{api.url}/console/auctions?{query}").status == 422
    expect(page.get_by_role("alert")).to_contain_text(words)
    expect(page.get_by_label("Id starts with")).to_have_value(re.compile("^a"))


def test_search_by_id_winner_and_date_works_by_keyboard(page, server):
    winner = unique("winner")
    made = server.clear(auction(cpm(winner, 1), id=unique("found")))
    page.goto(server.url)
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to content")).to_be_focused()
    for key in ("Enter", "Tab"):
        page.keyboard.press(key)
    page.keyboard.type(made["id"][:-2] + "\n")
    rows = page.get_by_role("region", name="Auctions").locator("tbody tr")
    expect(rows).to_have_count(1)
    page.get_by_label("Id starts with").fill("")
    page.get_by_label("Winner").fill(winner)
    page.keyboard.press("Enter")
    page.wait_for_url(re.compile(winner))
    expect(rows).to_contain_text([made["id"]])
    page.get_by_label("Before").fill(made["created_at"][:10])
    page.get_by_role("button", name="Search").click()
    expect(page.get_by_text("No auction matches")).to_be_visible()


def test_users_text_stays_text_and_fits_a_phone(page, api):
    name = "</title></svg><img src=x onerror=alert(1)>\"'{{7*7}}" + "W" * 140
    request = auction(cpc(name, 2), cpm(name + "2", 30), labels={name: name})
    request["slots"][0]["id"] = name
    made = api.clear(request)["id"]
    api.report(made, name, "click")
    page.set_viewport_size(PHONE)
    for path in ("", f"/{made}?replay=float", f"/{made}/try"):
        page.goto(f"{api.url}/console/auctions{path}")
        if path.endswith("try"):
            page.get_by_role("button", name="Simulate").click()
            expect(page.locator("#moved")).to_be_visible()
        expect(page.locator("main")).to_contain_text(name)
        expect(page.locator("img")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_curves_differ_by_more_than_colour(page, api):
    made = api.clear(synthetic_auction(Random(0), 9, 1))["id"]
    page.goto(f"{api.url}/console/auctions/{made}")
    strokes = (
        "lines => lines.map(l => getComputedStyle(l)).map(s => s.strokeDasharray + s.strokeWidth)"
    )
    assert len(set(page.locator("polyline").evaluate_all(strokes))) == 5


def test_ten_thousand_bids_are_paged_and_searchable(page, api):
    made = api.clear(synthetic_auction(Random(0), 10_000, 40))["id"]
    page.goto(f"{api.url}/console/auctions/{made}")
    expect(page.locator("#bids .rows > li")).to_have_count(25)
    page.get_by_role("link", name="Next").click()
    expect(page.locator("#bids")).to_contain_text("Page 2 of 400")
    page.get_by_label("Advertiser", exact=True).fill("advertiser-9999")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Try a change to advertiser-9999").click()
    page.get_by_label("Value or curve").first.fill("500")
    page.keyboard.press("Enter")
    expect(page.locator("#moved")).to_contain_text("advertiser-9999")


def test_every_page_renders_at_the_corners_of_the_contract(api):
    for request in (auction(), *map(wild_auction, seeded(60))):
        made = api.post("/v1/auctions", content=json.dumps(request)).json()["id"]
        for path in (made, f"{made}/try"):
            response = api.get(f"/console/auctions/{path}")
            assert response.status_code == 200
            assert not re.search(r"\b(nan|inf)\b", response.text)
