"""Campaign states and pacing, on a simulated clock."""

import asyncio
from contextlib import closing
from random import Random

import pytest
from msgspec.structs import replace

from app.budgets.balances import TOTAL, Balance
from app.budgets.cache import CampaignTrackers
from app.budgets.status import budget_status
from app.budgets.tracker import CampaignTracker
from app.core import clock
from app.core.clock import DAY, HOUR, MINUTE, SECOND
from app.core.settings import Settings
from app.web.worker import Worker
from harness.pacing import day as simulation
from harness.pacing.day import Day
from harness.pacing.figures import BURST, MARKETS, gain_from_understating, measure
from harness.pacing.market import START, Bidder, Market
from harness.pacing.tricks import Trick, bill
from harness.servers import sql
from tests.support.auctions import cpc, cpm
from tests.support.budgets import account, campaign, nanos, open_books, state
from tests.support.clearing import cleared

NOON = START + 12 * HOUR


def sell(acme, start, end, step, price=1):
    """Impressions at a floor that a pace of 0.3 reaches, billed at once. Returns their times."""
    sold = []
    for number, now in enumerate(range(start, end, step)):
        tracker = acme.trackers[number % 2]
        stood = state(tracker, now)
        if not stood.exclusion and stood.pace >= 300_000 and stood.left >= nanos(price):
            tracker.count_win(nanos(price), 1, now)
            acme.charge(nanos(price), now, now)
            sold.append(now)
        acme.exchange_news(now)
    return sold


def change(acme, **changes):
    acme.campaign = replace(acme.campaign, version=acme.campaign.version + 1, **changes)
    for tracker in acme.trackers:
        tracker.update_campaign(acme.campaign)


def furthest_from_even(times, start, end):
    return max(abs(n / len(times) - (at - start) / (end - start)) for n, at in enumerate(times))


def test_a_state_changes_at_the_very_moment_of_a_start_an_end_and_midnight():
    tracker = CampaignTracker(
        campaign(daily=5, starts_at=NOON, ends_at=NOON + DAY, time_zone="Asia/Tokyo")
    )
    tracker.update_balance(Balance("", "2026-03-02", 1, nanos(5)))
    midnight = START + 15 * HOUR
    moments = (at for edge in (NOON, midnight, NOON + DAY) for at in (edge - 1, edge))
    assert [state(tracker, at).exclusion for at in moments] == [
        *("not_running", "out_of_budget", "out_of_budget", None, None, "not_running")
    ]
    tracker.update_campaign(replace(tracker.campaign, version=2, status="paused"))
    assert state(tracker, NOON + DAY).exclusion == "paused"


def test_what_is_left_is_the_least_of_both_budgets_and_old_news_is_ignored():
    tracker = CampaignTracker(campaign(daily=5, total=20))
    assert (tracker.refresh(NOON).left, CampaignTracker(campaign()).refresh(NOON).left) == (
        nanos(5),
        None,
    )
    for entries, spent in ((9, 17), (8, 1)):
        tracker.update_balance(Balance("", TOTAL, entries, nanos(spent)))
    assert state(tracker, NOON).left == nanos(3)
    assert CampaignTracker(campaign(daily=0)).refresh(NOON).exclusion == "out_of_budget"


def test_pending_wins_fill_a_budget_until_their_clicks_fail_to_come():
    acme = account(campaign(daily=3, pacing="asap"))
    for tracker, wins in zip(acme.trackers, (20, 10), strict=True):
        for _ in range(wins):
            assert state(tracker, NOON).exclusion is None
            tracker.count_win(nanos(0.1), 1, NOON)
        acme.exchange_news(NOON)
    acme.charge(nanos(1), NOON, NOON + MINUTE)
    acme.exchange_news(NOON + MINUTE)
    for tracker in acme.trackers:
        early, late = (state(tracker, NOON + minutes * MINUTE) for minutes in (10, 20))
        assert (early.exclusion, late.exclusion, late.left) == ("out_of_budget", None, nanos(2))


def test_last_nights_wins_do_not_hold_up_a_new_day():
    tracker = CampaignTracker(campaign(daily=3, pacing="asap"))
    tracker.count_win(nanos(3), 1, START - 1)
    assert [state(tracker, at).exclusion for at in (START - 1, START)] == ["out_of_budget", None]


def test_a_win_that_is_billed_before_it_is_shared_is_not_counted_twice():
    acme = account(campaign(daily=5, pacing="asap"))
    assert len(sell(acme, NOON, NOON + 5 * SECOND, SECOND)) == 5


