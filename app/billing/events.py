"""Reads impressions, clicks and voids from a request, and finds the auctions that they name."""

from collections.abc import Iterator, Sequence

import msgspec
from msgspec import Struct
from msgspec.structs import astuple
from sqlalchemy import Connection, select

from app.access.secrets import Secrets
from app.access.tokens import read_token
from app.auctions.record import StoredWinner, read_outcome
from app.auctions.tables import auctions, decompressed
from app.core import clock
from app.core.decoding import read, refuse_repeated_keys
from app.core.errors import DamagedRecordError, InvalidError
from app.core.settings import Settings
from app.core.text import is_id
from app.storage import bulk
from clearslot.wire.billing import Event, Events, EventType
from clearslot.wire.problems import Fault

_AUCTION_COLUMNS = auctions.c.id, auctions.c.created_at, auctions.c.currency, auctions.c.outcome
_LONGEST_COMMIT = 2 * clock.HOUR  # more than any time-out, with room for clocks that differ


class ReceivedEvent(Struct, gc=False):
    """An event with its times, in microseconds, and the windows in force as it arrived."""

    auction: str
    slot: str
    type: EventType
    occurred_at: int
    received_at: int
    window: int
    repeat_window: int = 0
    user_hash: str | None = None
    prefers_auction_user: bool = False  # if so, `user_hash` counts only where the auction has none
    auction_created_at: int | None = None  # from a token, which is not for a later use of the id


class AuctionWinners(Struct, gc=False):
    """What billing needs of a stored auction."""

    created_at: int
    currency: str
    by_slot: dict[str, StoredWinner | None]  # None for a slot that was not sold


def read_events(body: bytes, secrets: Secrets, settings: Settings) -> list[ReceivedEvent | None]:
    """Decodes and validates the body of `POST /v1/events`. None stands for a bad token."""
    request, clean = read(body, Events, check_keys=False)
    events, now = request.events, clock.now()
    if len(events) > settings.max_events:
        raise InvalidError.at(
            "/events", f"There are {len(events):,} events. The limit is {settings.max_events:,}."
        )
    window, repeat_window = settings.event_window, settings.repeat_window
    received: list[ReceivedEvent | None] = []
    keys = 1 + 3 * len(events)
    for index, event in enumerate(events):
        auction, slot, kind, occurred_at, token, user = astuple(event)
        new: ReceivedEvent | None
        if kind and token is None and auction is not None and slot is not None:
            new = ReceivedEvent(str(auction), str(slot), kind, now, now, window, repeat_window)
        elif kind and token is not None and auction is slot is None:
            new, keys = token_event(token, kind, now, secrets, settings), keys - 1
        else:
            raise InvalidError.of([*_faults(event, f"/events/{index}")])
        if occurred_at is not None:
            moment, keys = clock.from_text(occurred_at, f"/events/{index}/occurred_at"), keys + 1
            if new:
                new.occurred_at = moment
        if new and kind == "click" and user not in (None, ""):
            new.user_hash = secrets.hash_user(user)
        keys += user is not None
        received.append(new)
    refuse_repeated_keys(clean, distinct=keys)
    return received


def _faults(event: Event, pointer: str) -> Iterator[Fault]:
    """Why an event does not name one win and one type."""
    for name in ("auction", "slot"):
        if event.token is None and getattr(event, name) is None:
            detail = f'The field "{name}" is required, unless you send a token.'
            yield Fault(f"{pointer}/{name}", detail)
        elif event.token is not None and getattr(event, name) is not None:
            yield Fault(f"{pointer}/{name}", "A token takes the place of this. Leave it out.")
    if event.type is None:
        yield Fault(f"{pointer}/type", 'The field "type" is required.')


def token_event(
    token: str, kind: EventType, now: int, secrets: Secrets, settings: Settings
) -> ReceivedEvent | None:
    """An event that occurs now, of the win that a token stands for. None if the token is bad."""
    if (win := read_token(secrets.token_secret, token)) is None:
        return None
    created_at, auction, slot = win
    windows = settings.event_window, settings.repeat_window
    return ReceivedEvent(auction, slot, kind, now, now, *windows, auction_created_at=created_at)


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
