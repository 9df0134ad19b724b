"""One worker's running view of one campaign. It reads no clock or database."""

from typing import Literal, TypeAlias

from msgspec import Struct

from app.budgets.balances import TOTAL, Balance
from app.budgets.pacing import FULL_PACE
from app.budgets.status import Plan, Wins, budget_status, is_running
from app.campaigns.models import CampaignContent
from app.core.clock import SECOND, Period

Exclusion: TypeAlias = Literal["paused", "not_running", "out_of_budget"]

_NEVER = Period().end
_LOOKS = 3000  # time alone moves a standing this often in a period
_SHORTEST_LOOK = SECOND // 20
_NOTICED = 2000  # wins move a standing once they cost one part in this many of the budget
_SHARED = 1000  # and other workers hear of them at one part in this many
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
    """`state` holds while the time is before `valid_until`. After that, call `refresh`."""

    __slots__ = (
        *("__weakref__", "_covered", "_nanos", "_notice_at", "_share_at", "_since", "_wins_cover"),
        *("balances", "campaign", "loaded", "plan", "state", "valid_until"),
    )
    state: CampaignState

    def __init__(self, campaign: CampaignContent) -> None:
        self.campaign = campaign
        self.balances: dict[str, Balance] = {}
        self.plan = Plan()
        self.loaded = False  # whether the balances and the plan have been read
        self.valid_until = 0
        self._nanos = self._since = self._wins_cover = 0  # the parts of `wins`
        self._covered = self._notice_at = self._share_at = 0

    @property
    def has_budget(self) -> bool:
        return self.campaign.daily_nanos is not None or self.campaign.total_nanos is not None

    @property
    def wins(self) -> Wins:
        return Wins(self._nanos, self._since, self._wins_cover) if self._nanos else Wins()

    def refresh(self, now: int) -> CampaignState:
        campaign = self.campaign
        exclusion: Exclusion | None = None
        pace, left = FULL_PACE, None
        edges = [edge for edge in (campaign.starts_at, campaign.ends_at) if edge and edge > now]
        if self.has_budget:
            plan, left, free, pace, period, day_end = budget_status(
                campaign, self.balances, self.plan, self.wins, now
            )
            exclusion = None if free > 0 else "out_of_budget"
            edges += day_end, now + max(period // _LOOKS, _SHORTEST_LOOK)
            budget = min(campaign.daily_nanos or _NEVER, campaign.total_nanos or _NEVER)
            self._notice_at = self._nanos + min(budget // _NOTICED, free)
            self._share_at = min(budget // _SHARED, free // 8)
            self._covered = plan.asked + sum([nanos for _, nanos in plan.cohorts])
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
        self.valid_until = min(edges, default=_NEVER)
        return self.state

    def count_win(self, price: int, chance: float, now: int) -> None:
        """Count a win that will be charged `price` nanos with this chance: its CTR, or 1."""
        if not self._nanos:
            total = self.balances.get(TOTAL)
            self._since, self._wins_cover = now, max(self._covered, total.asked if total else 0)
        self._nanos += round(price * chance)
        if self._nanos >= self._notice_at:
            self.valid_until = 0

    def should_share(self, now: int) -> bool:
        return self._nanos >= self._share_at or now - self._since >= _LONGEST_UNSHARED

    def shared(self, wins: Wins, plan: Plan, now: int) -> None:
        """These wins are now in that plan. More may have been counted meanwhile."""
        self._nanos -= wins.nanos
        self._since, self._wins_cover = now, self._wins_cover + wins.nanos
        self.valid_until = 0
        self.update_plan(plan)

    # News comes by several ways, and so out of order. Only what is newer counts.

    def update_campaign(self, campaign: CampaignContent) -> None:
        if campaign.version > self.campaign.version:
            self.campaign, self.valid_until = campaign, 0

    def update_plan(self, plan: Plan) -> None:
        if plan.turn > self.plan.turn:
            self.plan, self.valid_until = plan, 0

    def update_balance(self, balance: Balance) -> None:
        known = self.balances.get(balance.period)
        if known is None or balance.entries > known.entries:
            self.balances[balance.period] = balance
            if len(self.balances) > _PERIODS_KEPT:
                del self.balances[min(self.balances)]  # days sort before "total"
            if self.has_budget:
                self.valid_until = 0
