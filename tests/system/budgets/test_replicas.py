"""Budgets and pacing on real servers: two replicas on PostgreSQL, and one worker on SQLite."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from decimal import Decimal
from itertools import accumulate
from random import Random

import httpx
import pytest

from app.core import clock
from harness.servers import Server, wait_until
from tests.support.auctions import cpc, unique
from tests.support.budgets import nanos
from tests.support.catalog import new_ad, new_campaign
from tests.support.needs import DATABASES, open_database
from tests.support.times import SteppedClock


@pytest.fixture(scope="module", params=DATABASES)
def replicas(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("replicas")
    with open_database(request.param, folder) as url, ExitStack() as stack:

        class Replicas(list):
            def restart(self, number):
                self[number].kill()
                self[number] = stack.enter_context(Server(folder, url, port=self[number].port))

        count = 2 if request.param == "postgresql" else 1
        yield Replicas(stack.enter_context(Server(folder, url)) for _ in range(count))


def page(*ads, rival=2, rate=0.05, **more):
    """One slot, which costs an ad `rival` a click."""
    return {
        "slots": [{"id": "top"}],
        "candidates": {"ads": [ad["id"] for ad in ads], "ctr": [rate] * len(ads)},
        "bids": [cpc("rival", rival, rate)],
        **more,
    }


def winner(answer):
    return answer["slots"][0]["winner"]


def click(server, answer):
    event = {"auction": answer["id"], "slot": "top", "type": "click"}
    return server.post("/v1/events", json={"events": [event]}).json()["results"][0]


def change(server, campaign, **fields):
    assert server.http.patch(f"/v1/campaigns/{campaign['id']}", json=fields).status_code == 200


def test_a_tiny_budget_with_a_huge_value_buys_no_cheap_click(server):
    ad = new_ad(server, new_campaign(server, daily_budget="0.01"), value=1000)
    assert winner(server.clear(page(ad)))["advertiser"] == "rival"
    affordable = server.clear(page(ad, rival=0.004))
    assert click(server, affordable) == {"status": "charged", "amount": "0.004", "currency": "USD"}


def test_what_is_left_caps_the_next_bid_at_once(server):
    acme = new_campaign(server, total_budget=3)
    ad = new_ad(server, acme, value=1000)
    first, second = (server.clear(page(ad, rate=0.01)) for _ in range(2))
    assert click(server, first)["amount"] == "2.00"
    assert winner(server.clear(page(ad, rival=1.01)))["advertiser"] == "rival"
    assert winner(server.clear(page(ad, rival=0.99)))["campaign"] == acme["id"]

    cut = server.metric("charges_cut_total")
    assert click(server, second).items() >= {"amount": "1.00", "waived": "1.00"}.items()
    assert server.metric("charges_cut_total") == cut + 1
    assert server.clear(page(ad))["excluded"] == {"out_of_budget": [ad["id"]]}
    shown = server.get(f"/v1/campaigns/{acme['id']}").json()
    assert (shown["spent_total"], shown["state"]) == ("3.00", "out_of_budget")


def test_a_campaign_says_why_it_is_held_back(server):
    acme = new_campaign(server, total_budget=3)
    ad, path = new_ad(server, acme, value=5), f"/v1/campaigns/{acme['id']}"

    def says(words):
        wait_until(lambda: words in (server.get(path).json()["held_back"] or ""))
        assert words in server.get(f"/console/campaigns/{acme['id']}").text.replace("$", "")

    assert server.get(path).json()["held_back"] is None
    won = server.clear(page(ad, rate=0.1))
    says("Only 1.00 of its budget is neither spent nor held")
    change(server, acme, total_budget=2)
    says("held for clicks that its recent wins may still bring")
    click(server, won)
    says("Its total budget is spent.")
    change(server, acme, total_budget=None, daily_budget=0)
    says("Its budget for today is spent.")
    ends_at = clock.to_text(clock.now() + 1000 * clock.DAY)
    change(server, acme, daily_budget=None, total_budget=1000, ends_at=ends_at)
    for _ in range(10):
        server.clear(page(ad, rate=0.9))
    says("To make its budget last, its ads bid")
    change(server, acme, ends_at="2020-01-01T00:00:00Z")
    says("It has ended.")
    change(server, acme, status="paused")
    says("It is paused.")


def test_lowering_a_budget_after_a_win_buys_no_cheap_click(server):
    acme = new_campaign(server, daily_budget=100)
    ad = new_ad(server, acme, value=1000)
    won = server.clear(page(ad))
    change(server, acme, daily_budget="0.01", total_budget="0.01")
    assert click(server, won) == {"status": "charged", "amount": "2.00", "currency": "USD"}
    assert server.clear(page(ad))["excluded"] == {"out_of_budget": [ad["id"]]}


def test_a_spent_campaign_stops_at_once_where_it_was_charged_and_then_on_every_replica(replicas):
    acme = new_campaign(replicas[0], total_budget=2, pacing="asap")
    ad = new_ad(replicas[0], acme, value=3)
    rare = page(ad, rate=1e-6)  # at so low a rate, pending wins would never stop it
    for server in replicas:
        won = server.clear(rare)
        assert winner(won)["campaign"] == acme["id"]
    assert click(replicas[-1], won)["amount"] == "2.00"
    spent = {"out_of_budget": [ad["id"]]}
    assert replicas[-1].clear(rare)["excluded"] == spent
    assert wait_until(lambda: replicas[0].clear(rare).get("excluded")) == spent


@pytest.fixture
def on_stepped_clock(tmp_path, database):
    """A clock that the test moves, and replicas that read it."""
    stepped = SteppedClock(tmp_path / "clock", clock.from_text("2026-03-18T12:00"))
    command, count = [*stepped.clearslot, "serve"], 1 if database.startswith("sqlite") else 2
    with ExitStack() as stack:
        servers = [stack.enter_context(Server(tmp_path, database, command)) for _ in range(count)]
        yield stepped, servers


def test_a_one_minute_flight_is_spread_evenly(on_stepped_clock):
    """At full pace this traffic would spend the budget in ten seconds. Clicks are a second late.

    Clicks come just as predicted, not by chance. Which auctions it wins depends on when the
    replicas exchange news, so no seed could keep a run from being short of clicks by bad luck.
    """
    stepped, replicas = on_stepped_clock
    random, start, due = Random(1), stepped.now() + clock.SECOND, []
    end = start + clock.MINUTE
    times = {"starts_at": clock.to_text(start), "ends_at": clock.to_text(end)}
    acme = new_campaign(replicas[0], total_budget=50, **times)
    ad, predicted, clicked = new_ad(replicas[0], acme, value=2), 0, 0
    while (now := stepped.now()) < end or due:
        server = random.choice(replicas)
        answer = server.clear(page(ad, rival=round(random.lognormvariate(-1, 0.6), 4), rate=0.5))
        if (won := winner(answer)).get("campaign"):
            predicted += 0.5 * won["price_micros"]
            if clicked < predicted:
                clicked += won["price_micros"]
                due.append((now + clock.SECOND, answer))
        while due and due[0][0] <= now:
            click(server, due.pop(0)[1])
        stepped.step(clock.SECOND // 40)

    query = "SELECT * FROM ledger WHERE campaign = :id ORDER BY recorded_at"
    entries = replicas[0].sql(query, id=acme["id"])
    shares = list(accumulate(entry.amount_nanos / nanos(50) for entry in entries))
    furthest = max(
        abs(share - (entry.recorded_at - start) / clock.MINUTE)
        for share, entry in zip(shares, entries, strict=True)
    )
    assert shares[-1] > 0.95
    assert furthest < 0.1
    assert replicas[0].clear(page(ad))["excluded"] == {"not_running": [ad["id"]]}


def test_no_budget_is_passed_by_replicas_that_are_killed_under_load(replicas):
    random, zones = Random(1), ("Pacific/Kiritimati", "America/St_Johns")
    campaigns = [
        new_campaign(replicas[0], **{budget: "90.000000007"}, time_zone=zone, pacing="asap")
        for budget in ("daily_budget", "total_budget")
        for zone in zones
    ]
    ads = [new_ad(replicas[0], campaign, value=5) for campaign in campaigns]
    pages = [
        page(random.choice(ads), rival=random.randint(1, 2000) / 1000, rate=1e-4, id=unique())
        for _ in range(600)
    ]
    prices = {
        result["auction"]["id"]: 1000 * winner(result["auction"])["price_micros"]
        for start in range(0, len(pages), 100)
        for batch in [{"auctions": pages[start : start + 100]}]
        for result in replicas[0].post("/v1/auctions/batch", json=batch).json()["results"]
    }
    voided = set(random.sample(sorted(prices), 100))
    urls, answered, calls = [server.url for server in replicas], [], threading.Semaphore(0)

    def ad_server(seed):
        """Reports every click in its own order, and retries each call until it is answered."""
        random, deadline = Random(seed), time.monotonic() + 300
        order = random.sample(sorted(prices), len(prices))
        with httpx.Client(timeout=30) as http:
            for start in range(0, len(order), 6):
                events = [
                    {"auction": made, "slot": "top", "type": kind}
                    for made in order[start : start + 6]
                    for kind in ("impression", "click", "void")[: 2 + (made in voided)]
                ]
                assert calls.acquire(timeout=300)
                while True:
                    assert time.monotonic() < deadline
                    with suppress(httpx.HTTPError):
                        url = f"{random.choice(urls)}/v1/events"
                        body = http.post(url, json={"events": events}).raise_for_status().json()
                        break
                    time.sleep(0.1)
                answered.extend(zip(events, body["results"], strict=True))

    with ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(ad_server, seed) for seed in range(4)]
        for number in range(2):  # calls are let through in lots, so that each kill meets some
            enough = len(answered) + 300
            calls.release(70)
            wait_until(lambda enough=enough: len(answered) >= enough)
            replicas.restart(number % len(replicas))
        calls.release(400)
        for caller in callers:
            caller.result()

    entries = [e for e in replicas[0].sql("SELECT * FROM ledger") if e.auction_id in prices]
    stored = {(entry.auction_id, entry.type): entry.amount_nanos for entry in entries}
    assert Counter(e.type for e in entries) == {"impression": 600, "click": 600, "void": 100}
    firsts = [(e["auction"], e["type"], r) for e, r in answered if r["status"] != "duplicate"]
    assert len({first[:2] for first in firsts}) == len(firsts)
    assert all(stored[made, kind] == nanos(r.get("amount", 0)) for made, kind, r in firsts)
    for campaign in campaigns:
        own = [e for e in entries if e.campaign == campaign["id"] and e.sequence]
        spent, daily = Counter(), campaign["daily_budget"] is not None
        for entry in sorted(own, key=lambda entry: entry.sequence):
            period = entry.budget_day if daily else "total"
            if entry.type == "click":
                fits = min(prices[entry.auction_id], 90_000_000_007 - spent[period])
                assert entry.amount_nanos == fits >= 0
            spent[period] += entry.amount_nanos
        assert any(entry.waived_nanos for entry in own) or len(spent) > 1  # or midnight came
        shown = replicas[-1].get(f"/v1/campaigns/{campaign['id']}").json()
        assert Decimal(shown["spent_total"]).scaleb(9) == spent.total()
    audit = replicas[0].command("audit")
    assert audit.returncode == 0, audit.stdout
