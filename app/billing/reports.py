"""Reads the ledger: the spend report, and the entries a page at a time."""

import base64
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
from fastapi import Depends, Query
from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    case,
    func,
    literal,
    literal_column,
    select,
    tuple_,
)

from app.auctions.tables import auctions
from app.billing.tables import Entry, ledger
from app.campaigns.validation import read_zone
from app.core import clock
from app.core.clock import DAY, SECOND, Period
from app.core.csv_files import CsvFile, text_cell
from app.core.errors import InvalidError
from app.core.money import NANOS, from_nanos
from app.core.text import ID_RULE, has_control, is_id, quote, suggest
from app.web.parameters import advertiser_filter
from clearslot.wire.billing import LedgerEntry, LedgerPage, SpendRow

_TIME = "An ISO 8601 date or time, in `time_zone` unless it says otherwise."
_ZONE = "An IANA name such as `Europe/Paris`, for `day`, `from` and `to`. Default: UTC."

_LATEST = 400 * 366 * DAY  # no entry can be dated so late, unless it is damaged
_DAY_SECONDS = DAY // SECOND
GROUPS = ("day", "budget_day", "campaign", "ad", "slot")
MOST_ROWS = 100_000  # of a grouped report
_LIMB = 10**6  # sums are taken in digits of this base
_TOTALS = ("impressions", "clicks", "spend", "predicted_clicks", "voids")
_ORDER = (ledger.c.occurred_at, *ledger.primary_key)
_LARGEST_BATCH = 2000
_AMOUNTS = "amount", "waived"  # which are text, and may start with a minus sign
_Position = tuple[int, int, str, str, str]


class LedgerFilter(NamedTuple):
    """Which entries a report or a listing covers, and the zone in which it counts days."""

    period: Period
    zone: ZoneInfo
    advertiser: str | None
    campaign: str | None
    # Picks among the entries that meet the conditions, by what SQL cannot tell. Only for listings.
    keep: Callable[[Connection, list[Entry]], list[Entry]] | None = None

    def conditions(self) -> list[ColumnElement[bool]]:
        start, end = self.period
        names = (ledger.c.advertiser, self.advertiser), (ledger.c.campaign, self.campaign)
        return [
            ledger.c.occurred_at >= start,
            ledger.c.occurred_at < end,
            *(column == name for column, name in names if name),
        ]


async def _read_filter(
    start: Annotated[str | None, Query(alias="from", description=f"{_TIME} Included.")] = None,
    end: Annotated[str | None, Query(alias="to", description=f"{_TIME} Excluded.")] = None,
    time_zone: Annotated[str | None, Query(description=_ZONE)] = None,
    advertiser: Annotated[str | None, Query(description="Only this advertiser.")] = None,
    campaign: Annotated[str | None, Query(description="Only this campaign.")] = None,
) -> LedgerFilter:
    if campaign and not is_id(campaign):
        raise InvalidError.at("/campaign", ID_RULE)
    zone = _read_zone(time_zone) if time_zone else clock.time_zone("UTC")
    period = Period.read(start, end, zone)
    return LedgerFilter(period, zone, advertiser_filter(advertiser, "/advertiser"), campaign)


LedgerFilterQuery = Annotated[LedgerFilter, Depends(_read_filter)]


def _read_zone(text: str) -> ZoneInfo:
    try:
        # In a query string, the + of Etc/GMT+5 arrives as a space.
        return clock.time_zone(read_zone(re.sub(r"(?i)(?<=gmt) (?=\d)", "+", text)))
    except InvalidError as error:
        raise InvalidError.at("/time_zone", str(error)) from None


def read_groups(text: str | None) -> list[str]:
    """Parses `group_by` into the names of the columns to group by."""
    names = [name.strip().lower() for name in (text or "").split(",") if name.strip()]
    for name in names:
        if name not in (*GROUPS, "advertiser", "currency"):  # the last two always apply
            advice = suggest(name, GROUPS)
            raise InvalidError.at("/group_by", f"Cannot group by {quote(name)}. {advice}")
    return [name for name in dict.fromkeys(names) if name in GROUPS]


