"""Works out what a campaign may still spend, counting its wins that are not billed yet."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from app.budgets.balances import TOTAL, Balance, day_of, span_of
from app.budgets.pacing import Funds, Line, in_millionths, steer
from app.campaigns.models import CampaignContent
from app.core.clock import DAY, MINUTE, SECOND, Period

_USUAL_PATIENCE = 15 * MINUTE
_COHORTS = 8  # about this many at most, however many the wins


class Cohort(NamedTuple):
    """Wins from about the same time."""

    since: int
    nanos: int


def patience(total: Balance, period: int) -> int:
    """How long a win waits for its charge. A short flight learns whether it can wait less."""
    if not total.entries:
        return _USUAL_PATIENCE
    return max(3 * total.delay, min(_USUAL_PATIENCE, period // 50), SECOND)


def settled(cohorts: list[Cohort], charged: int, expiry: int) -> list[Cohort]:
    """Charges take the place of the oldest wins. Wins from before `expiry` are given up."""
    left = []
    for cohort in cohorts:
        if charged >= cohort.nanos:
            charged -= cohort.nanos
            continue
        if cohort.since >= expiry:
            left.append(Cohort(cohort.since, cohort.nanos - charged) if charged else cohort)
        charged = 0
    return left


def joined(cohorts: list[Cohort], new: Cohort, wait: int, day_start: int) -> list[Cohort]:
    """A cohort never spans midnight, since each win counts against its own day."""
    if new.nanos <= 0:
        return cohorts
    if cohorts and cohorts[-1].since >= max(new.since - wait // _COHORTS, day_start):
        return [*cohorts[:-1], Cohort(cohorts[-1].since, cohorts[-1].nanos + new.nanos)]
    return [*cohorts, new]


_UNLIMITED = Funds(2**63, 2**63, 2**63, 2**63)
_NOTHING = Balance("", "")


class Plan(Struct, frozen=True, omit_defaults=True, gc=False):
    """What workers share about a campaign, beside its balances. It changes only after wins."""

    turn: int = 0  # grows with each of those changes
    asked: int = 0  # the total of charges that `cohorts` has taken account of
    cohorts: list[Cohort] = []
    daily: Line | None = None
    flight: Line | None = None
    began: int | None = None  # the start of a flight that states none


class Wins(NamedTuple):
    """The wins that one worker has not yet shared."""

    nanos: int = 0  # their expected cost
    since: int = 0
    covered: int = 0  # charges past this total can only be for these wins, and not for earlier ones


class BudgetStatus(NamedTuple):
    plan: Plan  # brought up to this moment, with the wins in it
    left: int  # of the budget with least left
    free: int  # what pending wins leave of that
    pace: int
    period: int  # the length of the shortest period in play, and a day at most
    day_end: int


def is_running(campaign: CampaignContent, now: int) -> bool:
    started = campaign.starts_at is None or campaign.starts_at <= now
    return started and (campaign.ends_at is None or now < campaign.ends_at)


def budget_status(
    campaign: CampaignContent, balances: Mapping[str, Balance], plan: Plan, wins: Wins, now: int
) -> BudgetStatus:
    """`balances` is by period."""
    day = day_of(now, campaign.time_zone)
    today, total = span_of(day, campaign.time_zone), balances.get(TOTAL, _NOTHING)
    began = campaign.starts_at or plan.began or wins.since or now
    ends_at = campaign.ends_at
    period = DAY if ends_at is None else min(max(ends_at - began, 1), DAY)

    wait = patience(total, period)
    cohorts = settled(plan.cohorts, max(total.asked - plan.asked, 0), now - wait)
    unmet = wins.nanos - max(total.asked - wins.covered, 0)
    cohorts = joined(cohorts, Cohort(wins.since, unmet), wait, today.start)

    paced = campaign.pacing == "even" and is_running(campaign, now)
    daily = whole = _UNLIMITED
    daily_line, flight_line, daily_pace, flight_pace = plan.daily, plan.flight, 0.0, 0.0
    if campaign.daily_nanos is not None:
        won_today = [cohort for cohort in cohorts if cohort.since >= today.start]
        daily = _funds(
            campaign.daily_nanos, balances.get(day, _NOTHING), won_today, now - wait // 2
        )
        if paced and daily.budget:
            start, end = campaign.starts_at or today.start, ends_at or today.end
            hours = Period(max(today.start, start), min(today.end, end))
            daily_line, daily_pace = steer(daily_line, daily, hours, total, now)
    if campaign.total_nanos is not None:
        whole = _funds(campaign.total_nanos, total, cohorts, now - wait // 2)
        if paced and whole.budget and ends_at is not None:
            flight = Period(min(began, now), ends_at)
            flight_line, flight_pace = steer(flight_line, whole, flight, total, now)

    # The time is in the turn so that it still grows if the stored plan was lost.
    turn, asked = max(plan.turn + 1, now), max(total.asked, plan.asked)
    return BudgetStatus(
        Plan(turn, asked, cohorts, daily_line, flight_line, began),
        max(min(daily.left, whole.left), 0),
        min(daily.free, whole.free),
        in_millionths(min(daily_pace, flight_pace)),
        period,
        today.end,
    )


def _funds(budget: int, balance: Balance, cohorts: list[Cohort], recent: int) -> Funds:
    left = budget - balance.spent
    free = left - sum([nanos for _, nanos in cohorts])
    return Funds(budget, left, free, free + sum([n for since, n in cohorts if since < recent]))
