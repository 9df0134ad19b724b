"""No charge takes a campaign past its budget."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.budgets import store
from app.budgets.balances import day_of, day_period
from app.budgets.progress import lock_and_find_billed, progress_of
from app.core import clock
from harness.servers import sql, wait_until
from tests.support.budgets import campaign, nanos, open_books
from tests.support.needs import DATABASES, open_database

# The first moment of a day on which the clocks change, and its length in hours.
ODD_DAYS = [
    ("Europe/Paris", "2026-03-29", "2026-03-28T23:00Z", 23),
    ("Europe/Paris", "2026-10-25", "2026-10-24T22:00Z", 25),
    ("America/New_York", "2026-11-01", "2026-11-01T04:00Z", 25),
    ("Australia/Lord_Howe", "2025-10-05", "2025-10-04T13:30Z", 23.5),
    ("America/Sao_Paulo", "2018-11-04", "2018-11-04T03:00Z", 23),  # it had no midnight
    ("America/Havana", "2025-11-02", "2025-11-02T04:00Z", 25),  # and this had two
    ("America/Santiago", "2025-04-05", "2025-04-05T03:00Z", 25),
    ("Asia/Kathmandu", "2026-03-29", "2026-03-28T18:15Z", 24),
]


@pytest.fixture(scope="module", params=DATABASES)
def url(request, tmp_path_factory):
    with open_database(request.param, tmp_path_factory.mktemp("budgets")) as opened:
        yield opened


@pytest.fixture(scope="module")
def books(url):
    with open_books(url) as opened:
        yield opened


def entries(url, content, columns):
    query = f"SELECT {columns} FROM ledger WHERE campaign = :id AND sequence > 0 ORDER BY sequence"
    return sql(url, query, id=content.id)


def progress(books, content, now=None):
    now = now or clock.now()
    return books.database.read(lambda connection: progress_of(connection, [content], now))[
        content.id
    ]


@pytest.mark.parametrize("budget", ["daily", "total"])
def test_a_charge_is_cut_to_what_is_left_and_a_void_gives_it_back(books, budget):
    acme, noon = books.save(campaign(**{budget: "2.500000001"})), clock.from_text("2026-05-01T12")
    a, b, c, d, e = (books.win(acme, 1, noon) for _ in range(5))
    assert books.click(a, b, c, d) == [
        *[("1.00", None)] * 2,
        ("0.500000001", "0.499999999"),
        ("0.00", "1.00"),
    ]
    assert progress(books, acme, noon).state == "out_of_budget"
    void, again = books.report((c, "void"), (c, "void"))
    assert (void.amount, void.waived, again.status) == ("-0.500000001", "-0.499999999", "duplicate")
    assert progress(books, acme, noon)[:2] == (nanos(2), nanos(2))
    assert books.click(e) == [("0.500000001", "0.499999999")]


def test_an_impression_is_charged_to_the_billionth_and_an_unpaid_event_takes_no_place(books, url):
    acme = books.save(campaign(total="0.000000004"))
    shown = [books.win(acme, "0.000003", pricing="cpm") for _ in range(2)]
    results = books.report(*((made, kind) for made in shown for kind in ("click", "impression")))
    assert [result.amount for result in results] == [None, "0.000000003", None, "0.000000001"]
    assert entries(url, acme, "sequence, type") == [(1, "impression"), (2, "impression")]


def test_lowering_a_budget_frees_nobody_from_a_win_and_raising_one_counts_at_once(books, url):
    first, noon = books.save(campaign(daily=5, total=50)), "2026-05-01T12"
    early = [books.win(first, 2, noon) for _ in range(5)]
    lowered = books.change(first, daily="0.01", total="0.01", status="paused")
    assert books.click(*early[:3]) == [("2.00", None), ("2.00", None), ("1.00", "1.00")]
    assert books.click(books.win(lowered, "0.01", noon)) == [("0.00", "0.01")]
    raised = books.change(lowered, daily="6.5")
    assert books.click(early[3]) == [("1.50", "0.50")]
    books.change(raised, daily=None)
    assert books.click(early[4]) == [("2.00", None)]
    assert entries(url, first, "campaign_version") == [(2,)] * 4 + [(3,), (4,)]


def test_a_budget_set_after_a_win_does_not_cut_it_and_totals_never_overflow(books):
    free = books.save(campaign())
    huge = [books.win(free, 10**9) for _ in range(12)]
    limited = books.change(free, total=1)
    assert books.click(*huge[:11]) + books.click(huge[11]) == [("1000000000.00", None)] * 12
    assert progress(books, limited).spent_total == 12 * 10**18


@pytest.mark.parametrize(("zone", "day", "first", "hours"), ODD_DAYS)
def test_a_charge_counts_against_its_auctions_day(books, url, zone, day, first, hours):
    start = clock.from_text(first)
    end = start + round(hours * clock.HOUR)
    acme = books.save(campaign(daily="1.5", time_zone=zone))
    before, opening, closing, after = (
        books.win(acme, 1, at) for at in (start - 1, start, end - 1, end)
    )
    paid = books.click(before, opening, closing, after)
    assert [amount for amount, _ in paid] == ["1.00", "1.00", "0.50", "1.00"]
    books.report((opening, "void", end + clock.DAY))
    days = [row.budget_day for row in entries(url, acme, "budget_day")]
    assert days[0] < days[1] == days[2] == days[4] == day < days[3]
    assert day_period(day, zone) == (start, end)
    assert [progress(books, acme, at).spent_today for at in (start - 1, start, end - 1, end)] == [
        nanos(spent) for spent in (1, 0.5, 0.5, 1)
    ]


def test_a_missing_campaign_stops_only_its_own_billing(books):
    lost, kept = books.win(campaign(), 1), books.win(books.save(campaign()), 1)
    results = books.report((lost, "impression"), (lost, "click"), (kept, "click"))
    assert [result.status for result in results] == ["unknown", "unknown", "charged"]


def test_racing_writers_bill_as_if_they_took_turns(books, url):
    random, noon = Random(1), clock.from_text("2026-05-01T12")
    campaigns = [books.save(campaign(daily=9, total=15 + n)) for n in range(3)]
    sales = [
        (random.choice(campaigns), random.randint(1, 2000) / 1000, noon + n % 3 * clock.DAY, {})
        for n in range(150)
    ]
    made = books.wins(sales)
    events = [(each, kind) for each in made for kind in ("impression", "click")] * 2
    events += [(each, "void") for each in made[::5]] * 2
    random.shuffle(events)
    calls = [events[start : start + 20] for start in range(0, len(events), 20)]
    with ThreadPoolExecutor(6) as pool:
        results = [r for call in pool.map(lambda call: books.report(*call), calls) for r in call]
    statuses = Counter(result.status for result in results)
    assert statuses["charged"] == statuses["recorded"] == len(made)

    prices = {each: nanos(sale[1]) for each, sale in zip(made, sales, strict=True)}
    voids = 0
    for content in campaigns:
        spent, charges = Counter(), {}
        for place, row in enumerate(entries(url, content, "*"), 1):
            if row.type == "void":
                voids += 1
                expected = tuple(-part for part in charges[row.auction_id])
            else:
                room = nanos(9) - spent[row.budget_day], content.total_nanos - spent["total"]
                amount = min(prices[row.auction_id], *room)
                expected = charges[row.auction_id] = amount, prices[row.auction_id] - amount
            assert (row.sequence, row.amount_nanos, row.waived_nanos) == (place, *expected)
            spent.update({row.budget_day: row.amount_nanos, "total": row.amount_nanos})
        stored = sql(url, "SELECT * FROM balances WHERE campaign = :id", id=content.id)
        assert {row.period: int(row.spent_nanos) for row in stored} == spent
        assert any(waived for _, waived in charges.values())
    assert voids == statuses["voided"] > 0


def test_only_a_charge_fixes_the_time_zone(books):
    acme = books.save(campaign())
    made = books.win(acme, 1)

    def billed():
        return books.database.write(lambda c: lock_and_find_billed(c, [acme.id, "other"]))

    books.report((made, "impression"))
    assert billed() == set()
    books.report((made, "click"), (made, "void"))
    assert billed() == {acme.id}


def test_a_charge_waits_for_a_change_of_zone_and_an_unpaid_event_does_not(postgresql):
    with open_books(postgresql) as books, ThreadPoolExecutor(1) as pool:
        acme = books.save(campaign(daily=5))
        made = books.win(acme, 1, "2026-05-01T23:00Z")
        waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = "

        def change_zone(connection):
            assert not lock_and_find_billed(connection, [acme.id])
            assert books.report((made, "impression"))[0].status == "recorded"
            click = pool.submit(books.click, made)
            wait_until(lambda: sql(postgresql, f"{waiting} current_database()"))
            books.change(acme, time_zone="Asia/Tokyo")
            return click

        books.database.write(change_zone, 120).result()
        assert entries(postgresql, acme, "campaign_version, budget_day") == [(2, "2026-05-02")]


def test_a_worker_hears_of_a_charge_that_commits_after_a_later_one(postgresql):
    with open_books(postgresql) as books:
        slow, quick = (books.save(campaign(daily=5)) for _ in range(2))
        first, second, now = books.win(slow, 1), books.win(quick, 1), clock.now()
        marks = books.database.read(store.read_cursor)

        def heard():
            nonlocal marks
            marks, news = books.database.read(lambda c: store.updates_since(c, marks))
            return {(balance.campaign, balance.period) for balance in news.balances}

        def overtaken(connection):
            bill_events(connection, [ReceivedEvent(first, "s1", "click", now, now, clock.DAY)])
            books.click(second)
            return heard()

        early, late = books.database.write(overtaken, 120), heard()
        assert [{name for name, _ in news} for news in (early, late)] == [{quick.id}, {slow.id}]
        assert (slow.id, day_of(now, "UTC")) in late
        assert heard() == set()
