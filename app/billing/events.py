"""Events as they arrive, and the wins that they are about."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec import Struct
from sqlalchemy import Connection

from app.auctions.record import StoredWinner, read_outcome
from app.auctions.tables import auctions, unpacked
from app.core import clock
from app.core.decoding import read
from app.core.errors import DamagedRecordError, InvalidError
from app.core.settings import Settings
from app.core.text import is_id
from app.storage import bulk
from clearslot.wire.billing import EventResult, Events, EventType

_PAID_EVENT = {"cpc": "click", "cpm": "impression"}

_NO_AUCTION = EventResult("unknown", detail="No readable auction has this id.")
_NO_SLOT = EventResult("unknown", detail="The auction has no such slot.")
_UNSOLD = EventResult("unsold")


class ReceivedEvent(NamedTuple):
    """An event as it was received."""

    auction: str
    slot: str
    type: EventType
    occurred_at: int
    received_at: int
    window: int


class WinEvent(Struct, gc=False):
    """A report about a slot that was sold."""

    place: int  # among the reports
    report: ReceivedEvent
    created_at: int
    currency: str
    winner: StoredWinner
    paid_event: str


class _Auction(Struct, gc=False):
    created_at: int
    currency: str
    winners: dict[str, StoredWinner | None]


def read_events(body: bytes, settings: Settings) -> list[ReceivedEvent]:
    events, now, window = read(body, Events)[0].events, clock.now(), settings.event_window
    if len(events) > settings.max_events:
        raise InvalidError.at(
            "/events", f"There are {len(events):,} events. The limit is {settings.max_events:,}."
        )
    return [
        ReceivedEvent(
            str(event.auction),
            str(event.slot),
            event.type,
            now
            if event.occurred_at is None
            else clock.from_text(event.occurred_at, f"/events/{index}/occurred_at"),
            now,
            window,
        )
        for index, event in enumerate(events)
    ]


def find_wins(
    connection: Connection, reports: Sequence[ReceivedEvent]
) -> tuple[list[WinEvent], dict[int, EventResult]]:
    """The reports that are about a win, and by their places, the results of those that are not."""
    known = _load(connection, list(filter(is_id, {report.auction for report in reports})))
    claims, refused = [], {}
    for place, report in enumerate(reports):
        if (auction := known.get(report.auction)) is None:
            refused[place] = _NO_AUCTION
        elif (winner := auction.winners.get(report.slot)) is None:
            refused[place] = _UNSOLD if report.slot in auction.winners else _NO_SLOT
        else:
            paid = _PAID_EVENT[winner.pricing]
            claims.append(
                WinEvent(place, report, auction.created_at, auction.currency, winner, paid)
            )
    return claims, refused


def _load(connection: Connection, ids: list[str]) -> dict[str, _Auction]:
    """The auctions that can be read."""
    known = {}
    columns = auctions.c.id, auctions.c.created_at, auctions.c.currency, auctions.c.outcome
    rows = msgspec.json.decode(bulk.select_json(connection, columns, {auctions.c.id: ids}))
    for auction_id, created_at, currency, stored in rows:
        try:
            outcome = unpacked(bytes.fromhex(stored))
            winners = {slot.id: slot.winner for slot in read_outcome(auction_id, outcome)}
        except DamagedRecordError:
            continue
        if isinstance(created_at, int):
            known[auction_id] = _Auction(created_at, currency, winners)
    return known