def spend(connection: Connection, selection: LedgerFilter, groups: Sequence[str]) -> list[SpendRow]:
    """Adds up the selected entries by advertiser, by currency and by each of `groups`."""
    keys = [
        day_number(connection, selection.zone) if name == "day" else ledger.c[name]
        for name in ("advertiser", "currency", *groups)
    ]
    query = (
        select(
            *keys,
            *(func.count().filter(ledger.c.type == t) for t in ("impression", "click", "void")),
            func.sum(ledger.c.predicted_nanoclicks),
            *amount_limbs(),
            *amount_limbs(ledger.c.waived_nanos),
        )
        .where(*selection.conditions())
        .group_by(*keys)
        .order_by(*(key.nulls_first() for key in keys))
    )
    rows = connection.execute(query.limit(MOST_ROWS + 1) if groups else query).all()
    if groups and len(rows) > MOST_ROWS:
        raise InvalidError.at(
            "/group_by",
            f"The report has over {MOST_ROWS:,} rows. Group by less, or select less with from, to, "
            "advertiser or campaign.",
        )
    return [_spend_row(row, groups) for row in rows]


def amount_limbs(amount: ColumnElement[Any] = ledger.c.amount_nanos) -> list[ColumnElement[Any]]:
    """SQL for a sum of amounts in three parts, since ten of the largest would overflow 64 bits.

    `join_limbs` makes them one number. Both databases divide towards zero, so the parts of a credit
    add up too.
    """
    limb = literal(_LIMB, BigInteger)
    parts = amount % limb, amount // limb % limb, amount // literal(_LIMB**2, BigInteger)
    return [func.sum(part) for part in parts]


def join_limbs(limbs: Sequence[Any]) -> int:
    return sum(int(limb or 0) * int(_LIMB**place) for place, limb in enumerate(limbs))


def to_csv(rows: Sequence[SpendRow], groups: Sequence[str]) -> bytes:
    """Writes the spend report as CSV.

    Without groups it has the first release's columns, which programs read by position.
    """
    names, totals = ("advertiser", "currency", *groups), (*_TOTALS, "waived") if groups else _TOTALS
    file = CsvFile((*names, *totals))
    file.add(
        [text_cell(getattr(row, name)) for name in names] + [getattr(row, name) for name in totals]
        for row in rows
    )
    return b"".join(file.chunks())


def _spend_row(row: Sequence[Any], groups: Sequence[str]) -> SpendRow:
    advertiser, currency, *rest = row
    values = dict(zip(groups, rest, strict=False))
    if "day" in values:
        values["day"] = day_text(values["day"])
    shown, clicks, voids, predicted, *limbs = rest[len(groups) :]
    spent, waived = from_nanos(join_limbs(limbs[:3])), from_nanos(join_limbs(limbs[3:]))
    return SpendRow(
        advertiser, currency, shown, clicks, spent, int(predicted) / NANOS, voids, waived, **values
    )