@pytest.mark.parametrize("length", [MINUTE, HOUR, 30 * DAY])
@pytest.mark.parametrize("starts_at", [NOON, None])
def test_a_flight_of_any_length_is_spread_evenly(length, starts_at):
    acme = account(campaign(total=200, starts_at=starts_at, ends_at=NOON + length))
    sold = sell(acme, NOON, NOON + length, length // 2000)
    assert len(sold) >= 198
    assert furthest_from_even(sold, NOON, NOON + length) < 0.04


def test_a_short_flight_is_billed_in_full_only_if_its_clicks_come_as_predicted():
    """It ends while its first wins are still pending, so it never frees what they hold."""
    flight = Trick(200, MINUTE, "even", gap=SECOND // 40, delay=lambda _: 1 / 60, rate=0.5)
    assert bill(flight, campaigns=20, seed=1).billed > 0.95
    assert 1 / 3 < bill(flight, campaigns=5, seed=1, real_clicks=0.5).billed < 1 / 2


def test_the_tighter_of_two_budgets_sets_the_pace_day_after_day():
    for total, each_day in ((3000, 200), (300, 100)):
        acme = account(campaign(daily=200, total=total, starts_at=START, ends_at=START + 3 * DAY))
        sold = sell(acme, START, START + 3 * DAY, MINUTE)
        assert len(sold) >= 0.98 * 3 * each_day
        assert furthest_from_even(sold, START, START + 3 * DAY) < 0.04


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"daily_nanos": nanos(600)}),
        ({"daily": 800}, {"daily_nanos": nanos(600)}),
        ({"status": "paused"}, {"status": "active"}),
    ],
)
def test_after_a_change_what_is_left_is_spread_over_the_rest_of_the_day(before, after):
    acme = account(campaign(**{"daily": 300} | before))
    morning = sell(acme, START, NOON, 20 * SECOND)
    change(acme, **after)
    afternoon = sell(acme, NOON, START + DAY, 20 * SECOND)
    assert nanos(len(morning + afternoon)) >= 0.99 * acme.campaign.daily_nanos
    assert furthest_from_even(afternoon, NOON, START + DAY) < 0.1


@pytest.mark.parametrize("start", [START, NOON])
def test_a_lead_of_three_clicks_does_not_silence_a_new_campaign(start):
    """Its value is 0.60 and the floor is 0.40."""
    acme = account(campaign(daily=5))
    for now in range(start, start + 30 * SECOND, 10 * SECOND):
        acme.trackers[0].refresh(now)
        acme.trackers[0].count_win(nanos(0.4), 0.05, now)
        acme.exchange_news(now)
        acme.charge(nanos(0.4), now, now + 3 * SECOND)
        acme.exchange_news(now + 3 * SECOND)
        assert all(0.6 * state(t, now + 4 * SECOND).pace >= 400_000 for t in acme.trackers)


def test_a_campaign_that_is_behind_its_line_does_not_stay_silent():
    """It learns a low pace from cheap impressions. Then they stop, and it falls a little behind."""
    acme = account(campaign(daily=5))
    for now in range(START, NOON, MINUTE):
        if state(acme.trackers[0], now).pace >= 100_000:
            acme.trackers[0].count_win(nanos(0.4), 1, now)
            acme.charge(nanos(0.4), now, now)
        acme.exchange_news(now)
    on_the_line = START + round(DAY * acme.billed / 5)
    assert state(acme.trackers[0], max(on_the_line, NOON) + HOUR).pace == 10**6


@pytest.mark.parametrize("name", ["Five clicks", "Twenty clicks"])
def test_a_budget_of_few_clicks_is_billed_by_the_end_of_the_day(name):
    assert measure([Day(MARKETS[name], seed) for seed in (1, 2)]).billed >= 0.9


@pytest.mark.parametrize("clicks", [5, 20])
def test_a_budget_of_few_clicks_at_a_floor_is_billed_too(clicks):
    market = Market((Bidder(0.4 * clicks, value=0.6),), auctions=5000, floor=0.4, rival=0.1)
    assert measure([Day(market, seed) for seed in range(5)]).billed >= 0.9


def test_a_pace_is_always_one_that_a_record_can_hold():
    random = Random(1)
    for _ in range(200):
        budgets = {name: random.choice([0, "1e-9", 1, 9e9, None]) for name in ("daily", "total")}
        ends_at = random.choice([None, NOON + 1, NOON + MINUTE, NOON + 3000 * 365 * DAY])
        acme, now = account(campaign(**budgets, ends_at=ends_at)), NOON
        for _ in range(20):
            tracker, cost = random.choice(acme.trackers), 10 ** random.randint(0, 18)
            pace = state(tracker, now).pace
            assert 1 <= pace <= 10**6
            assert len(str(pace).rstrip("0")) <= 4
            tracker.count_win(cost, random.choice([1, 0.05, 1e-300]), now)
            acme.charge(cost * random.randint(0, 1), now, now + random.randint(-DAY, DAY))
            now += random.choice([-1, 1, 1, 1]) * 10 ** random.randint(0, 11)
            acme.exchange_news(now)
        assert (
            len(
                budget_status(
                    acme.campaign, acme.balances, acme.plan, tracker.wins, now
                ).plan.pending
            )
            < 20
        )


