"""Counts the searches that sold no slot, and finds the commonest of them.

`wins_index.py` counts each auction once, behind its answer. A prune leaves the counts as they are.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from app.auctions.tables import no_ad_days, no_ad_searches
from app.core.clock import DAY, QUARTER_HOUR, Period
from app.storage import bulk

_LONGEST_QUERY = 200  # characters, so that it fits in an index
_TOP_OF_A_DAY = 200
_MOST_DAYS = 400  # whose commonest searches are read: the period's latest
_SPARE_CANDIDATES = 30


class NoAdSearch(NamedTuple):
    """A query on a placement, and how often it sold no slot."""

    query: str
    placement: str
    searches: int


def count_no_ad_searches(connection: Connection, searches: Iterable[tuple[str, str, int]]) -> None:
    """Adds searches to the counts. Each is a query, a placement and a time."""
    by_quarter, by_day = Counter[tuple[str, str, int]](), Counter[tuple[int, str, str]]()
    for query, placement, moment in searches:
        by_quarter[query[:_LONGEST_QUERY], placement, moment - moment % QUARTER_HOUR] += 1
        by_day[moment - moment % DAY, query[:_LONGEST_QUERY], placement] += 1
    bulk.add(connection, no_ad_searches, [(*key, count) for key, count in by_quarter.items()])
    bulk.add(connection, no_ad_days, [(*key, count) for key, count in by_day.items()])


def top_no_ad_searches(connection: Connection, period: Period, limit: int) -> list[NoAdSearch]:
    """The searches that most often sold no slot in the period, with exact counts.

    Most searches come once, so adding up all would be slow. Only each day's commonest are counted.
    """
    quarters, found = no_ad_searches.c, []
    count = select(func.sum(quarters.searches))
    count = count.where(quarters.start >= period.start, quarters.start < period.end)
    candidates = _candidates(connection, period).most_common(limit + _SPARE_CANDIDATES)
    for (query, placement), _ in candidates:
        own = count.where(quarters.query == query, quarters.placement == placement)
        if searches := connection.scalar(own):
            found.append(NoAdSearch(query, placement, int(searches)))
    return sorted(found, key=lambda search: (-search.searches, search))[:limit]


def _candidates(connection: Connection, period: Period) -> Counter[tuple[str, str]]:
    """Adds up the commonest searches of each day in UTC that overlaps the period."""
    days, counts, end = no_ad_days.c, Counter[tuple[str, str]](), period.end
    top = select(days.query, days.placement, days.searches).order_by(days.searches.desc())
    for _ in range(_MOST_DAYS):
        latest = select(func.max(days.start)).where(days.start < end)
        if (day := connection.scalar(latest)) is None or day + DAY <= period.start:
            break
        rows = connection.execute(top.where(days.start == day).limit(_TOP_OF_A_DAY)).all()
        counts.update({(query, placement): searches for query, placement, searches in rows})
        end = day
    return counts
