"""Adds up spend, sales and fill for any period and time zone, from the running totals.

`add_up` and `count_fill` need only a connection. To count all that has been answered, first await
`TotalsUpdater.catch_up`, or call `totals.catch_up`.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
from more_itertools import first_true
from sqlalchemy import Connection, select

from app.auctions.tables import slot_totals
from app.budgets.store import current_campaigns
from app.core import clock
from app.core.clock import DAY, Period
from app.core.errors import InvalidError
from app.core.money import NANOS
from app.reports.tables import FIELDS, ROLLUPS, SUM_COLUMNS, Rollup, Totals, totals
from app.storage import bulk

MOST_ROWS = 100_000  # of a report by more than advertiser and currency

_LAST_DAY = (date.max - clock.EPOCH.date()).days * DAY - 2 * DAY  # later ones may have no date
_DATE_LENGTHS = {"day": len("2026-03-01"), "month": len("2026-03")}

GroupKey = tuple[str | None, ...]  # a value for each of the groups that were asked for

# What a ledger entry `e` adds to the SUM_COLUMNS, and what an attribution `a` does.
_ENTRY_SUMS = {
    "impressions": "CASE e.type WHEN 'impression' THEN 1 ELSE 0 END",
    "clicks": "CASE e.type WHEN 'click' THEN 1 ELSE 0 END",
    "repeat_clicks": "CASE WHEN e.repeat_of_created_at IS NULL THEN 0 ELSE 1 END",
    "voids": "CASE e.type WHEN 'void' THEN 1 ELSE 0 END",
    "predicted_nanoclicks": "e.predicted_nanoclicks",
    "spend_units": f"e.amount_nanos / {NANOS}",
    "spend_nanos": f"e.amount_nanos % {NANOS}",
    "waived_units": f"coalesce(e.waived_nanos, 0) / {NANOS}",
    "waived_nanos": f"coalesce(e.waived_nanos, 0) % {NANOS}",
}
_SALES_SUMS = {
    "orders": "1",
    "sales_units": f"a.sales_nanos / {NANOS}",
    "sales_nanos": f"a.sales_nanos % {NANOS}",
}


class Fill(NamedTuple):
    """How many auctions ran, and how many of their slots were sold."""

    auctions: int
    offered: int
    sold: int


class _Bucket(NamedTuple):
    """A part of a report's period that has rows of its own: a day, a month, or all of it."""

    date: str
    period: Period


class _Piece(NamedTuple):
    """A stretch of time to add or subtract: rows of `totals`, or with no `span` the ledger's."""

    span: int | None
    period: Period
    sign: int = 1


def add_up(
    connection: Connection,
    period: Period,
    zone: ZoneInfo,
    groups: Sequence[str],
    only: Mapping[str, str] | None = None,
) -> dict[GroupKey, Totals]:
    """Adds up a period's entries by each of `groups`, and sorts the rows in that order.

    A group is `day` or `month` in the zone, `budget_day`, or one of FIELDS. Include `currency`, or
    amounts in different ones are added. `only` gives the one value that some FIELDS must have.
    Groups that one of ROLLUPS has are quick, and the first two rollups are the quickest.
    """
    only = _with_advertiser(connection, dict(only or {}))
    names = [name for name in groups if name not in _DATE_LENGTHS]
    needed = {*names, *only} - {"budget_day"}
    if not needed <= set(FIELDS):  # they are written into the SQL
        raise ValueError(f"Entries have no such fields: {needed - set(FIELDS)}")
    rollup = first_true(ROLLUPS, pred=lambda each: needed <= set(each.fields))
    days = _days_with_entries(connection, period)
    buckets = _buckets(period, zone, groups, days)
    pieces = [
        (number, piece)
        for number, bucket in enumerate(buckets)
        for piece in _pieces(*bucket.period, list(rollup.levels) if rollup else [])
    ]
    sources = [*_from_totals(pieces, rollup, days, names, only), *_from_ledger(pieces, names, only)]
    if not sources:
        return {}
    keys, sums = ["bucket", *names], [f"sum({name}) AS {name}" for name in SUM_COLUMNS]
    is_limited = not {"advertiser", "currency"}.issuperset(groups)
    query = (
        f"SELECT {', '.join(keys + sums)} FROM ({' UNION ALL '.join(sources)}) AS parts"
        f" GROUP BY {', '.join(keys)} HAVING sum(impressions + clicks + voids) > 0"
        f" {f'LIMIT {MOST_ROWS + 1}' if is_limited else ''}"
    )
    rows = msgspec.json.decode(bulk.query_json(connection, query, [*keys, *SUM_COLUMNS], only))
    if is_limited and len(rows) > MOST_ROWS:
        raise InvalidError.at(
            "/group_by",
            f"The report has over {MOST_ROWS:,} rows. Group by less, or select less with from, to, "
            "advertiser or campaign.",
        )
    found = map(totals_from_columns, (row[len(keys) :] for row in rows))
    return _sorted(dict(zip(_group_keys(rows, groups, names, buckets), found, strict=True)))


