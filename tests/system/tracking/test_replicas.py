"""Reports equal a plain recount, whatever the order, the replica, the repeats and the kills."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import combinations
from random import Random

import httpx
from more_itertools import chunked

from app.core import clock
from harness.in_process import audit
from harness.servers import Server, wait_until
from tests.support.catalog import new_ad, new_campaign
from tests.support.listings import new_placement
from tests.support.tracking import AMOUNTS, COUNTS, as_counted, recounted, stored_rows

# Half hours, three quarters, and clocks that change by half an hour or at midnight.
ZONES = "UTC", "Asia/Kolkata", "Asia/Kathmandu", "Australia/Lord_Howe", "America/Havana"
ZONES += "America/St_Johns", "Europe/Paris"
GROUPINGS = [], ["day", "campaign"], ["month", "budget_day"], ["day", "ad", "slot"]
GROUPINGS += ["placement", "product"], ["day", "query"], ["query", "slot"]
PRODUCTS, USERS = ["boot", "hat", "tent"], ["ann", "bob", "cy", None]


def test_reports_equal_a_recount_after_kills_and_shuffled_repeated_calls(tmp_path, postgresql):
    random, year = Random(3), int(clock.to_text(clock.now())[:4]) + 1
    # Each zone's clocks change in one of these weeks, whatever the year.
    weeks = [clock.from_text(f"{year}-{day}") for day in ("03-07", "03-24", "03-31", "10-31")]

    def moment():
        start = random.choice(weeks) + random.randrange(9 * 4) * 6 * clock.HOUR
        return start + random.choice((0, -1, 30 * clock.MINUTE, random.randrange(6 * clock.HOUR)))

    with ExitStack() as stack:

        def start(**more):
            return stack.enter_context(Server(tmp_path, postgresql, event_window_days=800, **more))

        replicas = [start(), start()]
        searches = stock(replicas[0])
        wait_until(lambda: replicas[1].post("/v1/simulations", json=searches[0]).is_success)
        events, purchases = [], []
        for number in range(150):
            search = random.choice(searches) | {"id": number, "user": random.choice(USERS)}
            if number % 3 == 0:
                shown = moment()  # which the next two pages share, so that some clicks are repeats
            answer = replicas[number % 2].clear(search)
            assert replicas[1 - number % 2].post("/v1/auctions", json=search).json() == answer
            for winner in filter(None, (slot["winner"] for slot in answer["slots"])):
                for kind in ("impression", "click", "void")[: random.choice((1, 2, 2, 2, 3))]:
                    when = clock.to_text(shown + random.randrange(40) * clock.MINUTE)
                    events.append({"token": winner["token"], "type": kind, "occurred_at": when})
            items = [
                {"product": product, "unit_price": f"{random.randrange(9999) / 100}"}
                for product in random.sample(PRODUCTS, random.randrange(4))
            ]
            order = {"id": number % 120, "user": random.choice(USERS[:-1]), "items": items}
            purchases.append(order | {"occurred_at": clock.to_text(moment())})
        calls = []
        for name, items in [("events", events), ("purchases", purchases)] * 2:
            calls += [(name, some) for some in chunked(random.sample(items, len(items)), 7)]
        random.shuffle(calls)

        def send(number):
            name, items = calls[number]
            for attempt in range(number, number + 1000):
                url = f"{replicas[attempt % 2].url}/v1/{name}"
                with suppress(httpx.TransportError):
                    if (response := http.post(url, json={name: items})).status_code != 503:
                        response.raise_for_status()
                        if number % 5 == 0:  # which adds to the totals, amid the kills
                            http.get(f"{replicas[attempt % 2].url}/v1/reports/spend")
                        return
            raise AssertionError("no replica answered")

        with httpx.Client(timeout=60) as http, ThreadPoolExecutor(6) as pool:
            for victim, numbers in enumerate(chunked(range(len(calls)), len(calls) // 2 + 1)):
                sent = [pool.submit(send, number) for number in numbers]
                sent[len(sent) // 3].result()
                replicas[victim].kill()
                replicas[victim] = start(port=replicas[victim].port)
                for each in sent:
                    each.result()

        entries, stored = stored_rows(postgresql)
        whole = sum(map(Counter, recounted(entries, stored, []).values()), Counter())
        assert min(whole[name] for name in COUNTS + AMOUNTS) > 5, whole
        assert whole["impressions"] == sum(event["type"] == "impression" for event in events)
        assert whole["clicks"] == sum(event["type"] == "click" for event in events)
        charged = [e for e in entries if e.user_hash and not e.repeat_of_auction]
        for one, other in combinations(charged, 2):
            if all(getattr(one, n) == getattr(other, n) for n in ("user_hash", "advertiser", "ad")):
                assert abs(one.occurred_at - other.occurred_at) > 30 * clock.MINUTE
        for zone in ZONES:
            for groups in GROUPINGS:
                ends = sorted(moment() + random.choice((0, 0, 7, 15 * clock.MINUTE)) for _ in "ab")
                for period in ((0, clock.from_text("2999-01-01")), ends):
                    query = dict(zip(("from", "to"), map(clock.to_text, period), strict=True))
                    query |= {"group_by": ",".join(groups), "time_zone": zone}
                    rows = random.choice(replicas).get("/v1/reports/spend", params=query).json()
                    due = recounted(entries, stored, groups, zone, *period)
                    assert as_counted(rows["rows"], groups) == due, query
    assert audit(database_url=postgresql, event_window_days=800).found == set()


def stock(server):
    """Searches that find three stored ads, of which one has a small budget, and an inline bid."""
    placements = [new_placement(server, 4, 0.2) for _ in range(2)]
    for product, terms in zip(PRODUCTS, ({"total_budget": 5}, {}, {}), strict=True):
        campaign = new_campaign(server, pacing="asap", time_zone="Asia/Tokyo", **terms)
        new_ad(server, campaign, product=product, keywords=["gear"])
    inline = [{"advertiser": "walk-in", "ad": "x", "pricing": "cpc", "value": 1, "ctr": 0.02}]
    return [
        {"placement": placement, "query": query, "bids": inline}
        for placement in placements
        for query in ("gear", "New  gear")
    ]