def day_number(connection: Connection, zone: ZoneInfo) -> ColumnElement[Any]:
    """SQL for the day on which an entry occurred in a zone, counted from 1970.

    SQLite knows no zones, so the SQL lists each change of the clocks that the ledger spans.
    """
    time = ledger.c.occurred_at
    ends = (
        select(end(time)).where(time >= 0, time < _LATEST).scalar_subquery()
        for end in (func.min, func.max)
    )
    first, last = (int(moment or 0) // SECOND for moment in connection.execute(select(*ends)).one())
    # Newest first, since most reports are about recent days.
    changes = [
        (time >= _inline(second * SECOND), _inline(_offset(second, zone)))
        for second in _clock_changes(first - _DAY_SECONDS, last + _DAY_SECONDS, zone)
    ][::-1]
    earliest = _inline(_offset(first - _DAY_SECONDS, zone))
    return (time + (case(*changes, else_=earliest) if changes else earliest)) // _inline(DAY)


def day_text(number: int) -> str:
    return (date(1970, 1, 1) + timedelta(days=number)).isoformat()


def _clock_changes(first: int, last: int, zone: ZoneInfo) -> Iterator[int]:
    """The seconds at which a zone's clocks change. No zone has done so twice in a day."""
    for start in range(first, last, _DAY_SECONDS):
        if _offset(start, zone) != _offset(start + _DAY_SECONDS, zone):
            yield _next_clock_change(start, zone)


def _next_clock_change(start: int, zone: ZoneInfo) -> int:
    before, seconds = _offset(start, zone), range(start, start + _DAY_SECONDS)
    return start + bisect_left(seconds, True, key=lambda second: _offset(second, zone) != before)


def _offset(second: int, zone: ZoneInfo) -> int:
    offset = datetime.fromtimestamp(second, zone).utcoffset() or timedelta()
    return offset // timedelta(microseconds=1)


def _inline(value: int) -> ColumnElement[int]:
    """A number written into the SQL: PostgreSQL cannot match parameters in a GROUP BY."""
    return literal_column(f"({value})", BigInteger)


def entries_of(connection: Connection, auction_id: str) -> list[Entry]:
    """The entries of one stored auction, oldest first."""
    query = select(ledger).where(
        auctions.c.id == auction_id,
        ledger.c.auction_created_at == auctions.c.created_at,
        ledger.c.auction_id == auctions.c.id,
    )
    rows = connection.execute(query.order_by(ledger.c.occurred_at, ledger.c.slot))
    return [Entry(*row) for row in rows]


def ledger_page(
    connection: Connection, selection: LedgerFilter, limit: int, cursor: str | None
) -> LedgerPage:
    """A page of the selected entries, oldest first."""
    after = _read_cursor(cursor) if cursor else None
    entries = [*islice(_entries_after(connection, selection, after, limit + 1), limit + 1)]
    following = _write_cursor(entries[limit - 1]) if len(entries) > limit else None
    return LedgerPage([*map(_as_listed, entries[:limit])], following)


def _entries_after(
    connection: Connection, selection: LedgerFilter, after: _Position | None, batch: int
) -> Iterator[Entry]:
    """The selected entries in order. It reads more at a time if the first batch was not enough."""
    while True:
        query = select(ledger).order_by(*_ORDER).limit(batch)
        if after:
            query = query.where(tuple_(*_ORDER) > after)
            start, end = selection.period  # one bound, so that the index starts at the cursor
            selection = selection._replace(period=Period(max(start, after[0]), end))
        rows = connection.execute(query.where(*selection.conditions())).all()
        entries = [Entry(*row) for row in rows]
        yield from selection.keep(connection, entries) if selection.keep else entries
        if len(entries) < batch:
            return
        after, batch = _position(entries[-1]), min(2 * batch, _LARGEST_BATCH)


def ledger_rows(entries: Iterable[LedgerEntry]) -> Iterator[tuple[object, ...]]:
    """Entries as rows of CSV, with a column for each of their fields."""
    for entry in entries:
        yield tuple(
            text_cell(value) if type(value) is str and name not in _AMOUNTS else value
            for name, value in msgspec.structs.asdict(entry).items()
        )


def _as_listed(entry: Entry) -> LedgerEntry:
    return LedgerEntry(
        auction=entry.auction_id,
        auction_created_at=clock.to_text(entry.auction_created_at),
        slot=entry.slot,
        type=entry.type,
        advertiser=entry.advertiser,
        pricing=entry.pricing,
        currency=entry.currency,
        amount=from_nanos(entry.amount_nanos),
        waived=from_nanos(entry.waived_nanos or 0),
        predicted_clicks=entry.predicted_nanoclicks / NANOS,
        occurred_at=clock.to_text(entry.occurred_at),
        recorded_at=clock.to_text(entry.recorded_at),
        ad=entry.ad,
        campaign=entry.campaign,
        campaign_version=entry.campaign_version,
        budget_day=entry.budget_day,
        sequence=entry.sequence,
    )


def _position(entry: Entry) -> _Position:
    return entry.occurred_at, *entry.key


def _write_cursor(entry: Entry) -> str:
    position = msgspec.json.encode(_position(entry))
    return base64.urlsafe_b64encode(position).decode().rstrip("=")


def _read_cursor(cursor: str) -> _Position:
    with suppress(ValueError, msgspec.DecodeError):
        position = msgspec.json.decode(base64.urlsafe_b64decode(cursor + "=="), type=_Position)
        if max(map(abs, position[:2])) < Period().end and not has_control("".join(position[2:])):
            return position
    raise InvalidError.at("/cursor", "This is not a cursor. Pass a page's next_cursor unchanged.")
