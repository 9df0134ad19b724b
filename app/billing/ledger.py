"""Bills impressions and clicks: each event becomes at most one entry in the ledger.

Start at `bill_events`. A win is charged once, on the event that its pricing pays for, and a void
refunds that charge once. A repeat click is free. The charge to a campaign is cut to its budgets in
`_bill_within_budgets`, by `app.budgets.charging.cut_to_budget`.
"""

from collections.abc import Collection, Sequence
from itertools import chain
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import astuple
from sqlalchemy import Connection

from app.auctions.clearing import rate_key_of
from app.auctions.record import StoredWinner
from app.billing.events import AuctionWinners, ReceivedEvent, find_winners
from app.billing.repeats import ChargedClicks, lock_users
from app.billing.tables import PAID_EVENT, Entry, EntryKey, ledger
from app.billing.totals_queue import enqueue_entries
from app.budgets.balances import Balance, day_of
from app.budgets.charging import CampaignWin, LockedBalances
from app.budgets.store import current_campaigns
from app.core import clock
from app.core.money import NANOS, NANOS_PER_MICRO, from_nanos
from app.listings.rate_model import RateKey
from app.sealed_log.leaves import entry_leaf
from app.sealed_log.sealing import enqueue
from app.storage import bulk
from app.storage.database import DatabaseError
from clearslot.wire.billing import EventResult


class PaidClick(NamedTuple):
    """A charge for a click on a placement, or its void, from which click rates are learned."""

    placement: str
    rate_key: RateKey
    amount: float
    won_at: int


class Billed(Struct, gc=False):
    """What became of an event, and the balances that it changed."""

    result: EventResult
    balances: Sequence[Balance] = ()
    paid_click: PaidClick | None = None


CLOCK_SKEW = 5 * clock.MINUTE  # how far the ad server's clock may run behind ours
_KEY_AND_AMOUNTS = (
    *ledger.primary_key,
    *ledger.c["amount_nanos", "waived_nanos", "repeat_of_slot"],
)

_RECORDED = Billed(EventResult("recorded"))
_REPEAT = Billed(
    EventResult("recorded", detail="A repeat click: this user has one that was charged.")
)
_DUPLICATE = Billed(EventResult("duplicate"))
_UNSOLD = Billed(EventResult("unsold"))
_NO_AUCTION = Billed(EventResult("unknown", detail="No readable auction has this id."))
_NO_SLOT = Billed(EventResult("unknown", detail="The auction has no such slot."))
_NO_CHARGE = Billed(EventResult("unknown", detail="This win has no charge to void yet."))
_NO_CAMPAIGN = Billed(EventResult("unknown", detail="The winner's campaign cannot be read."))
_TOO_LATE = Billed(EventResult("expired", detail="The auction's billing window has closed."))
_TOO_EARLY = Billed(EventResult("expired", detail="occurred_at is before the auction."))

_Drafts = dict[int, Entry]  # the entries that events ask for, by each event's place in its group
# By entry, the nanos that it charged and the nanos that it waived, or None for a repeat click.
_Amounts = dict[EntryKey, tuple[int, int | None] | None]


def bill_events(connection: Connection, events: Sequence[ReceivedEvent]) -> list[Billed]:
    """Bills a group of events in this transaction, and returns what became of each."""
    auctions = find_winners(connection, events)
    results = [_RECORDED] * len(events)
    unbudgeted: _Drafts = {}
    budgeted: _Drafts = {}
    for place, event in enumerate(events):
        auction = auctions.get(event.auction)
        if auction is None or event.auction_created_at not in (None, auction.created_at):
            results[place] = _NO_AUCTION
        elif (winner := auction.by_slot.get(event.slot)) is None:
            results[place] = _UNSOLD if event.slot in auction.by_slot else _NO_SLOT
        elif winner.campaign and event.type in ("void", PAID_EVENT[winner.pricing]):
            budgeted[place] = _draft_entry(event, auction, winner)
        else:
            unbudgeted[place] = _draft_entry(event, auction, winner)
    # Balances are locked last, and only where money moves, so that other replicas wait little.
    written = _bill_without_budgets(connection, unbudgeted, events, results) if unbudgeted else []
    written += _bill_within_budgets(connection, budgeted, events, results) if budgeted else []
    enqueue(connection, list(map(entry_leaf, written)))
    enqueue_entries(connection, written)
    for place, entry in chain(unbudgeted.items(), budgeted.items()):
        if results[place].result.amount is not None and entry.pricing == "cpc":
            winner = auctions[entry.auction_id].by_slot[entry.slot]
            if winner and winner.placement:
                paid = rate_key_of(winner), entry.amount_nanos / NANOS, entry.auction_created_at
                results[place].paid_click = PaidClick(winner.placement, *paid)
    return results