def count_fill(
    connection: Connection, period: Period, zone: ZoneInfo, groups: Sequence[str]
) -> dict[GroupKey, Fill]:
    """Counts a period's auctions and slots by any of `day`, `month`, `currency` and `placement`.

    A quarter hour counts in whole if it starts in the period. Pruned auctions count too.
    """
    names = [name for name in groups if name not in _DATE_LENGTHS]
    columns = [slot_totals.c[name] for name in ("start", *names, *Fill._fields)]
    in_period = f"start >= {max(period.start, 0):d} AND start < {min(period.end, _LAST_DAY):d}"
    found: dict[GroupKey, Fill] = {}
    for start, *row in msgspec.json.decode(bulk.select_json(connection, columns, {}, in_period)):
        day = _date_at(start, zone).isoformat()
        values = dict(zip(names, row, strict=False))
        values |= {name: day[:length] for name, length in _DATE_LENGTHS.items()}
        key = tuple(values[name] or None for name in groups)
        pairs = zip(found.get(key, Fill(0, 0, 0)), row[len(names) :], strict=True)
        found[key] = Fill(*map(sum, pairs))
    return _sorted(found)


def _with_advertiser(connection: Connection, only: dict[str, str]) -> dict[str, str]:
    """Adds a campaign's advertiser, which never changes, since the series are indexed by that."""
    if "campaign" in only and "advertiser" not in only:
        for campaign in current_campaigns(connection, [only["campaign"]]).values():
            only["advertiser"] = campaign.advertiser
    return only


def _days_with_entries(connection: Connection, period: Period) -> list[int]:
    """The start of each day in UTC that meets the period and has any entry, in order."""
    start = totals.c.start
    query = select(start).where(totals.c.level == ROLLUPS[0].levels[DAY])
    query = query.where(start > max(period.start, 0) - DAY, start < min(period.end, _LAST_DAY))
    return list(connection.scalars(query.distinct().order_by(start)))


