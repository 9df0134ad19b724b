"""Entries on their way into the ledger: what each event comes to, and writing them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec
from msgspec import Struct
from sqlalchemy import Connection

from app.auctions.stored_ads import NANOS_PER_MICRO
from app.billing.events import Claim
from app.billing.tables import ledger
from app.core import clock
from app.core.money import NANOS
from app.log.leaves import entry_leaf
from app.log.queue import enqueue
from app.storage import bulk
from clearslot.wire.billing import EventResult

CLOCK_SKEW = 5 * clock.MINUTE  # how far the ad server's clock may run behind ours
DUPLICATE = EventResult("duplicate")

Key: TypeAlias = tuple[int, str, str, str]  # the ledger's primary key
Row: TypeAlias = tuple[Any, ...]  # in the order of its columns

_COLUMNS = tuple(map(str, ledger.columns.keys()))
_KEY = _COLUMNS[:4]
_TOO_LATE = EventResult("expired", detail="The auction's billing window has closed.")
_TOO_EARLY = EventResult("expired", detail="occurred_at is before the auction.")
_NO_CHARGE = EventResult("unknown", detail="This win has no charge to credit yet.")

_decode = msgspec.json.Decoder(list[tuple[Any, Any, Any, Any, Any, Any]]).decode


class Money(Struct, gc=False):
    amount: int
    waived: int


def earlier_entries(connection: Connection, claims: Sequence[Claim]) -> dict[Key, Money]:
    """All that could bear on these claims."""
    times = {claim.created_at for claim in claims}
    types: set[str] = {claim.report.type for claim in claims}
    types.update(claim.paid_event for claim in claims if claim.report.type == "void")
    wanted = bulk.among(connection, "auction_created_at", "bigint"), bulk.among(connection, "type")
    rows = bulk.read_json(
        connection,
        (*_KEY, "amount_nanos", "waived_nanos"),
        f"{ledger.name} WHERE {' AND '.join(wanted)}",
        bulk.listed(times),
        bulk.listed(types),
    )
    return {row[:4]: Money(row[4], row[5] or 0) for row in _decode(rows)}


def refusal(claim: Claim, entries: dict[Key, Money]) -> EventResult | None:
    """The result of a claim that makes no entry."""
    report = claim.report
    if key_of(claim, report.type) in entries:
        return DUPLICATE
    # Arrival counts too. Otherwise a backdated event could be billed for ever, and nothing pruned.
    if max(report.occurred_at, report.received_at) > claim.created_at + report.window:
        return _TOO_LATE
    if report.occurred_at < claim.created_at - CLOCK_SKEW:
        return _TOO_EARLY
    if report.type == "void" and key_of(claim, claim.paid_event) not in entries:
        return _NO_CHARGE
    return None


def key_of(claim: Claim, event: str) -> Key:
    return claim.created_at, claim.report.auction, claim.report.slot, event


def price_of(claim: Claim) -> int:
    """A micro per thousand impressions is a nano per impression, so nothing is ever rounded."""
    return claim.winner.price_micros * NANOS_PER_MICRO[claim.winner.pricing]


def row_of(
    claim: Claim,
    amount: int,
    campaign_version: int | None = None,
    budget_day: str | None = None,
    sequence: int | None = None,
    waived: int | None = None,
) -> Row:
    report, winner = claim.report, claim.winner
    predicted = round((winner.ctr or 0) * NANOS) if report.type == "impression" else 0
    ad = winner.ad and winner.ad.replace("\0", "\ufffd")  # PostgreSQL's text has no NUL
    return (
        claim.created_at, report.auction, report.slot, report.type,
        winner.advertiser, winner.pricing, claim.currency, amount, predicted,
        report.occurred_at, report.received_at,
        ad, winner.campaign, campaign_version, budget_day, sequence, waived,
    )  # fmt: skip


def write_unless_taken(connection: Connection, rows: list[Row]) -> set[Key]:
    """Returns the keys that another replica took first, since `earlier_entries` looked."""
    if bulk.is_sqlite(connection):  # which has one writer at a time
        write(connection, rows)
        return set()
    ending = f"ON CONFLICT DO NOTHING RETURNING {', '.join(_KEY)}"
    # Sorted, so that replicas take their locks in one order.
    written = set(bulk.insert(connection, ledger, sorted(rows), ending))
    _seal(connection, [row for row in rows if row[:4] in written])
    return {row[:4] for row in rows} - written


def write(connection: Connection, rows: list[Row]) -> None:
    bulk.insert(connection, ledger, rows)
    _seal(connection, rows)


def _seal(connection: Connection, rows: list[Row]) -> None:
    enqueue(connection, [entry_leaf(dict(zip(_COLUMNS, row, strict=True))) for row in rows])