def _draft_entry(event: ReceivedEvent, auction: AuctionWinners, winner: StoredWinner) -> Entry:
    """An event's entry at full price, with the campaign version that its auction ran under."""
    is_paid = event.type == PAID_EVENT[winner.pricing]
    entry = Entry(
        auction.created_at,
        event.auction,
        event.slot,
        event.type,
        winner.advertiser,
        winner.pricing,
        auction.currency,
        # A micro for a thousand impressions is a nano for one, so nothing is ever rounded.
        winner.price_micros * NANOS_PER_MICRO[winner.pricing] if is_paid else 0,
        round((winner.ctr or 0) * NANOS) if event.type == "impression" else 0,
        event.occurred_at,
        event.received_at,
        winner.ad and winner.ad.replace("\0", "\ufffd"),  # PostgreSQL's text cannot hold a NUL
        winner.campaign,
        winner.campaign_version,
    )
    entry.product, entry.placement, entry.query = winner.product, winner.placement, winner.query
    if event.type == "click":
        own = None if event.prefers_auction_user and winner.user_hash else event.user_hash
        entry.user_hash = own or winner.user_hash
        if entry.user_hash and is_paid:
            entry.repeat_window = event.repeat_window or None
    return entry


def _bill_without_budgets(
    connection: Connection, drafts: _Drafts, events: Sequence[ReceivedEvent], results: list[Billed]
) -> list[Entry]:
    """Writes the entries that touch no budget, and fills in their results. Returns those written.

    These are the events of inline bids, and those that a campaign does not pay for. Only users are
    locked, so the ledger's primary key settles a race with another replica.
    """
    lock_users(connection, drafts.values())
    charged = ChargedClicks(connection, drafts.values())
    amounts = _earlier_amounts(connection, drafts.values())
    campaigns = current_campaigns(connection, {e.campaign for e in drafts.values() if e.campaign})
    accepted: _Drafts = {}
    for place, entry in drafts.items():
        key = entry.key
        if refusal := _refusal(entry, key, events[place].window, amounts):
            results[place] = refusal
            continue
        if entry.campaign:
            if (campaign := campaigns.get(entry.campaign)) is None:
                results[place] = _NO_CAMPAIGN
                continue
            entry.campaign_version = campaign.version
            entry.budget_day = day_of(entry.auction_created_at, campaign.time_zone)
        elif entry.repeat_window and charged.make_free_if_repeat(entry):
            results[place], accepted[place], amounts[key] = _REPEAT, entry, None
            continue
        elif entry.type in ("void", PAID_EVENT[entry.pricing]):
            if entry.type == "void":
                entry.amount_nanos = -_charge_of(entry, amounts)[0]
            results[place] = Billed(_money_result(entry))
        accepted[place], amounts[key] = entry, (entry.amount_nanos, None)
    if taken := bulk.insert_unless_raced(connection, ledger, list(map(astuple, accepted.values()))):
        lost = [place for place, entry in accepted.items() if entry.key in taken]
        _require_same_user(connection, [accepted[place] for place in lost])
        for place in lost:
            results[place] = _DUPLICATE
            del accepted[place]
    return list(accepted.values())


def _require_same_user(connection: Connection, lost: Sequence[Entry]) -> None:
    """Fails the commit if another replica has just written one of these clicks with another user.

    A repeat or a void in this commit may rest on our version of it. With the same user on both
    sides there is no race, since that user is locked.
    """
    if clicks := [entry for entry in lost if entry.type == "click" and entry.pricing == "cpc"]:
        theirs = _earlier_amounts(connection, clicks)
        if any(click.repeat_window or theirs.get(click.key) is None for click in clicks):
            raise DatabaseError("Two replicas were sent one click with different users.")


