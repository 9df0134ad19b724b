"""What each role sees and may change in the console, and what other sites' pages may not."""

from contextlib import closing
from itertools import product
from types import SimpleNamespace

import httpx
import pytest
from playwright.sync_api import expect

from app.console.routes import router
from harness.servers import Server, scratch_database
from tests.support.console import WIDTHS, check_page, execute, fill, marketplace, open_tab, press

AUDIT, MANAGE = {"audit"}, {"manage"}
PAGES = {
    "GET /auctions": AUDIT,
    "GET /auctions/{id}": AUDIT,
    "GET /auctions/{id}/request": AUDIT,
    "GET /auctions/{id}/try": AUDIT,
    "POST /auctions/{id}/try": AUDIT,
    "GET /spend": AUDIT,
    "GET /spend.csv": AUDIT,
    "GET /floors": AUDIT,
    "GET /ads/{id}/landscape": AUDIT | MANAGE,
    "GET /campaigns": AUDIT | MANAGE,
    "GET /campaigns/{id}": AUDIT | MANAGE,
    "GET /ads/{id}": AUDIT | MANAGE,
    "GET /ads.csv": AUDIT | MANAGE,
    "GET /campaigns.csv": AUDIT | MANAGE,
    "POST /campaigns/{id}/status": MANAGE,
    "POST /ads/{id}/status": MANAGE,
    **{
        f"{method} /{path}": MANAGE
        for method in ("GET", "POST")
        for path in (
            *("new-campaign", "import", "campaigns/{id}/new-ad"),
            *("campaigns/{id}/edit", "ads/{id}/edit"),
        )
    },
}
OPEN = {"GET /", "GET ", "GET /console.css", "POST /sign-in", "POST /sign-out"}


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    with scratch_database("sqlite", folder) as url, Server(folder, url) as server:
        market = marketplace(server)
        keys = {role: server.new_key(role) for role in ("serve", "audit", "manage")}
        yield SimpleNamespace(server=server, market=market, keys=keys)


def signed_in(locked, role):
    client = httpx.Client(base_url=f"{locked.server.url}/console", timeout=120)
    client.post("/sign-in", data={"key": locked.keys.get(role, "")})
    return client


def call(client, market, page, **options):
    method, path = page.split()
    made = {"auctions": market.auction, "ads": market.ads["won"]}.get(path.split("/")[1])
    return client.request(method, path.format(id=(made or market.campaign)["id"]), **options)


def versions(locked):
    return locked.server.sql("SELECT count(*) FROM versions")


def routes_of(router):
    for route in router.routes:
        if inner := getattr(route, "original_router", None):
            yield from routes_of(inner)
        else:
            yield from (f"{m} {route.path.removeprefix('/console')}" for m in route.methods)


def test_every_page_is_listed_here():
    assert set(routes_of(router)) == PAGES.keys() | OPEN


@pytest.mark.parametrize("role", ["nobody", "serve", "audit", "manage"])
def test_each_role_gets_its_own_pages_and_no_others(locked, role):
    market, before = locked.market, versions(locked)
    bearer = {"Authorization": f"Bearer {locked.keys.get(role)}"}
    with (
        closing(signed_in(locked, role)) as session,
        httpx.Client(base_url=session.base_url, headers=bearer, timeout=120) as program,
    ):
        for client, (page, roles) in product((session, program), PAGES.items()):
            form = None if role in roles else {"version": 1, "status": "paused"}
            response = call(client, market, page, data=form)
            if role not in roles:
                assert response.status_code in (401, 403), page
                assert market.campaign["advertiser"] not in response.text
            else:  # an empty form is refused for being empty
                assert response.status_code in ((200,) if "GET" in page else (200, 400, 422)), page
            if role == "manage":
                assert market.auction["id"] not in response.text or role not in roles
    assert versions(locked) == before


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.test"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"},
    ],
)
def test_another_sites_page_changes_nothing(locked, api, headers):
    form, before = {"version": 1, "status": "paused"}, versions(locked)
    with closing(signed_in(locked, "manage")) as session:
        for page in (page for page in PAGES if page.startswith("POST") and PAGES[page] == MANAGE):
            assert call(session, locked.market, page, data=form, headers=headers).status_code == 403
    assert versions(locked) == before
    assert api.post("/console/new-campaign", data=form, headers=headers).status_code == 403


@pytest.mark.parametrize("width", WIDTHS.values())
def test_signing_in_leads_to_what_the_key_may_see_and_do(browser, locked, width):
    url, ad = locked.server.url, locked.market.ads["outbid"]["id"]
    with open_tab(browser, width) as page:
        tabs = page.locator(".tabs a")

        def sign_in(role):
            fill(page, {"API key": locked.keys.get(role, "wrong")})
            press(page, "Sign in")

        page.goto(url)
        for role, words in (("nobody", "unknown"), ("serve", "audit or manage role")):
            sign_in(role)
            check_page(page, "sign-in", words)
        sign_in("manage")
        expect(tabs).to_have_text(["Campaigns", "API docs"])
        page.goto(url)
        expect(page.get_by_role("heading", level=1)).to_have_text("Campaigns")
        assert page.goto(f"{url}/console/auctions").status == 403
        check_page(page, "forbidden", "audit role")
        page.goto(f"{url}/console/ads/{ad}/edit")
        fill(page, {"Cap": str(width)})
        press(page, "Save")
        expect(page.locator("#history li").first).to_contain_text("By the key")
        press(page, "Sign out")

        page.goto(f"{url}/console/ads/{ad}")
        sign_in("audit")
        check_page(page, "ad-for-an-auditor", ad, locked.market.auction["id"])
        expect(page.locator("main form").or_(page.get_by_text("Edit"))).to_have_count(0)


def test_keys_work_from_the_docs_page(browser, locked):
    with open_tab(browser, WIDTHS["desktop"]) as page:
        page.goto(f"{locked.server.url}/docs#/Auctions/clear_auction")
        assert execute(page).status == 401
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".modal-ux input").fill(locked.keys["serve"])
        page.locator(".modal-ux button.authorize").click()
        page.locator(".modal-ux .btn-done").click()
        assert execute(page).status == 201


def test_one_auctions_prices_are_not_given_away_to_a_key_that_may_not_see_bids(locked):
    for role, drawn in (("manage", False), ("audit", True)):
        with closing(signed_in(locked, role)) as session:
            html = call(session, locked.market, "GET /ads/{id}/landscape").text
        assert ("<polyline" in html, "give away" in html) == (drawn, not drawn)
