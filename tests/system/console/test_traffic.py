"""The console over days of traffic, and over more charges than a page adds up."""

import re

from app.auctions import store
from app.budgets.balances import day_of
from app.core import clock
from app.core.settings import Settings
from app.service import demo
from harness.in_process import opened, run
from harness.servers import Server
from tests.support.catalog import new_campaign
from tests.support.times import zone_at


def text_of(server, path):
    response = server.get(f"/console/{path}")
    assert response.status_code == 200
    return " ".join(re.sub('<span class="short"[^>]*>[^<]*|<[^>]*>', "", response.text).split())


def test_a_copy_of_an_auction_keeps_its_paces_and_budget_caps(tmp_path, sqlite):
    # The demo's traffic follows the hour and the weekday, and so does whether any of it is paced.
    demo.fill(Settings(database_url=sqlite), 600, clock.from_text("2026-03-18T15:00"))
    with opened(sqlite) as database:
        resolutions = {r.id: r.read_resolution() for r in store.stream(database, clock.Period())}
    paced = [name for name, resolution in resolutions.items() if resolution.paces]
    capped = [name for name, resolution in resolutions.items() if resolution.caps]
    with Server(tmp_path, sqlite) as server:
        names = {*paced[-8:], *capped[-8:], *list(resolutions)[300::13]}
        pages = {name: text_of(server, f"auctions/{name}") for name in sorted(names)}
        for held in ("Pace 0.", "Capped by its budget"):
            assert any(held in page for page in pages.values())
        for name in pages:
            tried = server.post(f"/console/auctions/{name}/try")
            assert tried.status_code == 200
            assert not re.search("[▲▼]|new winner", tried.text)


def test_spend_counts_all_of_many_charges_and_a_chart_says_that_it_draws_the_latest(own_server):
    server, count, now = own_server, 200_500, clock.now()
    noon = zone_at(12)
    name = new_campaign(server, daily_budget=1000, time_zone=noon)["id"]
    day = day_of(now, noon)
    server.sql(
        f"""WITH RECURSIVE numbers(n) AS
            (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})
        INSERT INTO ledger (auction_created_at, auction_id, slot, type, advertiser, pricing,
            currency, amount_nanos, predicted_nanoclicks, occurred_at, recorded_at, campaign,
            budget_day, sequence)
        SELECT {now - count} + n, 'a', 's', 'click', 'acme', 'cpc', 'USD', 1000000, 0,
            {now - count} + n, 0, '{name}', '{day}', n FROM numbers"""
    )
    for period in ("total", day):
        totals = f"{count}, '{count}000000', '0', 0, 0"
        server.sql(f"INSERT INTO balances VALUES ('{name}', '{period}', {totals})")

    assert run("recount", database_url=server.database_url).returncode == 0
    assert "$200.50" in text_of(server, "spend")
    assert '"200.50"' in server.get("/console/spend.csv").text
    assert re.search("200.50 spent.*one straight line", text_of(server, f"campaigns/{name}"))
