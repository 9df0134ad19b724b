"""Driving the console in a browser."""

import os
import re
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from playwright.sync_api import expect

from tests.support.auctions import unique
from tests.support.catalog import new_ad, new_campaign
from tests.support.times import zone_at

WIDTHS = {"desktop": 1280, "phone": 390}
# Markup, a template, quotes, a formula, a colon, a turn of direction, and a word too long to wrap.
HOSTILE = (
    "=</textarea></title></svg><img src=x onerror=alert(1)>\"'{{7*7}}: &amp;\u202e" + "W" * 100
)

_PAST_THE_EDGE = """() => [...document.querySelectorAll("main *, nav *")]
    .filter(e => e.checkVisibility() && !e.closest("svg"))
    .filter(e => e.getBoundingClientRect().right > document.documentElement.clientWidth + 1)
    .map(e => e.outerHTML.slice(0, 120))"""

# The docs page alone takes a browser five seconds to draw, and many times that on a busy machine.
_LONGEST_WAIT_MS = 180_000

expect.set_options(timeout=_LONGEST_WAIT_MS)


@contextmanager
def open_tab(browser, width):
    """A tab that fails the test if a page runs into an error, or asks anything of the internet."""
    problems = []

    def refuse(route):
        problems.append(route.request.url)
        route.abort()

    with browser.new_context(viewport={"width": width, "height": 800}) as context:
        context.set_default_timeout(_LONGEST_WAIT_MS)
        context.route(re.compile(r"^(?!http://127\.0\.0\.1:)"), refuse)
        tracker = context.new_page()
        tracker.on("pageerror", lambda error: problems.append(error))
        tracker.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        tracker.on(
            "console", lambda m: "Content Security Policy" in m.text and problems.append(m.text)
        )
        yield tracker
    assert problems == []


def as_shown(text):
    return text.replace("\u202e", "[U+202E]")


def check_page(page, name, *texts):
    """It shows these texts as text, and all of it fits the window.

    With CLEARSLOT_TEST_SCREENSHOTS set to a folder, its picture is saved there.
    """
    page.wait_for_load_state()
    for text in texts:
        expect(page.locator("main")).to_contain_text(as_shown(text))
    assert "\u202e" not in page.locator("main").inner_text()
    if folder := os.environ.get("CLEARSLOT_TEST_SCREENSHOTS"):
        path = Path(folder, f"{name}-{page.viewport_size['width']}.png")
        page.screenshot(path=path, full_page=True)
    assert page.locator("img, script").count() == 0
    assert page.evaluate(_PAST_THE_EDGE) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def fill(place, boxes):
    for label, text in boxes.items():
        place.get_by_label(label, exact=True).fill(text)


def press(page, name):
    """A button or a link that leads to another page."""
    name = as_shown(name)
    target = page.get_by_role("button", name=name, exact=True)
    with page.expect_navigation():
        target.or_(page.get_by_role("link", name=name, exact=True)).first.click()


def unfold(page):
    """Open all the sections of an auction's page."""
    for summary in page.locator("details.fold:not([open]) > summary").element_handles():
        summary.click()


def execute(page):
    """On the docs page."""
    with page.expect_response(lambda response: response.request.method == "POST") as caught:
        page.get_by_role("button", name="Execute").click()
    return caught.value


def shows(place, pattern):
    """Going by what can be seen, which is not both a rounded amount and its full figure."""
    expect(place).to_contain_text(re.compile(pattern), use_inner_text=True)


def hostile():
    """A new name."""
    return unique("n") + HOSTILE


def marketplace(server, name=unique):
    """An auction among stored ads, on every term of sale, whose top slot was clicked.

    The first advertiser wins `top` with its second ad, and pays the 1.00 that the rival would.
    """
    first, second = name(), name()
    top, side, label = name(), name(), name()
    ours = new_campaign(
        server, advertiser=first, daily_budget=50, pacing="asap", time_zone=zone_at(12)
    )
    theirs = new_campaign(server, advertiser=second)
    ads = {
        "passed_over": new_ad(server, ours, value=1.2),
        "won": new_ad(server, ours, utility=[[0, 3], [1.5, 1], [2, 0]], max_price=1.9),
        "below_floor": new_ad(server, ours, value={top: 0.01}, group=name()),
        "paused": new_ad(server, ours, status="paused"),
        "outbid": new_ad(server, theirs, value={top: 1}, min_price=0.3),
    }
    ids = [ad["id"] for ad in ads.values()]
    made = server.clear(
        {
            "slots": [
                {"id": top, "floor_cpc": 0.1},
                {"id": side, "floor_cpm": 4, "position_factor": 0.01},
            ],
            "candidates": {"ads": [*ids, name()], "ctr": [0.05] * 6, "quality": [2] * 6},
            "bids": [
                {"advertiser": name(), "ad": name() + "\n", "pricing": "cpm", "value": [None, 9]}
            ],
            "labels": {label: label},
        }
    )
    assert server.report(made["id"], top, "impression", "click") == ["recorded", "charged"]
    return SimpleNamespace(
        auction=made, campaign=ours, rival=theirs, ads=ads, top=top, side=side, label=label
    )
