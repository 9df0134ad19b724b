"""An operator's tasks on the demo's shop, each from the first page, in a real browser."""

import csv
import re
from collections import Counter
from contextlib import ExitStack
from datetime import datetime, time, timedelta
from decimal import Decimal
from functools import cache

import pytest
from playwright.sync_api import expect

from app.core import clock
from app.core.settings import Settings
from app.service import demo
from harness.in_process import at
from harness.servers import Server
from tests.support.console import WIDTHS, check_page, fill, open_tab, press, shows
from tests.support.needs import DATABASES, open_database
from tests.support.times import clearslot_from

ZONE = clock.time_zone("Asia/Kolkata")
# The shop has a clock of its own, since its traffic and its months follow the hour and the date.
NOW = datetime(2026, 3, 18, 15, tzinfo=ZONE)
EVERYWHERE = (
    *("", "/advertisers", "/campaigns", "/ads", "/placements", "/spend", "/auctions", "/billing"),
    *("/billing/credits", "/billing/clicks", "/billing/new-credit", "/billing/void"),
    "/new-placement",
)
IN_THE_DEMO = (
    *("/advertiser?name=Fern+%26+Field", "/campaigns/dune-flash", "/ads/halo-banner"),
    *("/placements/category?search=&category=tent", "/billing/statements/1", "?period=all"),
)


on_each_database = pytest.mark.parametrize("shop", DATABASES, indirect=True)


@pytest.fixture(scope="module")
def shops(tmp_path_factory):
    """Fills and serves the shop on each kind of database, when it is first asked for."""
    with ExitStack() as stack:

        @cache
        def on(kind):
            folder = tmp_path_factory.mktemp("shop")
            url = stack.enter_context(open_database(kind, folder))
            with at(now := clock.from_text(NOW.isoformat())):
                demo.fill(Settings(database_url=url, time_zone=ZONE.key), 1500)
            command = [*clearslot_from(now), "serve"]
            return stack.enter_context(Server(folder, url, command, time_zone=ZONE.key))

        yield on


@pytest.fixture
def shop(request, shops):
    return shops(getattr(request, "param", "sqlite"))


@pytest.fixture
def page(browser, shop):
    with open_tab(browser, WIDTHS["desktop"]) as tab:
        tab.goto(shop.url)
        yield tab


def midnight(days_ago):
    day = NOW.date() - timedelta(days_ago)
    return int(datetime.combine(day, time(), ZONE).timestamp()) * clock.SECOND


def spent(shop, start, end, advertiser=None):
    """From the ledger itself, which the pages do not add up."""
    entries = shop.sql("SELECT occurred_at, advertiser, amount_nanos FROM ledger")
    nanos = (n for when, name, n in entries if start <= when < end and advertiser in (None, name))
    return Decimal(sum(nanos)).scaleb(-9)


def dollars(amount):
    return re.escape(f"${amount:,.2f}")


def download(page, name="Download CSV"):
    with page.expect_download() as caught:
        page.get_by_role("link", name=name).click()
    return list(csv.DictReader(caught.value.path().read_text("utf-8-sig").splitlines()))


def test_every_page_fits_a_desktop_and_a_phone_when_empty_and_when_full(
    page, shop, tmp_path, sqlite
):
    with Server(tmp_path, sqlite) as empty:
        for name, server, paths in (
            ("empty", empty, EVERYWHERE),
            ("demo", shop, EVERYWHERE + IN_THE_DEMO),
        ):
            for path in paths:
                assert page.goto(f"{server.url}/console{path}").status == 200, path
                for width in WIDTHS.values():
                    page.set_viewport_size({"width": width, "height": 800})
                    check_page(page, name + re.sub(r"\W", "-", path))


def test_yesterdays_revenue_is_one_click_away_and_the_period_follows_to_other_pages(page, shop):
    press(page, "Yesterday")
    yesterday, before = (spent(shop, midnight(n + 1), midnight(n)) for n in (0, 1))
    shows(page.locator("#spend"), rf"Revenue\s+{dollars(yesterday)}[^$]*was {dollars(before)}")
    shows(page.get_by_label("Period"), "Asia/Kolkata")
    press(page, "Reports")
    (row,) = download(page)
    day = str(NOW.date() - timedelta(1))
    assert (row["day"], Decimal(row["spend"])) == (day, yesterday)

    first = str(NOW.date() - timedelta(9))
    for last, count in ((first, 1), (day, 9)):
        fill(page, {"First day": first, "Last day": last})
        press(page, "Apply")
        assert len(download(page)) == count
    shows(page.locator("tfoot"), dollars(spent(shop, midnight(9), midnight(0))))


