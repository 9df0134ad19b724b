"""A campaign's spend, pace and state as its GET shows them, read from the database."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import astuple
from sqlalchemy import Connection

from app.budgets import store
from app.budgets.balances import TOTAL, day_of
from app.budgets.pacing import FULL_PACE
from app.budgets.tracker import CampaignTracker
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


def with_progress(connection: Connection, campaigns: Sequence[Version]) -> list[CampaignProgress]:
    """Stored campaigns in their API form, each with its progress now."""
    contents = [read_campaign(version.content) for version in campaigns]
    progress = progress_of(connection, contents, clock.now())
    answers = []
    for version in campaigns:
        made = progress[version.id]
        figures = from_nanos(made.spent_today), from_nanos(made.spent_total), made.pace, made.state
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
    spent = {period: balance.spent for period, balance in tracker.balances.items()}
    state = tracker.refresh(now)
    return BudgetProgress(
        spent.get(day_of(now, tracker.campaign.time_zone), 0),
        spent.get(TOTAL, 0),
        state.pace / FULL_PACE,
        state.exclusion or "serving",
    )
