"""Revenue, fill and spend over time, for the auctions that a search finds."""

from collections import Counter
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, ColumnElement, Connection, Select, func, literal, select, tuple_

from app.auctions.store import searched
from app.auctions.tables import auctions
from app.billing.reports import amount_limbs, join_limbs
from app.billing.tables import ledger
from app.console.auctions.search import Search
from app.console.charts import BarChart, bar_chart
from app.core import clock
from app.core.clock import Period
from app.core.money import NANOS

# These keep the page quick, however many are stored. A search looks up each of its auctions.
_MOST_AUCTIONS = 100_000
_MOST_FOUND = 10_000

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
    only_latest: int | None  # how many, if there were more
    auctions: int
    revenue: float
    fill: float
    spend: float
    revenue_chart: BarChart
    fill_chart: BarChart
    spend_chart: BarChart


def trends(connection: Connection, search: Search, currency: str | None) -> Trends | None:
    """For one currency, by default the busiest. None if the search finds no auctions."""
    most = _MOST_FOUND if search.is_narrowed else _MOST_AUCTIONS
    period = Period(search.period.start, min(search.period.end, clock.now() + 1))
    query, time = _found(search, period, auctions.c.created_at)
    cut = connection.scalar(query.order_by(time.desc()).offset(most).limit(1))
    start = connection.scalar(query.order_by(time).limit(1)) if cut is None else cut + 1
    if not isinstance(start, int):
        return None
    period = Period(start, period.end)
    fits = (item for item in _STEPS.items() if (period.end - start) // item[1] < _MOST_BARS)
    step_name, step = next(fits, ("100,000 days", 100_000 * clock.DAY))
    width = literal(step, BigInteger, literal_execute=True)

    keys = auctions.c.currency, auctions.c.created_at // width
    sums = (func.sum(auctions.c[name]) for name in ("slot_count", "sold_count", "revenue_cpm"))
    query = _found(search, period, *keys, func.count(), *sums)[0]
    rows = connection.execute(query.group_by(*keys)).all()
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
    spend = _spend(connection, search, period, currency, width)

    buckets = range(start // step, (period.end - 1) // step + 1)
    shown = slice(0, 10) if step >= clock.DAY else slice(5, 16)
    labels = [clock.to_text(bucket * step)[shown].replace("T", " ") for bucket in buckets]
    return Trends(
        currency,
        sorted(counts),
        step_name,
        None if cut is None else most,
        counts[currency],
        sum(revenue.values()) / 1000,
        100 * sum(sold.values()) / sum(offered.values()),
        sum(spend.values()) / NANOS,
        bar_chart(labels, [revenue.get(bucket, 0) / 1000 for bucket in buckets]),
        bar_chart(labels, [100 * sold.get(b, 0) / offered.get(b, 1) for b in buckets], top=100),
        bar_chart(labels, [spend.get(bucket, 0) / NANOS for bucket in buckets]),
    )


def _found(
    search: Search, period: Period, *columns: ColumnElement[Any]
) -> tuple[Select[*tuple[Any, ...]], ColumnElement[int]]:
    """A query on the search's auctions in this period, and the column of time to order it by."""
    query, time, key = searched(select(*columns), winner=search.winner, label=search.label)
    if search.id_prefix:
        query = query.where(key >= search.id_prefix, key < search.id_prefix + "~")
    return query.where(time >= period.start, time < period.end), time


def _spend(
    connection: Connection, search: Search, period: Period, currency: str, width: ColumnElement[int]
) -> dict[int, int]:
    """What these auctions were billed, by their own time, so that it lines up with revenue."""
    created = ledger.c.auction_created_at
    query = select(created // width, *amount_limbs()).where(ledger.c.currency == currency)
    if search.is_narrowed:
        found = _found(search, period, auctions.c.created_at, auctions.c.id)[0]
        query = query.where(tuple_(created, ledger.c.auction_id).in_(found))
    else:
        query = query.where(created >= period.start, created < period.end)
    rows = connection.execute(query.group_by(created // width))
    return {bucket: join_limbs(limbs) for bucket, *limbs in rows}
