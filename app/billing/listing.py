"""The ledger's entries, a page at a time."""

import base64
from contextlib import suppress
from typing import Any

import msgspec
from sqlalchemy import Connection, Row, select, tuple_

from app.billing.selection import Selection
from app.billing.tables import ledger
from app.core import clock
from app.core.clock import Period
from app.core.errors import InvalidError
from app.core.money import NANOS, from_nanos
from app.core.names import has_control
from clearslot.wire.billing import LedgerEntry, LedgerPage

_ORDER = (ledger.c.occurred_at, *ledger.primary_key)

_Place = tuple[int, int, str, str, str]


def page(
    connection: Connection, selection: Selection, limit: int, cursor: str | None
) -> LedgerPage:
    query = select(ledger).order_by(*_ORDER).limit(limit + 1)
    if cursor:
        after = _read_cursor(cursor)
        query = query.where(tuple_(*_ORDER) > after)
        start, end = selection.period  # one bound, so that the index starts at the cursor
        selection = selection._replace(period=Period(max(start, after[0]), end))
    rows = connection.execute(query.where(*selection.conditions())).all()
    following = _write_cursor(rows[limit - 1]) if len(rows) > limit else None
    return LedgerPage([_entry(row) for row in rows[:limit]], following)


def _entry(row: Row[Any]) -> LedgerEntry:
    return LedgerEntry(
        auction=row.auction_id,
        auction_created_at=clock.to_text(row.auction_created_at),
        slot=row.slot,
        type=row.type,
        advertiser=row.advertiser,
        pricing=row.pricing,
        currency=row.currency,
        amount=from_nanos(row.amount_nanos),
        waived=from_nanos(row.waived_nanos or 0),
        predicted_clicks=row.predicted_nanoclicks / NANOS,
        occurred_at=clock.to_text(row.occurred_at),
        recorded_at=clock.to_text(row.recorded_at),
        ad=row.ad,
        campaign=row.campaign,
        campaign_version=row.campaign_version,
        budget_day=row.budget_day,
        sequence=row.sequence,
    )


def _write_cursor(row: Row[Any]) -> str:
    place = msgspec.json.encode([getattr(row, column.name) for column in _ORDER])
    return base64.urlsafe_b64encode(place).decode().rstrip("=")


def _read_cursor(cursor: str) -> _Place:
    with suppress(ValueError, msgspec.DecodeError):
        place = msgspec.json.decode(base64.urlsafe_b64decode(cursor + "=="), type=_Place)
        if max(map(abs, place[:2])) < Period().end and not has_control("".join(place[2:])):
            return place
    raise InvalidError.at("/cursor", "This is not a cursor. Pass a page's next_cursor unchanged.")
