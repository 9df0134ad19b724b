"""Selects the ledger's entries, and lists them a page at a time."""

import base64
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
from fastapi import Depends, Query
from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    exists,
    func,
    literal,
    select,
    tuple_,
)

from app.auctions.tables import auctions
from app.billing.tables import Entry, ledger
from app.campaigns.validation import read_zone
from app.core import clock
from app.core.clock import Period
from app.core.csv_files import text_cell
from app.core.errors import InvalidError
from app.core.money import NANOS, from_nanos
from app.core.text import ID_RULE, has_control, is_id
from app.web.parameters import advertiser_filter
from clearslot.wire.billing import LedgerEntry, LedgerPage

_TIME = "An ISO 8601 date or time, in `time_zone` unless it says otherwise."
_ZONE = "An IANA name such as `Europe/Paris`, for `day`, `from` and `to`. Default: UTC."

MOST_SEARCHED = 500_000  # entries, for the latest clicks

_LIMB = 10**6  # sums are taken in digits of this base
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

    @property
    def only(self) -> dict[str, str]:
        """The one value that each of some fields must have."""
        names = {"advertiser": self.advertiser, "campaign": self.campaign}
        return {field: name for field, name in names.items() if name}

    def conditions(self) -> list[ColumnElement[bool]]:
        return [
            ledger.c.occurred_at >= self.period.start,
            ledger.c.occurred_at < self.period.end,
            *(ledger.c[field] == name for field, name in self.only.items()),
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
    zone = read_time_zone(time_zone) if time_zone else clock.time_zone("UTC")
    period = Period.read(start, end, zone)
    return LedgerFilter(period, zone, advertiser_filter(advertiser, "/advertiser"), campaign)


LedgerFilterQuery = Annotated[LedgerFilter, Depends(_read_filter)]


def read_time_zone(text: str) -> ZoneInfo:
    try:
        # In a query string, the + of Etc/GMT+5 arrives as a space.
        return clock.time_zone(read_zone(re.sub(r"(?i)(?<=gmt) (?=\d)", "+", text)))
    except InvalidError as error:
        raise InvalidError.at("/time_zone", str(error)) from None


def amount_limbs(amount: ColumnElement[Any] = ledger.c.amount_nanos) -> list[ColumnElement[Any]]:
    """SQL for a sum of amounts in three parts, since ten of the largest would overflow 64 bits.

    `join_limbs` makes them one number. Both databases divide towards zero, so the parts of a void
    add up too.
    """
    limb = literal(_LIMB, BigInteger)
    parts = amount % limb, amount // limb % limb, amount // literal(_LIMB**2, BigInteger)
    return [func.sum(part) for part in parts]


def join_limbs(limbs: Sequence[Any]) -> int:
    return sum(int(limb or 0) * int(_LIMB**place) for place, limb in enumerate(limbs))


def entries_of(connection: Connection, auction_id: str) -> list[Entry]:
    """The entries of one stored auction, oldest first."""
    query = select(ledger).where(
        auctions.c.id == auction_id,
        ledger.c.auction_created_at == auctions.c.created_at,
        ledger.c.auction_id == auctions.c.id,
    )
    rows = connection.execute(query.order_by(ledger.c.occurred_at, ledger.c.slot))
    return [Entry(*row) for row in rows]


class Click(NamedTuple):
    """A click's entry in the ledger, and whether its charge has been voided."""

    entry: Entry
    is_voided: bool


def newest_clicks(
    connection: Connection, selection: LedgerFilter, limit: int, offset: int = 0
) -> list[Click]:
    """The latest selected clicks. No index finds them, so it reads only the latest entries."""
    time, void = ledger.c.occurred_at, ledger.alias()
    times = select(time).where(time >= selection.period.start, time < selection.period.end)
    cut = connection.scalar(times.order_by(time.desc()).offset(MOST_SEARCHED).limit(1))
    if cut is not None:
        selection = selection._replace(period=Period(cut, selection.period.end))
    same_win = (void.c[name] == ledger.c[name] for name in ledger.primary_key.columns.keys()[:-1])
    query = select(ledger, exists().where(*same_win, void.c.type == "void"))
    query = query.where(*selection.conditions(), ledger.c.type == "click")
    query = query.order_by(*(column.desc() for column in _ORDER))
    rows = connection.execute(query.offset(offset).limit(limit))
    return [Click(Entry(*row[:-1]), bool(row[-1])) for row in rows]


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
        product=entry.product,
        placement=entry.placement,
        query=entry.query,
        repeat_of_auction=entry.repeat_of_auction,
        repeat_of_slot=entry.repeat_of_slot,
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
