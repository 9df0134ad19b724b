"""Whether each ledger entry follows from its auction, and each void from its charge.

This states billing's rules again on purpose: an audit that called billing's code would agree with
its mistakes.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Struct

from app.auctions.record import StoredWinner
from app.audit.parts import Check, Finding
from app.campaigns.contents import CampaignContent
from app.core import clock
from app.core.money import NANOS, from_nanos

PAID_EVENT = {"cpc": "click", "cpm": "impression"}

Campaigns = Mapping[tuple[str | None, int | None], CampaignContent]


class Entry(Struct, gc=False):
    """A ledger row with the types that it ought to have."""

    auction_created_at: int
    auction_id: str
    slot: str
    type: Literal["impression", "click", "void"]
    advertiser: str
    pricing: Literal["cpc", "cpm"]
    currency: str
    amount_nanos: int
    predicted_nanoclicks: int
    occurred_at: int
    recorded_at: int
    ad: str | None = None
    campaign: str | None = None
    campaign_version: int | None = None
    budget_day: str | None = None
    sequence: int | None = None
    waived_nanos: int | None = None
    name: str = ""  # as its leaf starts

    @property
    def is_charge(self) -> bool:
        return self.type == PAID_EVENT[self.pricing]

    @property
    def win(self) -> tuple[int, str, str]:
        return self.auction_created_at, self.auction_id, self.slot


def against_itself(entry: Entry, campaigns: Campaigns) -> Iterator[Finding]:
    """What must hold even when its auction has been pruned."""
    moves_money = entry.is_charge or entry.type == "void"
    if not moves_money and entry.amount_nanos:
        yield _differs(entry, "entry", "amount", entry.amount_nanos, 0, "a free event has")
    if entry.is_charge and min(entry.amount_nanos, entry.waived_nanos or 0) < 0:
        yield Finding(entry.name, "entry", "A charge, and what it waives, cannot be negative.")
    in_sequence = moves_money and entry.campaign is not None
    if (entry.sequence is None, entry.waived_nanos is None) != (not in_sequence, not in_sequence):
        detail = (
            "A campaign's charges and voids have a sequence and a waived amount, and no others."
        )
        yield Finding(entry.name, "entry", detail)
    if entry.campaign is None:
        return
    if (campaign := campaigns.get((entry.campaign, entry.campaign_version))) is None:
        detail = f"There is no version {entry.campaign_version} of campaign {entry.campaign}."
        yield Finding(entry.name, "entry", detail)
        return
    for field, kept, due in (
        ("advertiser", entry.advertiser, campaign.advertiser),
        ("currency", entry.currency, campaign.currency),
        ("budget_day", entry.budget_day, _day(entry.auction_created_at, campaign.time_zone)),
    ):
        if kept != due:
            yield _differs(entry, "entry", field, kept, due, "its campaign gives")


def against_auction(entry: Entry, currency: str, winner: StoredWinner | None) -> Iterator[Finding]:
    if winner is None:
        yield Finding(entry.name, "entry", "Its auction sold no such slot.")
        return
    predicted = round((winner.ctr or 0) * NANOS) if entry.type == "impression" else 0
    pairs: list[tuple[str, object, object]] = [
        ("advertiser", entry.advertiser, winner.advertiser),
        ("pricing", entry.pricing, winner.pricing),
        ("currency", entry.currency, currency),
        ("campaign", entry.campaign, winner.campaign),
        ("predicted_nanoclicks", entry.predicted_nanoclicks, predicted),
    ]
    if entry.ad is not None or entry.campaign is not None:  # the first release did not store it
        storable = winner.ad and winner.ad.replace("\0", "\ufffd")  # PostgreSQL refuses NUL
        pairs.append(("ad", entry.ad, storable))
    if entry.is_charge:
        price = winner.price_micros * (1000 if winner.pricing == "cpc" else 1)
        field = "amount with what was waived" if entry.waived_nanos else "amount"
        pairs.append((field, entry.amount_nanos + (entry.waived_nanos or 0), price))
    for field, kept, due in pairs:
        if kept != due:
            yield _differs(entry, "entry", field, kept, due, "its auction gives")
    if (entry.campaign_version or 0) < (winner.campaign_version or 0):
        yield Finding(entry.name, "entry", "Its campaign's version is older than its auction's.")


def against_charge(void: Entry, charge: Entry | None) -> Iterator[Finding]:
    if charge is None:
        yield Finding(void.name, "void", "It credits a win that has no charge.")
        return
    for field, kept, due in (
        ("amount", void.amount_nanos, -charge.amount_nanos),
        ("amount waived", void.waived_nanos or 0, -(charge.waived_nanos or 0)),
        ("advertiser", void.advertiser, charge.advertiser),
        ("currency", void.currency, charge.currency),
        ("campaign", void.campaign, charge.campaign),
        ("budget_day", void.budget_day, charge.budget_day),
    ):
        if kept != due:
            yield _differs(void, "void", field, kept, due, "its charge gives")
    if (void.sequence or 0) < (charge.sequence or 0):
        yield Finding(void.name, "void", "It comes before its charge in the campaign's sequence.")


def read_entry(row: Mapping[str, object], name: str) -> Entry | Finding:
    try:
        entry = msgspec.convert(row, Entry)
    except msgspec.ValidationError as error:
        return Finding(name, "entry", f"It cannot be read: {error}.")
    entry.name = name
    return entry


def _day(moment: int, zone: str) -> str | None:
    with suppress(KeyError, ValueError, OverflowError, OSError):
        return datetime.fromtimestamp(moment // clock.SECOND, ZoneInfo(zone)).date().isoformat()
    return None


def _differs(
    entry: Entry, check: Check, field: str, kept: object, due: object, source: str
) -> Finding:
    if field.startswith("amount") and isinstance(kept, int) and isinstance(due, int):
        kept, due = from_nanos(kept), from_nanos(due)
    return Finding(entry.name, check, f"Its {field} is {kept}, but {source} {due}.")