def _buckets(
    period: Period, zone: ZoneInfo, groups: Sequence[str], days: Sequence[int]
) -> list[_Bucket]:
    """Cuts a period into its days or months in a zone, leaving out those far from any entry."""
    if not days:
        return []
    period = Period(max(period.start, days[0]), min(period.end, days[-1] + DAY))
    if _DATE_LENGTHS.keys().isdisjoint(groups):
        return [_Bucket("", period)]
    dates = {_date_at(day + part, zone) for day in days for part in (0, DAY // 2, DAY - 1)}
    buckets = []
    for first in sorted(dates if "day" in groups else {each.replace(day=1) for each in dates}):
        following = first + timedelta(1)
        if "day" not in groups:
            following = (first + timedelta(31)).replace(day=1)
        start, end = _midnight(first, zone), _midnight(following, zone)
        buckets.append(_Bucket(str(first), Period(max(start, period.start), min(end, period.end))))
    return [bucket for bucket in buckets if bucket.period.start < bucket.period.end]


def _date_at(moment: int, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(moment // clock.SECOND, zone).date()


def _midnight(day: date, zone: ZoneInfo) -> int:
    """When a day starts. If the clocks skip its midnight, that is the moment at which they do."""
    return round(datetime.combine(day, time(), zone).timestamp()) * clock.SECOND


def _pieces(start: int, end: int, spans: Sequence[int]) -> Iterator[_Piece]:
    """Cuts a period into whole spans of the totals, and ends that must be read from the ledger.

    The ledger is never subtracted, since it may have entries that the totals do not count yet.
    """
    shortest = spans[-1] if spans else 1
    first, last = -(-start // shortest) * shortest, end // shortest * shortest
    if not spans or first >= last:
        first = last = end
    yield from (_Piece(None, Period(a, b)) for a, b in ((start, first), (last, end)) if a < b)
    yield from _whole_spans(first, last, spans)


def _whole_spans(start: int, end: int, spans: Sequence[int], sign: int = 1) -> Iterator[_Piece]:
    """Rounds both ends to the longest span, and makes up for that with the shorter ones.

    So a day in Paris is the day in UTC, plus the hour before it, less its own last hour.
    """
    if start > end:
        start, end, sign = end, start, -sign
    if start == end:
        return
    span, *shorter = spans
    first, last = ((moment + span // 2) // span * span for moment in (start, end))
    if first == last or (shorter and 2 * (end - start) <= span):
        yield from _whole_spans(start, end, shorter, sign)
        return
    yield _Piece(span, Period(first, last), sign)
    yield from _whole_spans(start, first, shorter, sign)
    yield from _whole_spans(last, end, shorter, sign)


def _from_totals(
    pieces: Sequence[tuple[int, _Piece]],
    rollup: Rollup | None,
    days: Collection[int],
    names: Sequence[str],
    only: Mapping[str, str],
) -> Iterator[str]:
    """SQL for the rows that the pieces take from the totals, if they take any."""
    if rollup is None:
        return
    known = set(days)
    spans = [
        (bucket, rollup.levels[span], start, sign)
        for bucket, (span, period, sign) in pieces
        if span
        for start in range(*period, span)
        if start - start % DAY in known
    ]
    if not spans:
        return
    day = ["t.budget_day"] if "budget_day" in names else []
    keys = ", ".join(["p.bucket", "t.series", *day])
    sums = ", ".join(f"sum(p.sign * t.{name}) AS {name}" for name in SUM_COLUMNS)
    wanted = f"SELECT id FROM series s WHERE rollup = {rollup.number}{_matching('s', only)}"
    by_series = (  # SQLite keeps to the order of a CROSS JOIN
        f"SELECT {keys}, {sums} FROM {_values(spans, 'bucket', 'level', 'start', 'sign')} AS p"
        " CROSS JOIN totals t WHERE t.level = p.level AND t.start = p.start"
        f" {f'AND t.series IN ({wanted})' if only else ''} GROUP BY {keys}"
    )
    fields = [
        "nullif(t.budget_day, '') AS budget_day" if name == "budget_day" else f"s.{name}"
        for name in names
    ]
    columns = ", ".join(["t.bucket", *fields, *(f"t.{name}" for name in SUM_COLUMNS)])
    yield f"SELECT {columns} FROM ({by_series}) AS t CROSS JOIN series s WHERE s.id = t.series"


def _from_ledger(
    pieces: Sequence[tuple[int, _Piece]], names: Sequence[str], only: Mapping[str, str]
) -> Iterator[str]:
    """SQL for the entries in the pieces that no totals cover, and for their clicks' sales."""
    if not (stretches := [(bucket, *piece.period) for bucket, piece in pieces if not piece.span]):
        return
    its_click = (
        "e.auction_created_at = a.auction_created_at AND e.auction_id = a.auction_id"
        " AND e.slot = a.slot AND e.type = 'click' AND"
    )
    for sums, tables, moment in (
        (_ENTRY_SUMS, "ledger e WHERE", "e.occurred_at"),
        (_SALES_SUMS, f"attributions a CROSS JOIN ledger e WHERE {its_click}", "a.clicked_at"),
    ):
        columns = ["p.bucket", *(f"e.{name}" for name in names)]
        columns += [f"{sums.get(name, 0)} AS {name}" for name in SUM_COLUMNS]
        yield (
            f"SELECT {', '.join(columns)} FROM {_values(stretches, 'bucket', 'start', 'stop')} AS p"
            f" CROSS JOIN {tables} {moment} >= p.start AND {moment} < p.stop{_matching('e', only)}"
        )


def _values(rows: Sequence[tuple[int, ...]], *names: str) -> str:
    """SQL for a table of integers."""
    columns = ", ".join(f"column{n} AS {name}" for n, name in enumerate(names, start=1))
    listed = ",".join(f"({','.join(f'{value:d}' for value in row)})" for row in rows)
    return f"(SELECT {columns} FROM (VALUES {listed}) AS listed)"


def _matching(table: str, only: Mapping[str, str]) -> str:
    """SQL for the conditions of `only`, whose values are bound by name."""
    return "".join(f" AND {table}.{name} = :{name}" for name in only)


def _group_keys(
    rows: Sequence[Sequence[Any]],
    groups: Sequence[str],
    names: Sequence[str],
    buckets: Sequence[_Bucket],
) -> Iterator[GroupKey]:
    """The key of each row, which has its bucket's number and then a value for each of `names`."""
    columns = [
        [buckets[row[0]].date[: _DATE_LENGTHS[name]] for row in rows]
        if name in _DATE_LENGTHS
        else [row[place] for place in [1 + names.index(name)] for row in rows]
        for name in groups
    ]
    return zip(*columns, strict=True) if groups else iter([()] * len(rows))


def totals_from_columns(sums: Sequence[int]) -> Totals:
    """Converts the values of the SUM_COLUMNS, by joining each amount's units and nanos."""
    *counts, spend, spend_nanos, waived, waived_nanos, sales, sales_nanos = sums
    amounts = (
        spend * NANOS + spend_nanos,
        waived * NANOS + waived_nanos,
        sales * NANOS + sales_nanos,
    )
    return Totals(*[*counts, *amounts])


def _sorted(rows: dict[GroupKey, Any]) -> dict[GroupKey, Any]:
    """Sorts by key, with None first."""
    return dict(sorted(rows.items(), key=lambda row: [part or "" for part in row[0]]))
