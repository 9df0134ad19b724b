"""Turns events into ledger entries: at most one charge, and one credit, for each win."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import astuple
from sqlalchemy import Connection, Row, select

from app.auctions.stored_ads import NANOS_PER_MICRO
from app.auctions.tables import auctions
from app.billing.events import ReceivedEvent, WinEvent, find_wins
from app.billing.tables import Entry, EntryKey, ledger
from app.budgets.balances import Balance, day_of
from app.budgets.charging import CampaignWin, LockedBalances
from app.budgets.store import current_campaigns
from app.core import clock
from app.core.money import NANOS, from_nanos
from app.sealed_log.leaves import entry_leaf
from app.sealed_log.sealing import enqueue
from app.storage import bulk
from clearslot.wire.billing import EventResult

CLOCK_SKEW = 5 * clock.MINUTE  # how far the ad server's clock may run behind ours
DUPLICATE = EventResult("duplicate")


_COLUMNS = tuple(map(str, ledger.columns.keys()))
_KEY = _COLUMNS[:4]
_TOO_LATE = EventResult("expired", detail="The auction's billing window has closed.")
_TOO_EARLY = EventResult("expired", detail="occurred_at is before the auction.")
_NO_CHARGE = EventResult("unknown", detail="This win has no charge to credit yet.")

_decode = msgspec.json.Decoder(list[tuple[Any, Any, Any, Any, Any, Any]]).decode


class Money(Struct, gc=False):
    amount: int
    waived: int


def earlier_entries(connection: Connection, claims: Sequence[WinEvent]) -> dict[EntryKey, Money]:
    """All that could bear on these claims."""
    times = {claim.created_at for claim in claims}
    types: set[str] = {claim.report.type for claim in claims}
    types.update(claim.paid_event for claim in claims if claim.report.type == "void")
    columns = *ledger.primary_key, ledger.c.amount_nanos, ledger.c.waived_nanos
    among: bulk.Among = {ledger.c.auction_created_at: times, ledger.c.type: types}
    rows = bulk.select_json(connection, columns, among)
    return {row[:4]: Money(row[4], row[5] or 0) for row in _decode(rows)}


def refusal(claim: WinEvent, entries: dict[EntryKey, Money]) -> EventResult | None:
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


def key_of(claim: WinEvent, event: str) -> EntryKey:
    return claim.created_at, claim.report.auction, claim.report.slot, event


def price_of(claim: WinEvent) -> int:
    """A micro per thousand impressions is a nano per impression, so nothing is ever rounded."""
    return claim.winner.price_micros * NANOS_PER_MICRO[claim.winner.pricing]


def row_of(
    claim: WinEvent,
    amount: int,
    campaign_version: int | None = None,
    budget_day: str | None = None,
    sequence: int | None = None,
    waived: int | None = None,
) -> Entry:
    report, winner = claim.report, claim.winner
    predicted = round((winner.ctr or 0) * NANOS) if report.type == "impression" else 0
    ad = winner.ad and winner.ad.replace("\0", "\ufffd")  # PostgreSQL's text has no NUL
    return Entry(
        claim.created_at, report.auction, report.slot, report.type,
        winner.advertiser, winner.pricing, claim.currency, amount, predicted,
        report.occurred_at, report.received_at,
        ad, winner.campaign, campaign_version, budget_day, sequence, waived,
    )  # fmt: skip


def write_unless_taken(connection: Connection, rows: list[Entry]) -> set[EntryKey]:
    """Returns the keys that another replica took first, since `earlier_entries` looked."""
    taken = bulk.insert_unless_raced(connection, ledger, list(map(astuple, rows)))
    _seal(connection, [row for row in rows if row.key not in taken])
    return taken


def write(connection: Connection, rows: list[Entry]) -> None:
    bulk.insert(connection, ledger, list(map(astuple, rows)))
    _seal(connection, rows)


def _seal(connection: Connection, rows: list[Entry]) -> None:
    enqueue(connection, list(map(entry_leaf, rows)))


__all__ = ["Billed", "ReceivedEvent", "bill_events", "entries_of", "record_events"]

_RECORDED = EventResult("recorded")
_NO_CAMPAIGN = EventResult("unknown", detail="The winner's campaign cannot be read.")


class Billed(Struct, gc=False):
    result: EventResult
    balances: Sequence[Balance] = ()  # that it changed


def bill_events(connection: Connection, reports: Sequence[ReceivedEvent]) -> list[Billed]:
    claims, results = find_wins(connection, reports)
    plain: list[WinEvent] = []
    budgeted: list[WinEvent] = []
    for claim in claims:
        moves_money = claim.report.type in ("void", claim.paid_event)
        (budgeted if moves_money and claim.winner.campaign else plain).append(claim)
    # Campaigns are locked last, and only for what needs it, so other replicas wait little.
    if plain:
        results |= _bill_plain(connection, plain)
    booked = _bill_within_budgets(connection, budgeted) if budgeted else {}
    return [booked.get(place) or Billed(results[place]) for place in range(len(reports))]


def record_events(connection: Connection, reports: Sequence[ReceivedEvent]) -> list[EventResult]:
    return [billed.result for billed in bill_events(connection, reports)]


def entries_of(connection: Connection, auction_id: str) -> Sequence[Row[Any]]:
    query = select(ledger).where(
        auctions.c.id == auction_id,
        ledger.c.auction_created_at == auctions.c.created_at,
        ledger.c.auction_id == auctions.c.id,
    )
    return connection.execute(query.order_by(ledger.c.occurred_at, ledger.c.slot)).all()


def _bill_plain(connection: Connection, claims: list[WinEvent]) -> dict[int, EventResult]:
    """Decide each event from what the ledger holds, then let its primary key settle any race."""
    known = earlier_entries(connection, claims)
    campaigns = current_campaigns(
        connection, {c.winner.campaign for c in claims if c.winner.campaign}
    )
    results, rows = {}, []
    places: dict[EntryKey, int] = {}
    for claim in claims:
        event, campaign = claim.report.type, campaigns.get(claim.winner.campaign or "")
        if refused := refusal(claim, known):
            results[claim.place] = refused
        elif claim.winner.campaign and not campaign:
            results[claim.place] = _NO_CAMPAIGN
        else:
            if event == "void":
                amount = -known[key_of(claim, claim.paid_event)].amount
            else:
                amount = price_of(claim) if event == claim.paid_event else 0
            day = day_of(claim.created_at, campaign.time_zone) if campaign else None
            rows.append(row := row_of(claim, amount, campaign.version if campaign else None, day))
            known[row.key], places[row.key] = Money(amount, 0), claim.place
            results[claim.place] = _result(claim, amount, 0)
    for key in write_unless_taken(connection, rows):
        results[places[key]] = DUPLICATE
    return results


def _bill_within_budgets(connection: Connection, claims: list[WinEvent]) -> dict[int, Billed]:
    """With their campaigns locked, nobody else can write these entries, or spend meanwhile."""
    wins = [
        CampaignWin(c.winner.campaign or "", c.winner.campaign_version or 0, c.created_at)
        for c in claims
    ]
    accounts = LockedBalances(connection, wins)
    known = earlier_entries(connection, claims)
    results, rows = {}, []
    for claim, win in zip(claims, wins, strict=True):
        if refused := refusal(claim, known) or (None if accounts.knows(win) else _NO_CAMPAIGN):
            results[claim.place] = Billed(refused)
            continue
        if claim.report.type == "void":
            charge = known[key_of(claim, claim.paid_event)]
            amount, waived = -charge.amount, -charge.waived
            daily, total = accounts.credit(win, charge.amount)
        else:
            price = price_of(claim)
            amount, daily, total = accounts.charge(win, price, claim.report.received_at)
            waived = price - amount
        version = accounts.campaigns[win.campaign].version
        rows.append(row := row_of(claim, amount, version, daily.period, total.entries, waived))
        known[row.key] = Money(amount, waived)
        results[claim.place] = Billed(_result(claim, amount, waived), (daily, total))
    write(connection, rows)
    accounts.save(connection)
    return results


def _result(claim: WinEvent, amount: int, waived: int) -> EventResult:
    if claim.report.type not in ("void", claim.paid_event):
        return _RECORDED
    return EventResult(
        "voided" if claim.report.type == "void" else "charged",
        from_nanos(amount),
        claim.currency,
        waived=from_nanos(waived) if waived else None,
    )
