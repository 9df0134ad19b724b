"""Tracks one campaign's spend and wins in one worker. It reads no clock or database."""

from typing import Literal, TypeAlias

from msgspec import Struct, structs

from app.budgets.balances import TOTAL, Balance
from app.budgets.pacing import FULL_PACE
from app.budgets.status import PacingPlan, UnsharedWins, budget_status, has_budget, is_running
from app.campaigns.models import CampaignContent
from app.core.clock import MINUTE, SECOND, Period
from app.core.settings import DEFAULT_PENDING_TIME

Exclusion: TypeAlias = Literal["paused", "not_running", "out_of_budget"]

_NEVER = Period().end
_REFRESHES = 3000  # how often in a day or a flight the state is refreshed, if nothing happens
_SHORTEST_REFRESH = SECOND // 20  # so that a very short flight does not keep a worker busy
_REFRESH_PARTS = 2000  # wins make the state stale once they cost one such part of the budget
_SHARE_PARTS = 1000  # and they are shared with other workers at one such part
_ROOM_PARTS = 8  # both come sooner near a budget's end, so that workers do not each sell the rest
_LONGEST_UNSHARED = 5 * SECOND  # all that a worker can forget by stopping
# Wins with no budget matter too, since their clicks would fill one that is set later.
_LONGEST_UNSHARED_WITHOUT_BUDGET = MINUTE
_PERIODS_KEPT = 4  # the total, and the latest days: workers' clocks may disagree about today


class CampaignState(Struct, frozen=True, gc=False):
    """All that an auction needs to know of a campaign."""

    id: str
    version: int
    advertiser: str
    currency: str
    exclusion: Exclusion | None
    pace: int  # in millionths
    left: int | None  # nanos that cap a bid: what is left, less the reserve for pending wins


class CampaignTracker:
    """Keeps a campaign's `state` for auctions. From `valid_until` on, call `refresh` first.

    Updates arrive from polling and from this worker's own commits, in any order. The `update_`
    methods ignore stale ones.
    """

    __slots__ = (
        *("__weakref__", "_committed", "_pace", "_refresh_at", "_share_at", "_wins"),
        *("balances", "campaign", "loaded", "plan", "state", "valid_until"),
    )
    state: CampaignState

    def __init__(self, campaign: CampaignContent, pending_time: int = DEFAULT_PENDING_TIME) -> None:
        self.campaign = campaign
        self.balances: dict[str, Balance] = {}
        self.plan = PacingPlan()
        self.loaded = False  # whether the balances and the plan have been read
        self.valid_until = 0
        self._wins = UnsharedWins(pending_time)
        self._pace = 1.0  # that of `state`, as a share
        self._committed = 0  # gross charges and pending wins, at the last refresh
        self._refresh_at = self._share_at = 0  # the cost of unshared wins that calls for each

    @property
    def wins(self) -> UnsharedWins:
        """A copy of the wins that are not in the plan yet."""
        return structs.replace(self._wins)

    def refresh(self, now: int) -> CampaignState:
        """Work out `state` at `now`, and how long it holds."""
        campaign = self.campaign
        exclusion: Exclusion | None = None
        pace, max_price = FULL_PACE, None
        changes_at = [at for at in (campaign.starts_at, campaign.ends_at) if at and at > now]
        self._refresh_at = _NEVER
        if has_budget(campaign):
            plan, _, uncommitted, max_price, pace, period, day_end = budget_status(
                campaign, self.balances, self.plan, self._wins, now
            )
            room = min(uncommitted, max_price)
            exclusion = None if room > 0 else "out_of_budget"
            changes_at += day_end, now + max(period // _REFRESHES, _SHORTEST_REFRESH)
            budget = min(campaign.daily_nanos or _NEVER, campaign.total_nanos or _NEVER)
            self._refresh_at = self._wins.nanos + min(budget // _REFRESH_PARTS, room // _ROOM_PARTS)
            self._share_at = min(budget // _SHARE_PARTS, room // _ROOM_PARTS)
            self._committed = plan.gross + sum([group.unbilled for group in plan.pending])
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
            max_price,
        )
        self._pace, self.valid_until = pace / FULL_PACE, min(changes_at, default=_NEVER)
        return self.state

    def count_win(self, price: int, chance: float, now: int) -> None:
        """Count a win that will be charged `price` nanos with this chance: its CTR, or 1."""
        wins, cost = self._wins, price * chance
        if not wins.nanos:
            wins.since, wins.billed_after = now, max(self._committed, self._gross())
        wins.nanos += round(cost) or 1
        wins.until = now
        if 0 < cost < price:
            wins.click_cost += cost
            wins.click_squares += cost * price
            if price < wins.cheapest or not wins.value:
                wins.cheapest = price
            if price > wins.value * self._pace:
                wins.value = price / self._pace
        if wins.nanos >= self._refresh_at:
            self.valid_until = 0

    def should_share(self, now: int) -> bool:
        """True if the unshared wins are large or old enough to be worth a write."""
        age = now - self._wins.since
        if not has_budget(self.campaign):
            return age >= _LONGEST_UNSHARED_WITHOUT_BUDGET
        return self._wins.nanos >= self._share_at or age >= _LONGEST_UNSHARED

    def mark_shared(self, shared: UnsharedWins, plan: PacingPlan, now: int) -> None:
        """Record that `shared` were stored in `plan`. Any counted since then stay unshared."""
        wins = self._wins
        wins.nanos -= shared.nanos
        wins.since, wins.billed_after = now, wins.billed_after + shared.nanos
        wins.click_cost -= shared.click_cost
        wins.click_squares -= shared.click_squares
        if min(wins.nanos, wins.click_cost, wins.click_squares) <= 0:
            wins.click_cost = wins.click_squares = wins.value = 0.0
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
            if has_budget(self.campaign):
                self.valid_until = 0

    def _gross(self) -> int:
        total = self.balances.get(TOTAL)
        return total.gross if total else 0
