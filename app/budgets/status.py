"""Works out what a campaign may still spend and at what pace, from its charges and its wins."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct, field

from app.budgets.balances import TOTAL, Balance, day_of, day_period
from app.budgets.pacing import EvenLine, Remaining, WinningPrices, adjust_pace, in_millionths
from app.budgets.pending import PendingWins, likely_cost, reserve, still_pending, with_wins
from app.campaigns.models import CampaignContent
from app.core.clock import DAY, Period

# Where spend is even, one usual delay's worth of clicks is on its way. After a burst, the first
# clicks to come are the quickest, and make that delay look shorter than it is.
_DELAYS_AFTER_BURST = 3
# A short flight cannot wait out the pending time to learn that it is behind. Its pace gives up on a
# click after this part of the flight, or after those three delays if that is later.
_OVERDUE_PARTS = 50

_UNLIMITED = Remaining(2**63, 2**63, 2**63, 2**63, 2**63)
_NO_CHARGES = Balance("", "")


class UnsharedWins(Struct, gc=False):
    """The wins that one worker has counted, and not yet added to the campaign's plan."""

    pending_time: int
    nanos: int = 0  # their expected cost
    since: int = 0  # the time of the first
    until: int = 0  # and of the last
    billed_after: int = 0  # gross charges past this sum are for these wins, not for earlier ones
    click_cost: float = 0.0  # as in PendingWins
    click_squares: float = 0.0
    cheapest: float = 0.0  # as in WinningPrices
    value: float = 0.0  # 0 if none of them pays for a click


class PacingPlan(Struct, frozen=True, omit_defaults=True, gc=False):
    """A campaign's pending wins and pacing state, which workers share through the database."""

    revision: int = field(default=0, name="turn")  # grows each time that wins are added
    gross: int = field(default=0, name="asked")  # the charges already taken out of `pending`
    pending: list[PendingWins] = field(default=[], name="cohorts")  # oldest first
    daily: EvenLine | None = None
    flight: EvenLine | None = None
    began: int | None = None  # the start of a flight that states none
    prices: WinningPrices | None = None


class BudgetStatus(NamedTuple):
    """What a campaign may still spend at some moment, and at what pace. Amounts are in nanos."""

    plan: PacingPlan  # brought up to that moment, with the worker's new wins in it
    left: int  # of the budget with least left
    uncommitted: int  # that, less the expected cost of pending wins
    max_price: int  # the most that a new win may cost
    pace: int  # in millionths
    period: int  # the length of the flight, and a day at most
    day_end: int


def has_budget(campaign: CampaignContent) -> bool:
    return campaign.daily_nanos is not None or campaign.total_nanos is not None


def is_running(campaign: CampaignContent, now: int) -> bool:
    """True if `now` is within the campaign's flight."""
    started = campaign.starts_at is None or campaign.starts_at <= now
    return started and (campaign.ends_at is None or now < campaign.ends_at)


def budget_status(
    campaign: CampaignContent,
    balances: Mapping[str, Balance],
    plan: PacingPlan,
    wins: UnsharedWins,
    now: int,
) -> BudgetStatus:
    """A campaign's status at `now`, from its balances by period and one worker's new wins."""
    day = day_of(now, campaign.time_zone)
    today = day_period(day, campaign.time_zone)
    total, todays = balances.get(TOTAL, _NO_CHARGES), balances.get(day, _NO_CHARGES)
    began = campaign.starts_at or plan.began or (wins.since if wins.nanos else now)
    ends_at = campaign.ends_at

    pending = still_pending(plan.pending, max(total.gross - plan.gross, 0), now)
    prices = plan.prices
    if wins.nanos and now <= wins.until + wins.pending_time:
        pending = with_wins(pending, _as_group(wins, total), today.start)
        prices = _with_prices(prices, wins)

    paced = campaign.pacing == "even" and is_running(campaign, now)
    recent = _recent_since(todays, bool(paced and (ends_at or campaign.daily_nanos)), now)
    period = DAY if ends_at is None else min(max(ends_at - began, 1), DAY)
    overdue = min(_recent_since(todays, False, now), now - period // _OVERDUE_PARTS)
    daily = overall = _UNLIMITED
    daily_line, flight_line, daily_pace, flight_pace = plan.daily, plan.flight, 0.0, 0.0
    if campaign.daily_nanos is not None:
        start, end = campaign.starts_at or today.start, ends_at or today.end
        hours = Period(max(today.start, start), min(today.end, end))
        won_today = [group for group in pending if group.since + group.span >= today.start]
        daily = _remaining(campaign.daily_nanos, todays, won_today, recent, overdue, hours.end, now)
        if paced and daily.budget:
            daily_line, daily_pace = adjust_pace(daily_line, daily, hours, total, prices, now)
    if campaign.total_nanos is not None:
        overall = _remaining(campaign.total_nanos, total, pending, recent, overdue, ends_at, now)
        if paced and overall.budget and ends_at is not None:
            flight = Period(min(began, now), ends_at)
            flight_line, flight_pace = adjust_pace(flight_line, overall, flight, total, prices, now)

    # A revision is at least the time, so that it still grows if the stored plan was lost.
    revision, gross = max(plan.revision + 1, now), max(total.gross, plan.gross)
    first_win = began if has_budget(campaign) else None
    return BudgetStatus(
        PacingPlan(revision, gross, pending, daily_line, flight_line, first_win, prices),
        max(min(daily.left, overall.left), 0),
        min(daily.uncommitted, overall.uncommitted),
        max(min(daily.max_price, overall.max_price), 0),
        in_millionths(min(daily_pace, flight_pace)),
        period,
        today.end,
    )


def _as_group(wins: UnsharedWins, total: Balance) -> PendingWins:
    """A worker's wins, less any charges that came for them before they could be shared."""
    charged = max(total.gross - wins.billed_after, 0)
    return PendingWins(
        wins.since,
        max(wins.nanos - charged, 0),
        max(wins.until - wins.since, 0),
        wins.pending_time,
        wins.click_cost,
        wins.click_squares,
    )


def _with_prices(prices: WinningPrices | None, wins: UnsharedWins) -> WinningPrices | None:
    if not wins.value:
        return prices
    new = WinningPrices(wins.click_squares / wins.click_cost, wins.cheapest, wins.value)
    return prices.followed_by(new) if prices else new


def _recent_since(todays: Balance, is_even: bool, now: int) -> int:
    """The time from which wins are too new for their clicks, by the delay of today's charges."""
    if not todays.gross:
        return 0
    return now - todays.delay * (1 if is_even else _DELAYS_AFTER_BURST)


def _remaining(
    budget: int,
    balance: Balance,
    pending: list[PendingWins],
    recent: int,
    overdue: int,
    end: int | None,
    now: int,
) -> Remaining:
    """What remains of a budget that runs until `end`, after its charges and its pending wins."""
    left = budget - balance.spent
    uncommitted = left - sum([group.unbilled for group in pending])
    projected = left - likely_cost(pending, overdue, now)
    max_price = left - reserve(pending, recent, balance, math.inf if end is None else end - now)
    return Remaining(budget, left, uncommitted, projected, max_price)
