"""Reads impressions, clicks and voids from a request, and finds the auctions that they name."""

from collections.abc import Sequence

import msgspec
from msgspec import Struct
from sqlalchemy import Connection, select

from app.auctions.record import StoredWinner, read_outcome
from app.auctions.tables import auctions, decompressed
from app.core import clock
from app.core.decoding import read, refuse_repeated_keys
from app.core.errors import DamagedRecordError, InvalidError
from app.core.settings import Settings
from app.core.text import is_id
from app.storage import bulk
from clearslot.wire.billing import Events, EventType

_AUCTION_COLUMNS = auctions.c.id, auctions.c.created_at, auctions.c.currency, auctions.c.outcome
_LONGEST_COMMIT = 2 * clock.HOUR  # more than any time-out, with room for clocks that differ


class ReceivedEvent(Struct, gc=False):
    """An event with its times, in microseconds, and the billing window in force as it arrived."""

    auction: str
    slot: str
    type: EventType
    occurred_at: int
    received_at: int
    window: int


class AuctionWinners(Struct, gc=False):
    """What billing needs of a stored auction."""

    created_at: int
    currency: str
    by_slot: dict[str, StoredWinner | None]  # None for a slot that was not sold


def read_events(body: bytes, settings: Settings) -> list[ReceivedEvent]:
    """Decodes and validates the body of `POST /v1/events`."""
    request, clean = read(body, Events, check_keys=False)
    events, now, window = request.events, clock.now(), settings.event_window
    timed = [event for event in events if event.occurred_at is not None]
    refuse_repeated_keys(clean, distinct=1 + 3 * len(events) + len(timed))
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


def find_winners(
    connection: Connection, events: Sequence[ReceivedEvent]
) -> dict[str, AuctionWinners]:
    """The winners of these events' auctions, by id.

    An auction that is missing, damaged or being pruned is left out.
    """
    among = {auctions.c.id: list(filter(is_id, {event.auction for event in events}))}
    rows = msgspec.json.decode(bulk.select_json(connection, _AUCTION_COLUMNS, among))
    found = {}
    for auction_id, created_at, currency, outcome in rows:
        try:
            slots = read_outcome(auction_id, decompressed(bytes.fromhex(outcome)))
        except DamagedRecordError:
            continue
        if created_at is not None:
            winners = {slot.id: slot.winner for slot in slots}
            found[auction_id] = AuctionWinners(created_at, currency, winners)
    for auction_id in _hold_against_prunes(connection, events, found):
        del found[auction_id]
    return found


def _hold_against_prunes(
    connection: Connection, events: Sequence[ReceivedEvent], found: dict[str, AuctionWinners]
) -> set[str]:
    """Makes a prune wait for this commit, where an event has come just before its window closes.

    Returns the ids that a prune has taken first. It does not wait for that prune, since the rest
    of the group would wait too.
    """
    soon = clock.now() + _LONGEST_COMMIT
    closing = {
        event.auction: auction.created_at
        for event in events
        if (auction := found.get(event.auction))
        and event.received_at <= auction.created_at + event.window < soon
    }
    if not closing:
        return set()
    query = select(auctions.c.id, auctions.c.created_at)
    query = query.where(bulk.is_in(connection, auctions.c.id, list(closing)))
    held = connection.execute(query.with_for_update(read=True, key_share=True, skip_locked=True))
    return closing.keys() - {name for name, created_at in held if closing[name] == created_at}
