"""What the catalog asks of budgets: how far a campaign has got, and whether it has been billed."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.campaigns.budgets import queries
from app.campaigns.budgets.balances import TOTAL
from app.campaigns.budgets.days import day_of
from app.campaigns.budgets.pacing import FULL_PACE
from app.campaigns.budgets.tab import Tab
from app.campaigns.contents import CampaignContent


class Progress(NamedTuple):
    spent_today: int
    spent_total: int
    pace: float
    state: str  # "serving", or the reason that auctions leave it out


def progress_of(
    connection: Connection, campaigns: Sequence[CampaignContent], now: int
) -> dict[str, Progress]:
    tabs = {campaign.id: Tab(campaign) for campaign in campaigns}
    balances, plans = queries.read_state(connection, tabs, now)
    for balance in balances:
        tabs[balance.campaign].see_balance(balance)
    for name, plan in plans.items():
        tabs[name].see_plan(plan)
    return {name: _progress(tab, now) for name, tab in tabs.items()}


def lock_and_ask_billed(connection: Connection, ids: Iterable[str]) -> set[str]:
    """The campaigns with a charge. The others get none until this transaction ends."""
    wanted = set(ids)
    if not wanted:
        return set()
    queries.lock_balances(connection, wanted)
    return {total.campaign for total in queries.read_balances(connection, wanted) if total.entries}


def _progress(tab: Tab, now: int) -> Progress:
    spent = {period: balance.spent for period, balance in tab.balances.items()}
    standing = tab.stand(now)
    return Progress(
        spent.get(day_of(now, tab.campaign.time_zone), 0),
        spent.get(TOTAL, 0),
        standing.pace / FULL_PACE,
        standing.exclusion or "serving",
    )
