"""Checks each ledger entry against its auction, its budgets and, for a void, its charge."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Struct

from app.auctions.record import Record, StoredWinner
from app.audit.models import (
    TOTAL,
    Balance,
    Balances,
    Check,
    EntryRow,
    Finding,
    Part,
    as_moment,
    as_text,
)
from app.audit.sealed_log import CLOCK_SKEW, Taken
from app.campaigns.models import CampaignContent, read_campaign
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError
from app.core.money import NANOS, from_nanos
from app.sealed_log.leaves import entry_name, name_of

# Whether each ledger entry follows from its auction, and each void from its charge.
#
# This states billing's rules again on purpose: an audit that called billing's code would agree with
# its mistakes.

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


class Accounts:
    """Follows a part's entries, in the log's order, from its opening balances."""

    def __init__(self, openings: Balances, campaigns: Campaigns) -> None:
        self.openings: Balances = {}  # those that were relied on, which the audit then confirms
        self.balances: Balances = {}
        self._stated, self._campaigns = openings, campaigns
        self._versions: dict[str, int] = {}

    def book(self, entry: Entry, ran_under: int | None) -> Iterator[Finding]:
        """`ran_under` is the campaign's version in the entry's auction, unless that is gone."""
        if entry.campaign is None or entry.sequence is None:
            return
        keys = (entry.campaign, TOTAL), (entry.campaign, str(entry.budget_day))
        total, day = map(self._balance, keys)
        if entry.sequence != total.sequence + 1:
            detail = f"It is number {entry.sequence} of {entry.campaign}, after {total.sequence}."
            yield Finding(entry.name, "budget", detail)
        if (version := entry.campaign_version or 0) < self._versions.get(entry.campaign, 0):
            yield Finding(entry.name, "budget", "An earlier entry has a later campaign version.")
        self._versions[entry.campaign] = version
        then, now = (self._campaigns.get((entry.campaign, v)) for v in (ran_under, version))
        if entry.is_charge and then and now:
            yield from _against_budgets(entry, then, now, day.spent, total.spent)
        elif entry.is_charge and ran_under is not None and then is None:
            detail = (
                f"Its auction ran under version {ran_under} of its campaign, which is not there."
            )
            yield Finding(entry.name, "budget", detail)
        self.balances[keys[0]] = Balance(entry.sequence, total.spent + entry.amount_nanos)
        self.balances[keys[1]] = Balance(0, day.spent + entry.amount_nanos)

    def _balance(self, key: tuple[str, str]) -> Balance:
        if key not in self.balances:
            self.openings[key] = self.balances[key] = self._stated.get(key, Balance())
        return self.balances[key]


def _against_budgets(
    entry: Entry, then: CampaignContent, now: CampaignContent, that_day: int, in_all: int
) -> Iterator[Finding]:
    limits = (
        ((then.daily_nanos, now.daily_nanos), that_day),
        ((then.total_nanos, now.total_nanos), in_all),
    )
    left = [max(b or 0 for b in pair) - spent for pair, spent in limits if None not in pair]
    fits = max(0, min([entry.amount_nanos + (entry.waived_nanos or 0), *left]))
    if entry.amount_nanos != fits:
        amounts = f"It charges {from_nanos(entry.amount_nanos)}, and {from_nanos(fits)} fits"
        yield Finding(entry.name, "budget", f"{amounts} the budgets of {entry.campaign}.")


class Spend(Struct):
    """One advertiser's entries in one currency. Amounts are in nanos."""

    impressions: int = 0
    clicks: int = 0
    voids: int = 0
    spend: int = 0
    waived: int = 0

    def add(self, other: "Spend") -> None:
        for field in self.__struct_fields__:
            setattr(self, field, getattr(self, field) + getattr(other, field))


