"""A campaign's spend, pace and state as its GET shows them, read from the database."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import astuple
from sqlalchemy import Connection

from app.budgets import store
from app.budgets.balances import TOTAL, day_of
from app.budgets.pacing import FULL_PACE, WinningPrices
from app.budgets.tracker import CampaignState, CampaignTracker, Exclusion
from app.campaigns.models import CampaignContent, Version, read_campaign, stored_campaign
from app.core import clock
from app.core.money import from_nanos
from clearslot.wire.campaigns import CampaignProgress


class BudgetProgress(NamedTuple):
    """How far a campaign has got with its budgets. Amounts are in nanos."""

    spent_today: int
    spent_total: int
    pace: float
    state: str  # "serving", or the reason that auctions leave it out
    held_back: str | None  # a sentence that says why it bids less than in full, if it does


def with_progress(connection: Connection, campaigns: Sequence[Version]) -> list[CampaignProgress]:
    """Stored campaigns in their API form, each with its progress now."""
    contents = [read_campaign(version.content) for version in campaigns]
    progress = progress_of(connection, contents, clock.now())
    answers = []
    for version in campaigns:
        made = progress[version.id]
        spent = from_nanos(made.spent_today), from_nanos(made.spent_total)
        figures = *spent, made.pace, made.state, made.held_back
        answers.append(CampaignProgress(*astuple(stored_campaign(version)) + figures))
    return answers


def progress_of(
    connection: Connection, campaigns: Sequence[CampaignContent], now: int
) -> dict[str, BudgetProgress]:
    """The progress of each campaign at `now`, by id."""
    trackers = {campaign.id: CampaignTracker(campaign) for campaign in campaigns}
    balances, plans = store.read_state(connection, trackers, now)
    for balance in balances:
        trackers[balance.campaign].update_balance(balance)
    for name, plan in plans.items():
        trackers[name].update_plan(plan)
    return {name: _progress(tracker, now) for name, tracker in trackers.items()}


def lock_and_find_billed(connection: Connection, ids: Iterable[str]) -> set[str]:
    """Which of these campaigns were ever charged. None can be until this transaction ends."""
    wanted = set(ids)
    if not wanted:
        return set()
    store.lock_balances(connection, wanted)
    return {total.campaign for total in store.read_balances(connection, wanted) if total.entries}


def _progress(tracker: CampaignTracker, now: int) -> BudgetProgress:
    campaign, state = tracker.campaign, tracker.refresh(now)
    spent = {period: balance.spent for period, balance in tracker.balances.items()}
    today, total = spent.get(day_of(now, campaign.time_zone), 0), spent.get(TOTAL, 0)
    if state.exclusion:
        held_back: str | None = _why_excluded(campaign, state.exclusion, today, total, now)
    else:
        held_back = _why_bidding_less(state, tracker.plan.prices)
    pace = state.pace / FULL_PACE
    return BudgetProgress(today, total, pace, state.exclusion or "serving", held_back)


def _why_excluded(
    campaign: CampaignContent, exclusion: Exclusion, today: int, total: int, now: int
) -> str:
    if exclusion == "paused":
        return "It is paused."
    if exclusion == "not_running":
        has_ended = campaign.ends_at is not None and campaign.ends_at <= now
        return "It has ended." if has_ended else "It has not started yet."
    if campaign.total_nanos is not None and total >= campaign.total_nanos:
        return "Its total budget is spent."
    if campaign.daily_nanos is not None and today >= campaign.daily_nanos:
        return "Its budget for today is spent."
    return (
        "The rest of its budget is held for clicks that its recent wins may still bring. "
        "It serves again if they do not come."
    )


def _why_bidding_less(state: CampaignState, prices: WinningPrices | None) -> str | None:
    reasons = []
    if state.pace < FULL_PACE // 100:
        reasons.append(
            "It has spent well ahead of an even pace, so it waits for the time to catch up. To "
            "spend as chances come, set its pacing to asap."
        )
    elif state.pace < FULL_PACE:
        share = f"{100 * state.pace / FULL_PACE:.4g}%"
        reasons.append(f"To make its budget last, its ads bid {share} of their values.")
    if prices and state.left is not None and state.left < round(prices.usual):
        reasons.append(
            f"Only {from_nanos(state.left)} of its budget is neither spent nor held for recent "
            "wins, which is less than its clicks usually cost."
        )
    return " ".join(reasons) or None
