"""The example shop and /track.js, in a real browser."""

import re

from playwright.sync_api import expect

from harness.servers import Server, wait_until
from tests.support.examples import example_shop
from tests.support.tracking import BROWSER, Shop


def open_page(browser):
    """With a shopper's User-Agent, since a headless browser's own is that of a robot."""
    size = {"width": 900, "height": 500}
    context = browser.new_context(viewport=size, user_agent=BROWSER["User-Agent"])
    context.route(re.compile(r"^(?!http://127\.0\.0\.1:)"), lambda route: route.abort())
    return context


def comes_to(page, read, expected):
    """Waits for a value. The page's requests go on only while Playwright is waiting."""
    wait_until(lambda: page.wait_for_timeout(50) or read() == expected)


def test_a_shoppers_visit_is_billed_and_reported(browser, tmp_path, sqlite):
    def report(*fields):
        rows = server.get("/v1/reports/spend").json()["rows"]
        return {row["advertiser"]: tuple(row[field] for field in fields) for row in rows}

    def search():
        page.get_by_label("Search").fill("boots")
        page.get_by_role("button", name="Search").click()
        expect(ads).to_have_count(2)
        page.wait_for_load_state()

    def click():
        ads.first.click()
        expect(page.get_by_role("heading", name="Acme trail boots")).to_be_visible()

    with (
        Server(tmp_path, sqlite) as server,
        example_shop(server, tmp_path / "shop.log", patient=True) as shop,
        open_page(browser) as context,
    ):
        page = context.new_page()
        ads = page.get_by_role("link").filter(has_text="Sponsored")
        page.goto(str(shop.base_url))
        search()
        comes_to(page, lambda: report("impressions"), {"acme": (1,)})
        page.wait_for_timeout(500)
        assert report("impressions") == {"acme": (1,)}
        ads.last.scroll_into_view_if_needed()
        comes_to(page, lambda: report("impressions"), {"acme": (1,), "bolt": (1,)})
        click()
        # acme pays what keeps bolt, at 1.00, content with the lower slot at cora's 0.60.
        figures = "impressions", "clicks", "repeat_clicks", "spend"
        comes_to(page, lambda: report(*figures)["acme"], (1, 1, 0, "0.80"))
        search()
        click()  # at once, so that the click has to report its impression too
        comes_to(page, lambda: report(*figures)["acme"], (2, 2, 1, "0.80"))
        page.get_by_role("button", name="Buy").click()
        expect(page.get_by_text("Thank you")).to_be_visible()
        assert report("orders", "sales", "roas")["acme"] == (1, "89.00", 89 / 0.8)
        assert server.command("audit").returncode == 0


def test_ads_added_later_are_tracked_by_every_kind_of_click(browser, api):
    shop = Shop(api)
    with open_page(browser) as context:
        page = context.new_page()
        page.goto(f"{api.url}/healthz")
        page.add_script_tag(url=f"{api.url}/track.js")
        page.evaluate(
            """([middle, key, right, gone]) => {
                document.body.innerHTML = `<div style="height: 2000px"></div>
                    <p data-clearslot="${middle}"><a id="middle" href="#">one</a></p>
                    <a id="key" href="#" onclick="event.stopPropagation(); return false">two</a>
                    <a id="right" href="#" data-clearslot="${right}">three</a>`;
                document.getElementById("key").dataset.clearslot = key;
                document.body.insertAdjacentHTML("afterbegin", `<p data-clearslot="${gone}">x</p>`);
                setTimeout(() => document.body.firstChild.remove(), 300);
            }""",
            [shop.token(f"boots {name}") for name in ("middle", "key", "right", "gone")],
        )
        page.wait_for_timeout(1200)
        assert shop.rows("impressions") == []
        page.locator("#key").press("Enter")
        page.locator("#right").click(button="right")
        expected = [("boots key", 1, 1), ("boots middle", 1, 0), ("boots right", 1, 0)]

        def rows():
            return shop.rows("query", "impressions", "clicks", group_by="query")

        comes_to(page, rows, expected)
        page.locator("#middle").click(button="middle")
        comes_to(page, rows, [expected[0], ("boots middle", 1, 1), expected[2]])