def test_the_overview_has_fill_the_searches_with_no_ad_and_what_needs_attention(page, shop):
    press(page, "All time")
    ((offered, sold),) = shop.sql("SELECT sum(slot_count), sum(sold_count) FROM auctions")
    shows(page.locator("#fill"), f"{sold / offered:.1%}")
    unsold = shop.sql("SELECT request FROM auctions WHERE sold_count = 0")
    queries = Counter(re.findall(r'"query":"([^"]*)"', str(unsold)))
    ((query, count),) = queries.most_common(1)
    shows(page.locator("#no-ad tbody tr").first, rf"{query}\s+search\s+{count}$")
    shows(page.locator("#attention"), r"dune-flash out of budget\s+Its total budget is spent")
    with page.expect_navigation():
        page.locator("#clicks").click()
    expect(page.get_by_role("img", name="Clicks by day")).to_be_visible()
    press(page, query)
    shows(page.get_by_role("status"), "No serving ad matches")


def test_the_advertiser_with_the_worst_return_is_found_by_sorting(page, shop):
    query = {"from": clock.to_text(midnight(29))}
    rows = shop.get("/v1/reports/spend", params=query).json()["rows"]
    returns = {row["advertiser"]: row["roas"] for row in rows if row["roas"] is not None}
    press(page, "Advertisers")
    for pick in (max, min):
        press(page, "ROAS")
        name = pick(sorted(returns), key=returns.get)
        expect(page.locator("tbody th").first).to_have_text(name)
    listed = [float(row["roas"]) for row in download(page) if row["roas"]]
    assert listed == pytest.approx(sorted(returns.values()), abs=1e-6)
    press(page, name)
    shows(page.locator("#spend"), dollars(spent(shop, midnight(29), midnight(-1), name)))


def test_an_ad_says_why_it_does_not_show_and_its_keywords_are_mended_on_its_page(page, shop):
    press(page, "Ads")
    fill(page, {"Id contains": "ECHO-SHOES"})
    press(page, "Search")
    press(page, "echo-shoes")
    rate = shop.get("/v1/ads/echo-shoes/diagnosis?placement=search").json()["ctr"]
    shows(page.locator("#rates"), f"{rate:.2%} on search")
    assert rate != 0.08  # where it started
    assert {row["query"] for row in download(page)} <= {
        "running shoes",
        "red running shoes",
        "trail shoes",
    }

    def check(search):
        fill(page, {"A shopper’s search": search})
        press(page, "Check")
        return page.locator("#why").get_by_role("status")

    shows(check("kids running shoes"), "does not match[^$]*negative keyword -kids")
    fill(page, {"Keywords": "running shoes"})
    press(page, "Save")
    shows(check("kids running shoes"), r"It shows\s+It wins slot top at \$0.10 per click")
    assert shop.get("/v1/ads/echo-shoes").json()["product"] == "echo-shoes"


def test_a_floor_is_raised_by_hand_and_then_set_to_the_best(page, shop):
    def floors():
        return [slot["floor_cpc"] for slot in shop.get("/v1/placements/search").json()["slots"]]

    press(page, "Placements")
    press(page, "search")
    press(page, "Edit slots and floors")
    fill(page.get_by_role("group", name="Slot 1"), {"Floor CPC": "9"})
    press(page, "Save")
    assert floors() == [9, 0.1, 0.1]
    shows(page.locator("#history"), "Floor CPC of “top” 0.10 → 9.00")
    fill(page, {"Search": "tent"})
    press(page, "Try it")
    shows(page.get_by_role("region", name="Winners"), r"top\s+Unsold[^$]*middle[^$]*-tent\S*\s+\$")

    press(page, "Find the best floor")
    requests = shop.sql("SELECT request FROM auctions WHERE created_at >= :at", at=midnight(29))
    count = str(requests).count('"placement":"search"')
    shows(page.get_by_role("status"), f"sample of {count} auctions")
    button = page.get_by_role("button", name="Set every slot")
    best = float(button.inner_text().partition("$")[2])
    press(page, button.inner_text())
    assert floors() == [best] * 3


