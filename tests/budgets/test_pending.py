"""Pending wins, and the tricks by which an advertiser might have its clicks waived."""

import msgspec
import pytest
from msgspec.structs import replace

from app.budgets.status import PacingPlan
from app.budgets.tracker import CampaignTracker
from app.core.clock import HOUR, MINUTE, SECOND
from harness.pacing.market import START
from harness.pacing.tricks import TRICKS, bill
from tests.support.budgets import account, campaign, nanos, state


def burst(acme, now, chance=0.05):
    """Sells clicks at 1.00 for as long as the campaign can bid that. Returns how many wins."""
    tracker, wins = acme.trackers[0], 0
    while not (found := state(tracker, now)).exclusion and found.left >= nanos(1):
        tracker.count_win(nanos(1), chance, now)
        wins += 1
    acme.exchange_news(now)
    return wins


@pytest.mark.parametrize(
    ("name", "campaigns"),
    [
        ("One-click campaigns", 150),
        ("One-minute flights, each with an impression", 10),
        ("Ten-minute flights, each with an impression", 4),
        ("A quick click of its own, in ten-minute flights", 4),
    ],
)
@pytest.mark.parametrize(("real_clicks", "most_off"), [(1, 0.05), (2, 0.1)])
def test_a_trick_gets_little_off(name, campaigns, real_clicks, most_off):
    paid = bill(TRICKS[name], campaigns, seed=1, real_clicks=real_clicks)
    assert paid.off <= most_off
    assert paid.billed > 0.3


def test_a_one_click_budget_stops_once_a_click_is_over_five_percent_likely():
    # Five wins bring a click with a chance of 1 - exp(-0.05) = 4.9%, and six with 5.8%.
    assert burst(account(campaign(daily=1, pacing="asap")), START, chance=0.01) == 6


@pytest.mark.parametrize("opening", [0.001, 1])
def test_neither_a_short_flight_nor_a_quick_charge_shortens_the_pending_time(opening):
    acme = account(campaign(total=20, ends_at=START + 30 * MINUTE, pacing="asap"))
    acme.charge(nanos(opening), START, START + 1)
    acme.exchange_news(START + 1)
    sold = [burst(acme, START + SECOND + minutes * MINUTE) > 0 for minutes in (0, 1, 14, 16)]
    assert sold == [True, False, False, True]


def test_wins_from_before_there_was_a_budget_are_pending_too():
    acme = account(campaign(pacing="asap"))
    for _ in range(100):
        acme.trackers[0].count_win(nanos(1), 0.05, START)
    acme.exchange_news(START + 2 * MINUTE)
    other = acme.trackers[1]
    other.update_campaign(replace(acme.campaign, version=2, total_nanos=nanos(5)))
    assert state(other, START + 3 * MINUTE).exclusion == "out_of_budget"
    assert state(other, START + 16 * MINUTE).left == nanos(5)


def test_a_plan_of_the_last_release_keeps_its_wins_and_its_pace():
    line = [nanos(100), START + 24 * HOUR, nanos(100) / (24 * HOUR), -1.0, START, 0.0, 0.0]
    stored = {"turn": START, "cohorts": [[START, nanos(0.5)]], "daily": line, "began": START}
    tracker = CampaignTracker(campaign(daily=100))
    tracker.update_plan(msgspec.json.decode(msgspec.json.encode(stored), type=PacingPlan))
    found = tracker.refresh(START)
    assert (found.left, found.pace) == (nanos(99.5), 367_900)  # exp(-1)
    assert tracker.refresh(START + 16 * MINUTE).left == nanos(100)
