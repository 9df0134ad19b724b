"""Tracks one campaign's spend and wins in one worker. It reads no clock or database."""

from typing import Literal, TypeAlias

from msgspec import Struct

from app.budgets.balances import TOTAL, Balance
from app.budgets.pacing import FULL_PACE
from app.budgets.status import PacingPlan, UnsharedWins, budget_status, is_running
from app.campaigns.models import CampaignContent
from app.core.clock import SECOND, Period

Exclusion: TypeAlias = Literal["paused", "not_running", "out_of_budget"]

_NEVER = Period().end
_REFRESHES = 3000  # how often in a day or a flight the state is refreshed, if nothing happens
_SHORTEST_REFRESH = SECOND // 20
_REFRESH_PARTS = 2000  # wins make the state stale once they cost one such part of the budget
_SHARE_PARTS = 1000  # and they are shared with other workers at one such part
_LONGEST_UNSHARED = 5 * SECOND
_PERIODS_KEPT = 4  # the total, and the latest days: workers' clocks may disagree about today


class CampaignState(Struct, frozen=True, gc=False):
    """All that an auction needs to know of a campaign."""

    id: str
    version: int
    advertiser: str
    currency: str
    exclusion: Exclusion | None
    pace: int  # in millionths
    left: int | None  # nanos, which cap a bid


class CampaignTracker:
    """Keeps a campaign's `state` for auctions. From `valid_until` on, call `refresh` first.

    Updates arrive from polling and from this worker's own commits, in any order. The `update_`
    methods ignore stale ones.
    """

    __slots__ = (
        *("__weakref__", "_billed_after", "_committed", "_nanos", "_refresh_at", "_share_at"),
        *("_since", "balances", "campaign", "loaded", "plan", "state", "valid_until"),
    )
    state: CampaignState

    def __init__(self, campaign: CampaignContent) -> None:
        self.campaign = campaign
        self.balances: dict[str, Balance] = {}
        self.plan = PacingPlan()
        self.loaded = False  # whether the balances and the plan have been read
        self.valid_until = 0
        self._nanos = self._since = self._billed_after = 0  # the fields of `wins`
        self._committed = 0  # gross charges and pending wins, at the last refresh
        self._refresh_at = self._share_at = 0  # the values of `_nanos` that call for each

    @property
    def has_budget(self) -> bool:
        return self.campaign.daily_nanos is not None or self.campaign.total_nanos is not None

    @property
    def wins(self) -> UnsharedWins:
        return (
            UnsharedWins(self._nanos, self._since, self._billed_after)
            if self._nanos
            else UnsharedWins()
        )

    def refresh(self, now: int) -> CampaignState:
        """Work out `state` at `now`, and how long it holds."""
        campaign = self.campaign
        exclusion: Exclusion | None = None
        pace, left = FULL_PACE, None
        changes_at = [
            edge for edge in (campaign.starts_at, campaign.ends_at) if edge and edge > now
        ]
        if self.has_budget:
            plan, left, uncommitted, pace, period, day_end = budget_status(
                campaign, self.balances, self.plan, self.wins, now
            )
            exclusion = None if uncommitted > 0 else "out_of_budget"
            changes_at += day_end, now + max(period // _REFRESHES, _SHORTEST_REFRESH)
            budget = min(campaign.daily_nanos or _NEVER, campaign.total_nanos or _NEVER)
            self._refresh_at = self._nanos + min(budget // _REFRESH_PARTS, uncommitted)
            self._share_at = min(budget // _SHARE_PARTS, uncommitted // 8)
            self._committed = plan.gross + sum([nanos for _, nanos in plan.pending])
        if campaign.status == "paused":
            exclusion = "paused"
        elif not is_running(campaign, now):
            exclusion = "not_running"
        self.state = CampaignState(
            campaign.id,
            campaign.version,
            campaign.advertiser,
            campaign.currency,
            exclusion,
            pace,
            left,
        )
        self.valid_until = min(changes_at, default=_NEVER)
        return self.state

    def count_win(self, price: int, chance: float, now: int) -> None:
        """Count a win that will be charged `price` nanos with this chance: its CTR, or 1."""
        if not self._nanos:
            total = self.balances.get(TOTAL)
            self._since, self._billed_after = now, max(self._committed, total.gross if total else 0)
        self._nanos += round(price * chance)
        if self._nanos >= self._refresh_at:
            self.valid_until = 0

    def should_share(self, now: int) -> bool:
        """True if the unshared wins are large or old enough to be worth a write."""
        return self._nanos >= self._share_at or now - self._since >= _LONGEST_UNSHARED

    def mark_shared(self, wins: UnsharedWins, plan: PacingPlan, now: int) -> None:
        """Record that `wins` were stored in `plan`. Any counted since then stay unshared."""
        self._nanos -= wins.nanos
        self._since, self._billed_after = now, self._billed_after + wins.nanos
        self.valid_until = 0
        self.update_plan(plan)

    def update_campaign(self, campaign: CampaignContent) -> None:
        if campaign.version > self.campaign.version:
            self.campaign, self.valid_until = campaign, 0

    def update_plan(self, plan: PacingPlan) -> None:
        if plan.revision > self.plan.revision:
            self.plan, self.valid_until = plan, 0

    def update_balance(self, balance: Balance) -> None:
        known = self.balances.get(balance.period)
        if known is None or balance.entries > known.entries:
            self.balances[balance.period] = balance
            if len(self.balances) > _PERIODS_KEPT:
                del self.balances[min(self.balances)]  # days sort before "total"
            if self.has_budget:
                self.valid_until = 0