@on_each_database
def test_an_advertiser_is_credited_and_the_credit_is_reversed(page, shop):
    def credits():
        return [c["amount"] for c in shop.get("/v1/credits?advertiser=Bolt Trail").json()["items"]]

    press(page, "Bolt Trail")
    press(page, "Give a credit")
    shows(page.locator("form.form"), "statement for March 2026")
    fill(page, {"Amount": "1,5", "Campaign": "acme-always"})
    press(page, "Give the credit")
    shows(page.get_by_role("alert"), "Amount: [^$]*Campaign: [^$]*Reason: This is required")
    fill(page, {"Amount": "1.5", "Campaign": "", "Reason": "<b>Robots</b>"})
    form = page.locator("form.form").evaluate("form => Object.fromEntries(new FormData(form))")
    press(page, "Give the credit")
    shows(page.locator("tbody tr").first, r"Bolt Trail\s+<b>Robots</b>[^$]*\$1.50")
    assert shop.post("/console/billing/new-credit", data=form).status_code == 303  # sent twice
    assert credits() == ["1.50"]

    press(page, "Reverse")
    fill(page, {"Reason": "They were people"})
    press(page, "Reverse the credit")
    assert credits() == ["1.50", "-1.50"]
    press(page, "Bolt Trail")
    shows(page.locator("#credits"), r"−\$1.50\s+reversal[^$]*\$1.50\s+reversed")


@on_each_database
def test_a_month_is_previewed_and_closed_and_its_statement_prints(page, shop):
    today = NOW.date()
    month = today.replace(day=1) - timedelta(1)
    total = spent(shop, midnight(today.day - 1 + month.day), midnight(today.day - 1))
    press(page, "Billing")
    press(page, "Give a credit")
    fill(page, {"Advertiser": "Gale Gear", "Amount": "10", "Reason": "Robots in February"})
    press(page, "Give the credit")
    press(page, "Billing")
    press(page, "Preview")
    check_page(page, "preview", "Nothing is stored yet", "Acme Outdoors", "the end of 28 Feb 2026")
    shows(page.locator("#later-credits"), r"Gale Gear\s+Robots in February[^$]*\$10.00")
    dues = page.get_by_role("region", name="Statements").locator("tbody td:last-child")
    previewed = dues.all_inner_texts()
    assert shop.get(f"/v1/periods/{month:%Y-%m}").status_code == 404
    press(page, f"Close {month:%B %Y}")
    check_page(page, "closed", "Closed.")
    assert dues.all_inner_texts() == previewed
    closed = shop.get(f"/v1/periods/{month:%Y-%m}").json()
    assert (closed["time_zone"], Decimal(closed["totals"][0]["total"])) == (ZONE.key, total)
    assert sum(Decimal(row["amount"]) for row in download(page)) == total

    statement = shop.get(f"/v1/statements?period={month:%Y-%m}").json()["items"][0]
    press(page, f"Statement {statement['number']}")
    entries = download(page, "Download its entries")
    assert sum(Decimal(entry["amount"]) for entry in entries) == Decimal(statement["total"])
    page.emulate_media(media="print")
    check_page(
        page, "printed", statement["advertiser"], f"${statement['due']}", "not a tax invoice"
    )
    expect(page.locator(".bar")).to_be_hidden()
    shown = page.locator("tfoot td").all_inner_texts()
    subtotal, rounding, due = (Decimal(text.replace("$", "").replace("−", "-")) for text in shown)
    assert subtotal + rounding == due == Decimal(statement["due"])


@on_each_database
def test_a_click_is_voided_once(page, shop):
    press(page, "Billing")
    press(page, "Void a click")
    press(page, "Void")
    form, auction = page.url, page.locator("[name=auction]").input_value()
    ((advertiser, nanos),) = shop.sql(
        "SELECT advertiser, amount_nanos FROM ledger"
        " WHERE type = 'click' AND auction_id = :id AND slot = :slot",
        id=auction,
        slot=page.locator("[name=slot]").input_value(),
    )
    charge = dollars(Decimal(nanos).scaleb(-9))
    shows(page.locator("form.form"), rf"{advertiser}\s+Charge\s+{charge}")
    press(page, "Void the click")
    shows(page.get_by_role("status"), f"Voided. {charge} goes back to {advertiser}")
    voids = "SELECT amount_nanos FROM ledger WHERE type = 'void' AND auction_id = :id"
    assert shop.sql(voids, id=auction) == [(-nanos,)]
    page.goto(form)
    press(page, "Void the click")
    shows(page.get_by_role("alert"), "voided already")
    press(page, "Clicks")
    expect(page.locator("tbody tr", has_text=auction).filter(has_text="voided")).to_have_count(1)


def test_an_auction_says_who_won_and_why_in_one_screen(page, shop):
    ((name,),) = shop.sql("SELECT max(id) FROM auctions WHERE sold_count = 3")
    page.goto(f"{shop.url}/console/auctions/{name}")
    winners = page.get_by_role("region", name="Winners")
    for slot in shop.get(f"/v1/auctions/{name}").json()["slots"]:
        shows(winners, rf"{slot['winner']['ad']}\s+\$[^\n]*per click[\s\S]*?(At any less|It sold)")
    expect(winners).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollHeight") < 1000
