"""Where a campaign stands against its budgets at a moment. It reads no clock or database."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from app.campaigns.budgets import pending
from app.campaigns.budgets.balances import TOTAL, Balance
from app.campaigns.budgets.days import day_of, span_of
from app.campaigns.budgets.pacing import Line, in_millionths, steer
from app.campaigns.budgets.pending import Cohort
from app.campaigns.contents import CampaignContent
from app.core.clock import DAY, Period

_NOTHING = Balance("", "")


class Plan(Struct, frozen=True, omit_defaults=True, gc=False):
    """What workers share about a campaign, beside its balances. It changes only after wins."""

    turn: int = 0  # counts those changes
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


class Outlook(NamedTuple):
    plan: Plan  # brought up to this moment, with the wins in it
    left: int  # of the budget with least left
    free: int  # what pending wins leave of that
    pace: int
    period: int  # the length of the shortest period in play, and a day at most
    day_end: int


def is_running(campaign: CampaignContent, now: int) -> bool:
    started = campaign.starts_at is None or campaign.starts_at <= now
    return started and (campaign.ends_at is None or now < campaign.ends_at)


def look(
    campaign: CampaignContent, balances: Mapping[str, Balance], plan: Plan, wins: Wins, now: int
) -> Outlook:
    """For a campaign that has a budget. `balances` is by period."""
    day = day_of(now, campaign.time_zone)
    today, total = span_of(day, campaign.time_zone), balances.get(TOTAL, _NOTHING)
    began = campaign.starts_at or plan.began or wins.since or now
    ends_at = campaign.ends_at
    period = DAY if ends_at is None else min(max(ends_at - began, 1), DAY)

    wait = pending.patience(total, period)
    cohorts = pending.settled(plan.cohorts, max(total.asked - plan.asked, 0), now - wait)
    unmet = wins.nanos - max(total.asked - wins.covered, 0)
    cohorts = pending.joined(cohorts, Cohort(wins.since, unmet), wait, today.start)

    paced = campaign.pacing == "even" and is_running(campaign, now)
    lefts, frees, paces = [], [], [0.0]
    daily, flight = plan.daily, plan.flight
    if (budget := campaign.daily_nanos) is not None:
        lefts.append(budget - balances.get(day, _NOTHING).spent)
        frees.append(lefts[-1] - sum([nanos for since, nanos in cohorts if since >= today.start]))
        if paced and budget:
            start = max(today.start, campaign.starts_at or today.start)
            hours = Period(start, min(today.end, ends_at or today.end))
            daily, pace = steer(daily, budget, hours, frees[-1], total, now)
            paces.append(pace)
    if (budget := campaign.total_nanos) is not None:
        lefts.append(budget - total.spent)
        frees.append(lefts[-1] - sum([nanos for _, nanos in cohorts]))
        if paced and budget and ends_at is not None:
            whole = Period(min(began, now), ends_at)
            flight, pace = steer(flight, budget, whole, frees[-1], total, now)
            paces.append(pace)

    plan = Plan(plan.turn + 1, max(total.asked, plan.asked), cohorts, daily, flight, began)
    left = max(min(lefts), 0)
    return Outlook(plan, left, min(frees), in_millionths(min(paces)), period, today.end)
