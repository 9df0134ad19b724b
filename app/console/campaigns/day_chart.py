"""What a campaign has spent today, against the even line that would just use its budget."""

from collections import Counter
from datetime import datetime
from itertools import accumulate
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import BigInteger, Connection, literal, literal_column, select

from app.billing.reports import amount_limbs, join_limbs
from app.billing.tables import ledger
from app.budgets.balances import TOTAL, Balance, day_of, day_period
from app.budgets.store import read_balances
from app.campaigns.models import CampaignContent
from app.console.charts import Line, Marker, Plot, Point, plot
from app.core.clock import HOUR, SECOND, Period
from app.core.money import NANOS, from_nanos

_STEPS = 288
_MOST_ENTRIES = 50_000  # keeps the page quick. Earlier ones are drawn as one straight line.


class DayChart(NamedTuple):
    day: str
    chart: Plot
    spent: str
    even: float | None  # where the even line is now
    is_whole: bool


def day_chart(connection: Connection, campaign: CampaignContent, now: int) -> DayChart:
    day = day_of(now, campaign.time_zone)
    found = {balance.period: balance for balance in read_balances(connection, [campaign.id], [day])}
    today, total = (found.get(period, Balance(campaign.id, period)) for period in (day, TOTAL))
    whole_day = day_period(day, campaign.time_zone)
    hours = Period(
        max(whole_day.start, campaign.starts_at or 0),
        min(whole_day.end, campaign.ends_at or whole_day.end),
    )
    runs_today = hours.start < hours.end
    hours = hours if runs_today else whole_day
    elapsed = min(max((now - hours.start) / (hours.end - hours.start), 0), 1)

    steps = _spend_by_step(connection, today, total, hours)
    lines = [Line(_running_total(steps, today.spent, elapsed), "Spent", style="c0 heavy")]
    target = _target(campaign, hours, total.spent - today.spent) if runs_today else None
    if target is not None:
        lines.append(Line([(0, 0), (1, target)], "Even line", style="c9 d1"))
    titles = f"Time in {campaign.time_zone}", campaign.currency
    markers = [Marker(elapsed, "Now", strong=False)] if 0 < elapsed < 1 else []
    chart = plot(lines, titles, markers, x_labels=_clock_times(hours, campaign.time_zone))
    even = None if target is None else target * elapsed
    return DayChart(day, chart, from_nanos(today.spent), even, today.entries <= _MOST_ENTRIES)


def _target(campaign: CampaignContent, hours: Period, spent_before: int) -> float | None:
    """The daily budget, or the day’s share of what is left of a total with an end, if less."""
    targets: list[float] = [] if campaign.daily_nanos is None else [campaign.daily_nanos]
    if campaign.total_nanos is not None and campaign.ends_at is not None:
        share = (hours.end - hours.start) / (campaign.ends_at - hours.start)
        targets.append(share * max(campaign.total_nanos - spent_before, 0))
    return min(targets) / NANOS if targets else None


def _spend_by_step(
    connection: Connection, today: Balance, total: Balance, hours: Period
) -> Counter[int]:
    """By the time of each auction, as a budget counts it. Today's entries end the sequence."""
    latest = (
        select(ledger.c.auction_created_at, ledger.c.amount_nanos)
        .where(ledger.c.campaign == today.campaign, ledger.c.budget_day == today.period)
        .where(ledger.c.sequence <= total.entries)
        .order_by(ledger.c.sequence.desc())
        .limit(min(today.entries, _MOST_ENTRIES))
        .subquery()
    )
    start, length = (
        literal(number, BigInteger, literal_execute=True)
        for number in (hours.start, hours.end - hours.start)
    )
    step = (
        (latest.c.auction_created_at - start) * literal_column(str(_STEPS), BigInteger) // length
    ).label("n")
    steps = Counter[int]()
    query = select(step, *amount_limbs(latest.c.amount_nanos)).group_by("n")
    for number, *limbs in connection.execute(query):
        steps[min(max(int(number), 0), _STEPS - 1)] += join_limbs(limbs)
    return steps


def _running_total(steps: Counter[int], spent: int, elapsed: float) -> list[Point]:
    numbers = range(min(steps, default=0), max(steps, default=-1) + 1)
    totals = accumulate((steps[n] for n in numbers), initial=spent - steps.total())
    points = [(min(n / _STEPS, elapsed), t / NANOS) for n, t in enumerate(totals, numbers.start)]
    return [(0, 0), *points, (elapsed, spent / NANOS)]


def _clock_times(hours: Period, zone: str) -> list[str]:
    length = hours.end - hours.start
    moments = ((hours.start + length * n // 4) // SECOND for n in range(5))
    spelling = "%H:%M" if length > HOUR // 4 else "%M:%S"
    return [datetime.fromtimestamp(at, ZoneInfo(zone)).strftime(spelling) for at in moments]