def test_the_simulation_sells_a_slot_as_the_engine_does():
    random, winners = Random(1), set()
    for _ in range(200):
        rival, floor = random.uniform(0, 0.05), random.choice([0, 0.4])
        rates, bids, offers = [random.uniform(0.02, 0.08) for _ in range(4)], [], []
        for whose, rate in enumerate(rates):
            value, pace, cap = random.uniform(1, 3), random.uniform(0.1, 1), 0.9 + whose / 8
            paced = {"utility": [[0, value], [pace * value, 0]], "max_price": cap}
            bids.append(cpc(f"a{whose // 2}", None, rate, ad=str(whose), **paced))
            if (bid := min(pace * value, cap)) >= floor:
                offers.append((bid * rate, whose // 2, whose, pace, value))
        slots = [{"id": "top", "floor_cpc": floor}]
        auction = {"slots": slots, "bids": [*bids, cpm("rival", 1000 * rival)]}
        winner = cleared(auction).answer.slots[0].winner
        expected = winner.ad and (int(winner.ad), pytest.approx(winner.price, abs=1e-5))
        assert simulation.sell(offers, rates, rival, floor) == expected
        winners.add(winner.ad)
    assert len(winners) == 5


@pytest.mark.parametrize("name", ["Budget of 100", "A floor sets the price", "A cap binds"])
def test_a_simulated_day_meets_the_targets(name):
    figures = measure([Day(MARKETS[name], seed) for seed in (1, 2)])
    assert figures.clicks >= 200
    assert figures.billed >= 0.97
    assert figures.waived < 0.01
    assert figures.furthest <= 0.05
    assert figures.profit >= 0.9


def test_understating_a_value_gains_little():
    market = MARKETS["Budget of 100"]
    assert gain_from_understating(market, [Day(market, seed) for seed in (1, 2)]) < 0.05


@pytest.mark.parametrize("name", ["Click rates twice too high", "Click rates twice too low"])
def test_wrong_click_rates_still_spend_the_budget(name):
    figures = measure([Day(MARKETS[name], 1)])
    assert figures.billed >= 0.95
    assert figures.waived < 0.03


def test_a_burst_before_the_first_click_waives_little():
    unlimited = BURST._replace(bidders=(Bidder(10**6, rule="none"),), auctions=50_000, burst=1)
    assert Day(unlimited, 1).accounts[0].billed > 10 * BURST.bidders[0].budget
    figures = measure([Day(BURST, 1)])
    assert figures.billed >= 0.97
    assert figures.waived < 0.1


def test_workers_share_wins_and_charges_and_write_nothing_while_idle(database):
    async def soon(trackers, name, condition):
        async with asyncio.timeout(60):
            while not condition(found := trackers.find([name], clock.now())[0].state):
                await asyncio.sleep(0.02)
        return found

    async def scenario(books):
        now = clock.now()
        acme = books.save(campaign(total=100, starts_at=now, ends_at=now + 1000 * DAY))
        free = books.save(campaign())
        ids, settings = [acme.id, "unknown", free.id, acme.id], Settings(database_url=database)
        with (
            closing(Worker(settings, books.database)) as one,
            closing(Worker(settings, books.database)) as other,
        ):
            first, second = one.component(CampaignTrackers), other.component(CampaignTrackers)
            assert first.find(ids, now) is None
            loaded = await first.load(ids, now)
            assert loaded == [tracker and tracker.state for tracker in first.find(ids, now)]
            assert loaded == await second.load(ids, now)
            assert [each and each.left for each in loaded] == [nanos(100), None, None, nanos(100)]

            first.count_wins([(name, nanos(2), 1) for name in (acme.id, free.id, "unknown")], now)
            paced = await soon(second, acme.id, lambda found: found.pace < 10**6)
            plans = sql(database, "SELECT * FROM pacing_plans")
            assert [plan.campaign for plan in plans] == [acme.id]
            with closing(Worker(settings, books.database)) as restarted:
                (again,) = await restarted.component(CampaignTrackers).load([acme.id], clock.now())
                assert again.pace == pytest.approx(paced.pace, rel=0.01)

            books.click(books.win(acme, 100))
            await soon(second, acme.id, lambda found: found.exclusion == "out_of_budget")
            books.change(acme, total=150)
            raised = await soon(first, acme.id, lambda f: (f.version, f.left) == (2, nanos(50)))
            assert raised.exclusion is None
            assert sql(database, "SELECT * FROM pacing_plans") == plans

    with open_books(database) as books:
        asyncio.run(scenario(books))
