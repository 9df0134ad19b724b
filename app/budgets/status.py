"""Works out what a campaign may still spend, counting its wins that are not billed yet."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct, field

from app.budgets.balances import TOTAL, Balance, day_of, day_period
from app.budgets.pacing import EvenLine, Remaining, adjust_pace, in_millionths
from app.campaigns.models import CampaignContent
from app.core.clock import DAY, MINUTE, SECOND, Period

_USUAL_PENDING_TIME = 15 * MINUTE
_PENDING_GROUPS = 8  # about this many at most, however many the wins
_UNLIMITED = Remaining(2**63, 2**63, 2**63, 2**63)
_NO_CHARGES = Balance("", "")


class PendingWins(NamedTuple):
    """Wins from about the same time, whose charges may still come."""

    since: int
    nanos: int  # their expected cost


class UnsharedWins(NamedTuple):
    """The wins that one worker has counted, and not yet added to the campaign's plan."""

    nanos: int = 0  # their expected cost
    since: int = 0
    billed_after: int = 0  # gross charges past this sum are for these wins, not for earlier ones


class PacingPlan(Struct, frozen=True, omit_defaults=True, gc=False):
    """A campaign's pending wins and pacing state, which workers share through the database."""

    revision: int = field(default=0, name="turn")  # grows each time that wins are added
    gross: int = field(default=0, name="asked")  # the charges already taken out of `pending`
    pending: list[PendingWins] = field(default=[], name="cohorts")  # oldest first
    daily: EvenLine | None = None
    flight: EvenLine | None = None
    began: int | None = None  # the start of a flight that states none


class BudgetStatus(NamedTuple):
    """What a campaign may still spend at some moment, and at what pace."""

    plan: PacingPlan  # brought up to that moment, with the worker's new wins in it
    left: int  # nanos, of the budget with least left
    uncommitted: int  # what pending wins leave of that
    pace: int  # in millionths
    period: int  # the length of the flight, and a day at most
    day_end: int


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
    today, total = day_period(day, campaign.time_zone), balances.get(TOTAL, _NO_CHARGES)
    began = campaign.starts_at or plan.began or wins.since or now
    ends_at = campaign.ends_at
    period = DAY if ends_at is None else min(max(ends_at - began, 1), DAY)

    wait = _pending_time(total, period)
    pending = _still_pending(plan.pending, max(total.gross - plan.gross, 0), now - wait)
    unbilled = wins.nanos - max(total.gross - wins.billed_after, 0)
    pending = _with_wins(pending, PendingWins(wins.since, unbilled), wait, today.start)

    paced = campaign.pacing == "even" and is_running(campaign, now)
    daily = overall = _UNLIMITED
    daily_line, flight_line, daily_pace, flight_pace = plan.daily, plan.flight, 0.0, 0.0
    if campaign.daily_nanos is not None:
        won_today = [group for group in pending if group.since >= today.start]
        daily = _remaining(
            campaign.daily_nanos, balances.get(day, _NO_CHARGES), won_today, now - wait // 2
        )
        if paced and daily.budget:
            start, end = campaign.starts_at or today.start, ends_at or today.end
            hours = Period(max(today.start, start), min(today.end, end))
            daily_line, daily_pace = adjust_pace(daily_line, daily, hours, total, now)
    if campaign.total_nanos is not None:
        overall = _remaining(campaign.total_nanos, total, pending, now - wait // 2)
        if paced and overall.budget and ends_at is not None:
            flight = Period(min(began, now), ends_at)
            flight_line, flight_pace = adjust_pace(flight_line, overall, flight, total, now)

    # A revision is at least the time, so that it still grows if the stored plan was lost.
    revision, gross = max(plan.revision + 1, now), max(total.gross, plan.gross)
    return BudgetStatus(
        PacingPlan(revision, gross, pending, daily_line, flight_line, began),
        max(min(daily.left, overall.left), 0),
        min(daily.uncommitted, overall.uncommitted),
        in_millionths(min(daily_pace, flight_pace)),
        period,
        today.end,
    )


def _pending_time(total: Balance, period: int) -> int:
    """How long a win stays pending. In a short flight it is less, once charges come quickly."""
    if not total.entries:
        return _USUAL_PENDING_TIME
    return max(3 * total.delay, min(_USUAL_PENDING_TIME, period // 50), SECOND)


def _still_pending(pending: list[PendingWins], charged: int, expiry: int) -> list[PendingWins]:
    """The wins that are left once new charges replace the oldest, and old ones expire."""
    left = []
    for wins in pending:
        if charged >= wins.nanos:
            charged -= wins.nanos
            continue
        if wins.since >= expiry:
            left.append(PendingWins(wins.since, wins.nanos - charged) if charged else wins)
        charged = 0
    return left


def _with_wins(
    pending: list[PendingWins], new: PendingWins, wait: int, day_start: int
) -> list[PendingWins]:
    """Add wins to the newest group, unless it is old or belongs to yesterday's budget."""
    if new.nanos <= 0:
        return pending
    if pending and pending[-1].since >= max(new.since - wait // _PENDING_GROUPS, day_start):
        return [*pending[:-1], PendingWins(pending[-1].since, pending[-1].nanos + new.nanos)]
    return [*pending, new]


def _remaining(budget: int, balance: Balance, pending: list[PendingWins], recent: int) -> Remaining:
    left = budget - balance.spent
    uncommitted = left - sum([nanos for _, nanos in pending])
    older = sum([nanos for since, nanos in pending if since < recent])
    return Remaining(budget, left, uncommitted, uncommitted + older)
