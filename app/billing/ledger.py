"""Turning events into ledger entries: at most one charge, and one credit, for each win."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, and_, select
from sqlalchemy.dialects import postgresql, sqlite

from app.auctions.record import StoredSlot, StoredWinner, read_outcome
from app.auctions.tables import auctions
from app.billing.tables import ledger
from app.core import clock
from app.core.errors import DamagedRecordError, InvalidError
from app.core.money import NANOS, from_nanos
from app.core.names import is_id
from app.core.reading import read
from app.core.settings import Settings
from clearslot.wire.billing import EventResult, Events, EventType

CLOCK_SKEW = 5 * clock.MINUTE  # how far the ad server's clock may run behind ours

_PAID_EVENT = {"cpc": "click", "cpm": "impression"}
_IDS_PER_QUERY = 1000
_OF_AUCTION = and_(
    ledger.c.auction_created_at == auctions.c.created_at, ledger.c.auction_id == auctions.c.id
)

_Key = tuple[int, str, str, str]  # the ledger's primary key


class Report(NamedTuple):
    """An event as it was received."""

    auction: str
    slot: str
    type: EventType
    occurred_at: int
    received_at: int
    window: int


class _Auction(NamedTuple):
    created_at: int
    currency: str
    slots: dict[str, StoredSlot]


def read_events(body: bytes, settings: Settings) -> list[Report]:
    events, now = read(body, Events)[0].events, clock.now()
    if len(events) > settings.max_events:
        raise InvalidError.at(
            "/events", f"There are {len(events):,} events. The limit is {settings.max_events:,}."
        )
    return [
        Report(
            str(event.auction),
            str(event.slot),
            event.type,
            now
            if event.occurred_at is None
            else clock.from_text(event.occurred_at, f"/events/{index}/occurred_at"),
            now,
            settings.event_window,
        )
        for index, event in enumerate(events)
    ]


def record_events(connection: Connection, reports: Sequence[Report]) -> list[EventResult]:
    """Decide each event from what the ledger holds, then let its primary key settle any race."""
    known, amounts = _load(connection, sorted({r.auction for r in reports if is_id(r.auction)}))
    results: list[EventResult] = []
    new: dict[_Key, tuple[int, dict[str, Any]]] = {}
    for report in reports:
        result, entry = _decide(report, known.get(report.auction), amounts)
        if entry:
            key: _Key = (entry["auction_created_at"], report.auction, report.slot, report.type)
            new[key], amounts[key] = (len(results), entry), entry["amount_nanos"]
        results.append(result)
    if new:
        dialect = sqlite if connection.dialect.name == "sqlite" else postgresql
        statement = dialect.insert(ledger).on_conflict_do_nothing().returning(*ledger.primary_key)
        # Sorted, so that replicas take their locks in one order.
        written = connection.execute(statement, [new[key][1] for key in sorted(new)])
        for key in new.keys() - {tuple(row) for row in written}:
            results[new[key][0]] = EventResult("duplicate")
    return results


def entries_of(connection: Connection, auction_id: str) -> Sequence[Row[Any]]:
    query = select(ledger).where(_OF_AUCTION, auctions.c.id == auction_id)
    return connection.execute(query.order_by(ledger.c.occurred_at, ledger.c.slot)).all()


def _load(connection: Connection, ids: list[str]) -> tuple[dict[str, _Auction], dict[_Key, int]]:
    """The auctions that can be read, and the amounts of their entries so far."""
    known = {}
    amounts: dict[_Key, int] = {}
    for start in range(0, len(ids), _IDS_PER_QUERY):
        wanted = auctions.c.id.in_(ids[start : start + _IDS_PER_QUERY])
        columns = auctions.c.id, auctions.c.created_at, auctions.c.currency, auctions.c.outcome
        for auction_id, created_at, currency, outcome in connection.execute(
            select(*columns).where(wanted)
        ):
            try:
                slots = {slot.id: slot for slot in read_outcome(auction_id, outcome)}
            except DamagedRecordError:
                continue
            if isinstance(created_at, int):
                known[auction_id] = _Auction(created_at, currency, slots)
        entries = select(*ledger.primary_key, ledger.c.amount_nanos).where(wanted, _OF_AUCTION)
        amounts |= {tuple(row[:-1]): row[-1] for row in connection.execute(entries)}
    return known, amounts


def _decide(
    report: Report, auction: _Auction | None, amounts: dict[_Key, int]
) -> tuple[EventResult, dict[str, Any] | None]:
    if auction is None:
        return EventResult("unknown", detail="No readable auction has this id."), None
    if report.slot not in auction.slots:
        return EventResult("unknown", detail="The auction has no such slot."), None
    if (winner := auction.slots[report.slot].winner) is None:
        return EventResult("unsold"), None
    win = (auction.created_at, report.auction, report.slot)
    if (*win, report.type) in amounts:
        return EventResult("duplicate"), None
    # Arrival counts too. Otherwise a backdated event could be billed for ever, and nothing pruned.
    if max(report.occurred_at, report.received_at) > auction.created_at + report.window:
        return EventResult("expired", detail="The auction's billing window has closed."), None
    if report.occurred_at < auction.created_at - CLOCK_SKEW:
        return EventResult("expired", detail="occurred_at is before the auction."), None

    paid = _PAID_EVENT[winner.pricing]
    if report.type == "void":
        if (*win, paid) not in amounts:
            return EventResult("unknown", detail="This win has no charge to credit yet."), None
        nanos = -amounts[*win, paid]
        result = EventResult("voided", from_nanos(nanos), auction.currency)
    elif report.type == paid:
        nanos = _charge_nanos(winner)
        result = EventResult("charged", from_nanos(nanos), auction.currency)
    else:
        nanos, result = 0, EventResult("recorded")
    predicted = round((winner.ctr or 0) * NANOS) if report.type == "impression" else 0
    values = (*win, report.type, winner.advertiser, winner.pricing, auction.currency, nanos)
    times = (report.occurred_at, report.received_at)
    return result, dict(zip(ledger.columns.keys(), (*values, predicted, *times), strict=False))


def _charge_nanos(winner: StoredWinner) -> int:
    """A micro per thousand impressions is a nano per impression, so nothing is ever rounded."""
    return winner.price_micros * (1000 if winner.pricing == "cpc" else 1)