class Billing:
    def __init__(self, part: Part, pruned: Mapping[int | None, Taken], period: Period) -> None:
        self.totals: dict[tuple[str, str], Spend] = defaultdict(Spend)
        self.of_pruned = 0  # entries in the period whose auctions are rightly gone
        self._part, self._period = part, period
        leaves = part.own.leaves + part.cited.leaves
        self._leaves = {name_of(leaf.text): leaf for leaf in leaves if leaf.place not in pruned}
        self._pruned = {(taken.created_at, taken.id) for taken in pruned.values()}
        billed = {row["auction_id"] for row in part.own.entries}
        records = [r for r in part.cited.auctions + part.own.auctions if r.id in billed]
        self._auctions = {(as_moment(record.created_at), record.id): record for record in records}
        self._winners: dict[str, dict[str, StoredWinner | None] | None] = {}
        self._campaigns = dict(_campaigns(part))
        self._replaced_at: dict[tuple[str | None, int | None], int] = {
            (version.id, version.version - 1): version.created_at
            for version in part.cited.versions + part.own.versions
            if version.kind == "campaign"
            if type(version.version) is type(version.created_at) is int
        }
        self.accounts = Accounts(part.openings or {}, self._campaigns)

    def findings(self) -> Iterator[Finding]:
        own, cited = _read(self._part.own.entries), _read(self._part.cited.entries)
        yield from (each for each in own if isinstance(each, Finding))
        charges = {e.win: e for e in cited + own if isinstance(e, Entry) and e.is_charge}
        # The log has each campaign's entries in order. A file's rows may have been sorted again.
        for entry in sorted(
            (e for e in own if isinstance(e, Entry)), key=lambda e: e.sequence or 0
        ):
            yield from against_itself(entry, self._campaigns)
            yield from self._against_auction(entry)
            yield from self._against_next_version(entry)
            if entry.type == "void":
                yield from against_charge(entry, charges.get(entry.win))
            if self._period.start <= entry.occurred_at < self._period.end:
                self._count(entry)

    def _against_auction(self, entry: Entry) -> Iterator[Finding]:
        own_leaf = self._leaves.get(entry.name)
        inherited, winner = bool(own_leaf and own_leaf.inherited), None
        sealed = f"auction {entry.auction_id}" in self._leaves
        if sealed and (record := self._auctions.get(entry.win[:2])):
            if (winners := self._winners_of(record)) is not None:  # else the record is reported
                winner = winners.get(entry.slot)
                yield from against_auction(entry, record.currency, winner)
        elif inherited or entry.win[:2] in self._pruned:
            self.of_pruned += self._period.start <= entry.occurred_at < self._period.end
        elif sealed:
            yield Finding(entry.name, "entry", "No stored auction has its id and its time.")
        else:
            yield Finding(entry.name, "entry", "Its auction never had a leaf in the log.")
        if self._part.openings is not None:
            yield from self.accounts.book(entry, winner.campaign_version if winner else None)

    def _against_next_version(self, entry: Entry) -> Iterator[Finding]:
        """A charge may race with a change, so only one that is well after it is wrong."""
        replaced_at = self._replaced_at.get((entry.campaign, entry.campaign_version))
        if replaced_at is None or entry.recorded_at <= replaced_at + CLOCK_SKEW:
            return
        change = self._leaves.get(f"campaign {entry.campaign} {(entry.campaign_version or 0) + 1}")
        own = self._leaves.get(entry.name)
        if (
            change
            and own
            and change.place is not None
            and (own.place is None or change.place < own.place)
        ):
            detail = f"Its campaign's version had been replaced at {as_text(replaced_at)}."
            yield Finding(entry.name, "budget", detail)

    def _winners_of(self, record: Record) -> dict[str, StoredWinner | None] | None:
        if record.id not in self._winners:
            self._winners[record.id] = None
            with suppress(DamagedRecordError):
                self._winners[record.id] = {slot.id: slot.winner for slot in record.slots()}
        return self._winners[record.id]

    def _count(self, entry: Entry) -> None:
        total = self.totals[entry.advertiser, entry.currency]
        total.impressions += entry.type == "impression"
        total.clicks += entry.type == "click"
        total.voids += entry.type == "void"
        total.spend += entry.amount_nanos
        total.waived += entry.waived_nanos or 0


def _read(rows: Iterable[EntryRow]) -> list[Entry | Finding]:
    return [read_entry(row, entry_name(row)) for row in rows]


def _campaigns(part: Part) -> Iterator[tuple[tuple[str | None, int | None], CampaignContent]]:
    for version in part.cited.versions + part.own.versions:
        if version.kind == "campaign":
            with suppress(msgspec.DecodeError, UnicodeError):  # its leaf will not match
                yield (version.id, version.version), read_campaign(version.content)