def _bill_within_budgets(
    connection: Connection, drafts: _Drafts, events: Sequence[ReceivedEvent], results: list[Billed]
) -> list[Entry]:
    """Writes campaigns' charges, repeats and voids, fills in their results, and returns them.

    While their balances are locked, no other replica can write these entries or spend the money.
    """
    wins = [
        CampaignWin(entry.campaign or "", entry.campaign_version or 0, entry.auction_created_at)
        for entry in drafts.values()
    ]
    balances = LockedBalances(connection, wins)
    amounts = _earlier_amounts(connection, drafts.values())
    clicks = ChargedClicks(connection, drafts.values())
    accepted = []
    for (place, entry), win in zip(drafts.items(), wins, strict=True):
        refusal = _refusal(entry, entry.key, events[place].window, amounts)
        if refusal or not balances.knows(win):
            results[place] = refusal or _NO_CAMPAIGN
            continue
        accepted.append(entry)
        campaign = balances.campaigns[win.campaign]
        entry.campaign_version = campaign.version
        if entry.repeat_window and clicks.make_free_if_repeat(entry):
            entry.budget_day = day_of(entry.auction_created_at, campaign.time_zone)
            results[place], amounts[entry.key] = _REPEAT, None
            continue
        if entry.type == "void":
            charged, waived = _charge_of(entry, amounts)
            entry.amount_nanos, entry.waived_nanos = -charged, -(waived or 0)
            daily, total = balances.void(win, charged)
        else:
            price = entry.amount_nanos
            entry.amount_nanos, daily, total = balances.charge(win, price, entry.recorded_at)
            entry.waived_nanos = price - entry.amount_nanos
        entry.budget_day, entry.sequence = daily.period, total.entries
        amounts[entry.key] = entry.amount_nanos, entry.waived_nanos
        results[place] = Billed(_money_result(entry), (daily, total))
    bulk.insert(connection, ledger, list(map(astuple, accepted)))
    balances.save(connection)
    return accepted


def _earlier_amounts(connection: Connection, drafts: Collection[Entry]) -> _Amounts:
    """Reads the entries that these drafts might duplicate, and the charges that they might void."""
    types: set[str] = {entry.type for entry in drafts}
    if "void" in types:
        types.update(PAID_EVENT.values())
    times = {entry.auction_created_at for entry in drafts}
    among: bulk.Among = {ledger.c.auction_created_at: times, ledger.c.type: types}
    rows = msgspec.json.decode(bulk.select_json(connection, _KEY_AND_AMOUNTS, among))
    return {
        tuple(key): None if repeat else (amount, waived) for *key, amount, waived, repeat in rows
    }


def _refusal(entry: Entry, key: EntryKey, window: int, earlier: _Amounts) -> Billed | None:
    """Why a draft must not enter the ledger, or None if it may."""
    if key in earlier:
        return _DUPLICATE
    closes_at = entry.auction_created_at + window
    # Arrival counts too. Otherwise a backdated event could be billed for ever, and nothing pruned.
    if entry.occurred_at > closes_at or entry.recorded_at > closes_at:
        return _TOO_LATE
    if entry.occurred_at < entry.auction_created_at - CLOCK_SKEW:
        return _TOO_EARLY
    if entry.type == "void" and earlier.get(_charge_key(entry)) is None:
        return _NO_CHARGE
    return None


def _charge_key(void: Entry) -> EntryKey:
    return void.auction_created_at, void.auction_id, void.slot, PAID_EVENT[void.pricing]


def _charge_of(void: Entry, earlier: _Amounts) -> tuple[int, int | None]:
    charge = earlier[_charge_key(void)]
    assert charge is not None  # or the void would have been refused
    return charge


def _money_result(entry: Entry) -> EventResult:
    return EventResult(
        "voided" if entry.type == "void" else "charged",
        from_nanos(entry.amount_nanos),
        entry.currency,
        waived=from_nanos(entry.waived_nanos) if entry.waived_nanos else None,
    )
