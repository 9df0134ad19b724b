"""What each role sees and may change in the console, and what other sites' pages may not."""

from contextlib import closing
from itertools import product
from types import SimpleNamespace

import httpx
import pytest
from playwright.sync_api import expect

from app.console.routes import router
from app.core import clock
from app.core.clock import DAY
from harness.in_process import opened
from harness.servers import Server, scratch_database
from tests.support.catalog import put
from tests.support.console import WIDTHS, check_page, execute, fill, marketplace, open_tab, press
from tests.support.histories import happen

AUDIT, MANAGE, FINANCE, SERVE = {"audit"}, {"manage"}, {"finance"}, {"serve"}
PAGES = {
    "GET /auctions": AUDIT,
    "GET /auctions/{id}": AUDIT,
    "GET /auctions/{id}/request": AUDIT,
    "GET /auctions/{id}/try": AUDIT,
    "POST /auctions/{id}/try": AUDIT,
    "GET /advertisers": AUDIT,
    "GET /advertiser": AUDIT,
    "GET /ads": AUDIT | MANAGE,
    "GET /placements": AUDIT | MANAGE,
    "GET /placements/{id}": AUDIT | MANAGE,
    "GET /billing": AUDIT | FINANCE,
    "GET /billing/periods/{id}": AUDIT | FINANCE,
    "GET /billing/periods/{id}/statements.csv": AUDIT | FINANCE,
    "GET /billing/statements/{number}": AUDIT | FINANCE,
    "GET /billing/statements/{number}/entries.csv": AUDIT | FINANCE,
    "GET /billing/credits": AUDIT | FINANCE,
    "GET /billing/clicks": AUDIT,
    **{
        f"{method} /billing/{path}": roles
        for method in ("GET", "POST")
        for path, roles in (("close", FINANCE), ("new-credit", FINANCE), ("void", SERVE))
    },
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
            *("campaigns/{id}/edit", "ads/{id}/edit", "new-placement", "placements/{id}/edit"),
        )
    },
}
QUERIES = {
    "GET /advertiser": {"name": "acme"},
    "GET /billing/close": {"month": clock.to_text(clock.now() - 40 * DAY)[:7]},
}
OPEN = {"GET /", "GET ", "GET /console.css", "POST /sign-in", "POST /sign-out"}


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    with scratch_database("sqlite", folder) as url, Server(folder, url) as server:
        market = marketplace(server)
        put(server, "placements/first", slots=[{"id": "1"}])
        with opened(url) as database:
            happen(database, clock.now() - 100 * DAY, ["old"], [("old", "click")])
        put(server, "periods/first", until=clock.to_text(clock.now() - 99 * DAY))
        keys = {role: server.new_key(role) for role in ("serve", "audit", "manage", "finance")}
        yield SimpleNamespace(server=server, market=market, keys=keys)


def signed_in(locked, role):
    client = httpx.Client(base_url=f"{locked.server.url}/console", timeout=120)
    client.post("/sign-in", data={"key": locked.keys.get(role, "")})
    return client


def call(client, market, page, **options):
    method, path = page.split()
    made = {"auctions": market.auction, "ads": market.ads["won"], "campaigns": market.campaign}
    name = made.get(path.split("/")[1], {"id": "first"})["id"]
    return client.request(
        method, path.format(id=name, number=1), params=QUERIES.get(page), **options
    )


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


@pytest.mark.parametrize("role", ["nobody", "serve", "audit", "manage", "finance"])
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
            if role not in roles or (role, client) == ("serve", session):  # which cannot sign in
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
        for role, words in (("nobody", "unknown"), ("serve", "audit or manage or finance role")):
            sign_in(role)
            check_page(page, "sign-in", words)
        sign_in("manage")
        expect(tabs).to_have_text(["Campaigns", "Ads", "Placements"])
        page.goto(url)
        expect(page.get_by_role("heading", level=1)).to_have_text("Campaigns")
        assert page.goto(f"{url}/console/auctions").status == 403
        check_page(page, "forbidden", "audit role")
        page.goto(f"{url}/console/ads/{ad}/edit")
        fill(page, {"Max price": str(width)})
        press(page, "Save")
        expect(page.locator("#history li").first).to_contain_text("By the key")
        press(page, "Sign out")

        sign_in("finance")
        expect(tabs).to_have_text(["Billing"])
        check_page(page, "billing-for-finance", "Close a month")
        press(page, "Sign out")

        page.goto(f"{url}/console/ads/{ad}")
        sign_in("audit")
        check_page(page, "ad-for-an-auditor", ad, locked.market.auction["id"])
        expect(page.locator("main form[method=post]").or_(page.get_by_text("Edit"))).to_have_count(
            0
        )


def test_keys_work_from_the_docs_page(browser, locked):
    with open_tab(browser, WIDTHS["desktop"]) as page:
        page.goto(f"{locked.server.url}/docs#/Auctions/clear_auction")
        assert execute(page).status == 401
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".modal-ux input").fill(locked.keys["serve"])
        page.locator(".modal-ux button.authorize").click()
        page.locator(".modal-ux .btn-done").click()
        assert execute(page).status == 201


def test_reports_and_tried_searches_are_not_shown_to_a_key_that_the_api_would_refuse(locked):
    ad, campaign = locked.market.ads["won"]["id"], locked.market.campaign["id"]
    for role, allowed in (("manage", False), ("audit", True)):
        with closing(signed_in(locked, role)) as session:
            for path in (
                "/campaigns",
                f"/campaigns/{campaign}",
                "/ads",
                f"/ads/{ad}",
                "/placements",
            ):
                assert ("ROAS" in session.get(path).text) == allowed, path
                assert ('"1.00"' in session.get(f"{path}?format=csv").text) == allowed, path
            assert session.get("/placements/first?search=a").is_success == allowed
            assert session.get(f"{locked.server.url}/console").is_success == allowed


def test_a_charge_to_be_voided_is_shown_only_to_a_key_that_may_read_the_ledger(locked):
    market, both = locked.market, locked.server.new_key("serve", "audit")
    for key, allowed in ((locked.keys["serve"], False), (both, True)):
        page = locked.server.get(
            "/console/billing/void",
            params={"auction": market.auction["id"], "slot": market.top},
            headers={"Authorization": f"Bearer {key}"},
        )
        assert (page.status_code, market.campaign["advertiser"] in page.text) == (200, allowed)


def test_one_auctions_prices_are_not_given_away_to_a_key_that_may_not_see_bids(locked):
    for role, drawn in (("manage", False), ("audit", True)):
        with closing(signed_in(locked, role)) as session:
            html = call(session, locked.market, "GET /ads/{id}/landscape").text
        assert ("<polyline" in html, "give away" in html) == (drawn, not drawn)
