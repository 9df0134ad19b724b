"""Revenue, fill and spend over time, for the console's front page."""

from collections import Counter
from typing import NamedTuple

from sqlalchemy import BigInteger, Connection, func, literal, select

from app.auctions.tables import auctions
from app.billing.report import amount_limbs, join_limbs
from app.billing.tables import ledger
from app.console.charts import BarChart, bar_chart
from app.core import clock
from app.core.clock import Period
from app.core.money import NANOS

MOST_AUCTIONS = 100_000  # keeps the page quick, however many are stored

_MOST_BARS = 36
_STEPS = {
    "minute": clock.MINUTE,
    "10 minutes": 10 * clock.MINUTE,
    "hour": clock.HOUR,
    "6 hours": 6 * clock.HOUR,
    "day": clock.DAY,
    "week": 7 * clock.DAY,
    "30 days": 30 * clock.DAY,
    "1,000 days": 1000 * clock.DAY,
}


class Trends(NamedTuple):
    currency: str
    currencies: list[str]
    step: str
    truncated: bool
    auctions: int
    revenue: float
    fill: float
    spend: float
    revenue_chart: BarChart
    fill_chart: BarChart
    spend_chart: BarChart


def trends(connection: Connection, period: Period, currency: str | None) -> Trends | None:
    """For one currency, by default the busiest. None if the period has no auctions."""
    created = auctions.c.created_at
    end = min(period.end, clock.now() + clock.HOUR)
    times = select(created).where(created >= period.start, created < end)
    cut = connection.scalar(times.order_by(created.desc()).offset(MOST_AUCTIONS).limit(1))
    start = connection.scalar(times.order_by(created).limit(1)) if cut is None else cut + 1
    if start is None:
        return None
    last = max(start, min(end - 1, clock.now()))
    fits = (item for item in _STEPS.items() if (last - start) // item[1] < _MOST_BARS)
    step_name, step = next(fits, ("100,000 days", 100_000 * clock.DAY))
    buckets = range(start // step, last // step + 1)
    width = literal(step, BigInteger, literal_execute=True)

    sums = func.sum(auctions.c.slot_count), func.sum(auctions.c.sold_count)
    rows = connection.execute(
        select(
            auctions.c.currency,
            created // width,
            func.count(),
            *sums,
            func.sum(auctions.c.revenue_cpm),
        )
        .where(created >= start, created <= last)
        .group_by(auctions.c.currency, created // width)
    ).all()
    counts = Counter[str]()
    for code, _, count, *_ in rows:
        if isinstance(code, str):  # SQLite lets an edit put anything there
            counts[code] += count
    if not counts:
        return None
    if currency is None or currency not in counts:
        currency = counts.most_common(1)[0][0]
    offered, sold, revenue = (
        {row[1]: row[column] for row in rows if row[0] == currency} for column in (3, 4, 5)
    )
    occurred = ledger.c.occurred_at
    spend = {
        bucket: join_limbs(limbs)
        for bucket, *limbs in connection.execute(
            select(occurred // width, *amount_limbs())
            .where(occurred >= start, occurred <= last, ledger.c.currency == currency)
            .group_by(occurred // width)
        )
    }

    shown = slice(0, 10) if step >= clock.DAY else slice(5, 16)
    labels = [clock.to_text(bucket * step)[shown].replace("T", " ") for bucket in buckets]
    return Trends(
        currency,
        sorted(counts),
        step_name,
        cut is not None,
        counts[currency],
        sum(revenue.values()) / 1000,
        100 * sum(sold.values()) / sum(offered.values()),
        sum(spend.values()) / NANOS,
        bar_chart(labels, [revenue.get(bucket, 0) / 1000 for bucket in buckets]),
        bar_chart(labels, [100 * sold.get(b, 0) / offered.get(b, 1) for b in buckets], top=100),
        bar_chart(labels, [spend.get(bucket, 0) / NANOS for bucket in buckets]),
    )
