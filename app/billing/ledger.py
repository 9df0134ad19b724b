"""Turning events into ledger entries: at most one charge, and one credit, for each win."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, Row, select

from app.auctions.tables import auctions
from app.billing import entries
from app.billing.entries import DUPLICATE, Key, Money, key_of, price_of, refusal, row_of
from app.billing.events import Claim, Report, find_wins
from app.billing.tables import ledger
from app.campaigns.budgets.accounts import Accounts, Win
from app.campaigns.budgets.balances import Balance
from app.campaigns.budgets.days import day_of
from app.campaigns.budgets.queries import current_campaigns
from app.core.money import from_nanos
from clearslot.wire.billing import EventResult

__all__ = ["Billed", "Report", "bill_events", "entries_of", "record_events"]

_RECORDED = EventResult("recorded")
_NO_CAMPAIGN = EventResult("unknown", detail="The winner's campaign cannot be read.")


class Billed(Struct, gc=False):
    result: EventResult
    balances: Sequence[Balance] = ()  # that it changed


def bill_events(connection: Connection, reports: Sequence[Report]) -> list[Billed]:
    claims, results = find_wins(connection, reports)
    plain: list[Claim] = []
    budgeted: list[Claim] = []
    for claim in claims:
        moves_money = claim.report.type in ("void", claim.paid_event)
        (budgeted if moves_money and claim.winner.campaign else plain).append(claim)
    # Campaigns are locked last, and only for what needs it, so other replicas wait little.
    if plain:
        results |= _bill_plain(connection, plain)
    booked = _bill_within_budgets(connection, budgeted) if budgeted else {}
    return [booked.get(place) or Billed(results[place]) for place in range(len(reports))]


def record_events(connection: Connection, reports: Sequence[Report]) -> list[EventResult]:
    return [billed.result for billed in bill_events(connection, reports)]


def entries_of(connection: Connection, auction_id: str) -> Sequence[Row[Any]]:
    query = select(ledger).where(
        auctions.c.id == auction_id,
        ledger.c.auction_created_at == auctions.c.created_at,
        ledger.c.auction_id == auctions.c.id,
    )
    return connection.execute(query.order_by(ledger.c.occurred_at, ledger.c.slot)).all()


def _bill_plain(connection: Connection, claims: list[Claim]) -> dict[int, EventResult]:
    """Decide each event from what the ledger holds, then let its primary key settle any race."""
    known = entries.earlier_entries(connection, claims)
    campaigns = current_campaigns(
        connection, {c.winner.campaign for c in claims if c.winner.campaign}
    )
    results, rows = {}, []
    places: dict[Key, int] = {}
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
            known[row[:4]], places[row[:4]] = Money(amount, 0), claim.place
            results[claim.place] = _result(claim, amount, 0)
    for key in entries.write_unless_taken(connection, rows):
        results[places[key]] = DUPLICATE
    return results


def _bill_within_budgets(connection: Connection, claims: list[Claim]) -> dict[int, Billed]:
    """With their campaigns locked, nobody else can write these entries, or spend meanwhile."""
    wins = [
        Win(c.winner.campaign or "", c.winner.campaign_version or 0, c.created_at) for c in claims
    ]
    accounts = Accounts(connection, wins)
    known = entries.earlier_entries(connection, claims)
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
        known[row[:4]] = Money(amount, waived)
        results[claim.place] = Billed(_result(claim, amount, waived), (daily, total))
    entries.write(connection, rows)
    accounts.save(connection)
    return results


def _result(claim: Claim, amount: int, waived: int) -> EventResult:
    if claim.report.type not in ("void", claim.paid_event):
        return _RECORDED
    return EventResult(
        "voided" if claim.report.type == "void" else "charged",
        from_nanos(amount),
        claim.currency,
        waived=from_nanos(waived) if waived else None,
    )
