"""Checks each ledger entry against its auction, its campaign's budgets and any charge it cites.

This states billing's rules again on purpose: an audit that called billing's code would agree with
its mistakes.

A time zone's rules are those of the `tzdata` package, and never the machine's. An entry whose
auction was pruned, even before there was a log, has only its leaf, its void and its place in the
sequence checked.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from operator import attrgetter
from types import GenericAlias
from typing import Any

import msgspec
from msgspec import Struct, structs

from app.auctions.record import StoredWinner
from app.audit.models import (
    CLOCK_SKEW,
    TOTAL,
    AuditPart,
    AuditScope,
    CampaignBalance,
    CampaignBalances,
    CheckName,
    Finding,
)
from app.audit.sealed_log import LogCheck
from app.billing.tables import Entry
from app.campaigns.models import CampaignContent, read_campaign
from app.core import clock
from app.core.money import NANOS, from_nanos
from app.sealed_log import origins
from app.sealed_log.leaves import AuctionKey, BillingWindow, Leaf, LedgerKey, VersionKey

PAID_EVENT = {"cpc": "click", "cpm": "impression"}

_RULE_CHANGE = timedelta(hours=3)
_ENTRY_TUPLES: Any = GenericAlias(
    list, GenericAlias(tuple, tuple(field.type for field in structs.fields(Entry)))
)
_FROM_CAMPAIGN = "advertiser", "currency", "budget_day"
_FROM_AUCTION = "advertiser", "pricing", "currency", "campaign", "predicted_nanoclicks", "ad"
_FROM_SEARCH = "product", "placement", "query"
_FROM_FIRST_CLICK = "user", "advertiser", "campaign", "product", "ad"
_FROM_CHARGE = "amount", "amount waived", "advertiser", "currency", "campaign", "budget_day"


class SpendTotal(Struct, gc=False):
    """One advertiser's entries in one currency. Amounts are in nanos."""

    impressions: int = 0
    clicks: int = 0
    voids: int = 0
    spend: int = 0
    waived: int = 0

    def count(self, entry: Entry) -> None:
        if entry.type == "impression":
            self.impressions += 1
        elif entry.type == "click":
            self.clicks += 1
        else:
            self.voids += 1
        self.spend += entry.amount_nanos
        self.waived += entry.waived_nanos or 0

    def add(self, other: "SpendTotal") -> None:
        for field in self.__struct_fields__:
            setattr(self, field, getattr(self, field) + getattr(other, field))


class _BilledAuction(Struct, gc=False):
    currency: str
    winners: dict[str, StoredWinner | None] | None  # by slot. None if the outcome is damaged.


class LedgerCheck:
    """Checks a part's own entries, and totals those of a period."""

    def __init__(self, part: AuditPart, log: LogCheck, scope: AuditScope) -> None:
        self.findings: list[Finding] = []
        self.entries = self._well_typed(part.own.entries, self.findings)
        self.totals: dict[tuple[str, str], SpendTotal] = defaultdict(SpendTotal)
        self.entries_of_pruned = 0  # those in the period whose auctions are rightly gone
        self.opening_balances: CampaignBalances = {}  # those that it relied on, to be confirmed
        self.closing_balances: CampaignBalances = {}
        self._part, self._log, self._period = part, log, scope.period
        self._windows = scope.windows
        self._was_upgraded = origins.was_upgraded(scope.checkpoint.origin)
        self._pruned = {(each.created_at, each.auction_id): each for each in log.deleted.values()}
        self._auctions = self._billed_auctions()
        self._campaigns: dict[tuple[str | None, int | None], CampaignContent] = {}
        self._replaced_at: dict[tuple[str | None, int | None], int] = {}
        self._read_campaigns()
        self._last_version: dict[str, int] = {}  # of each campaign, in the entries so far

    def run(self) -> None:
        """Checks each entry, and fills in the findings, the totals and the balances."""
        own, charges = self.entries, {}
        if any(entry.type == "void" or entry.repeat_of_auction for entry in own):
            entries = self._well_typed(self._part.cited.entries, []) + own
            charges = {_win_of(e): e for e in entries if is_a_charge(e)}
        start, end = self._period
        shortest_window = min(window.length for window in self._windows)
        # The log has each campaign's entries in sequence, but a file's rows may have been sorted.
        for entry in sorted(own, key=lambda entry: entry.sequence or 0):
            is_charge = is_a_charge(entry)
            self._check_alone(entry, is_charge)
            opened = entry.auction_created_at
            closed = opened + shortest_window
            on_time = opened <= entry.occurred_at <= closed and entry.recorded_at <= closed
            if not on_time or closed < self._log.deadline_cutoff:
                self._check_against_window(entry)
            if entry.campaign is not None:
                self._check_against_campaign(entry)
            winner = self._check_against_auction(entry, is_charge)
            if entry.sequence is not None and self._part.opening_balances is not None:
                self._check_against_budgets(entry, is_charge, winner)
            if self._replaced_at:
                self._check_version_was_current(entry)
            if entry.type == "void":
                self._check_against_charge(entry, charges.get(_win_of(entry)))
            if entry.repeat_of_auction is not None:
                self._check_repeat(entry, charges)
            if start <= entry.occurred_at < end:
                self.totals[entry.advertiser, entry.currency].count(entry)

    def _billed_auctions(self) -> dict[tuple[int | None, str], _BilledAuction]:
        """The sealed auctions that the part's entries name, by time and id."""
        part, auctions = self._part, {}
        ids = {entry.auction_id for entry in part.own.entries}
        for record in part.cited.auctions + part.own.auctions:
            if record.id in ids and AuctionKey(record.id) in self._log.leaf_of:
                slots = part.outcomes[record.outcome]
                winners = None if slots is None else {slot.id: slot.winner for slot in slots}
                key = clock.from_stored_text(record.created_at), record.id
                auctions[key] = _BilledAuction(record.currency, winners)
        return auctions

    def _read_campaigns(self) -> None:
        for version in self._part.cited.versions + self._part.own.versions:
            if version.kind != "campaign":
                continue
            with suppress(msgspec.DecodeError, UnicodeError):  # then its leaf does not match
                self._campaigns[version.id, version.version] = read_campaign(version.content)
            if type(version.version) is type(version.created_at) is int and version.version > 1:
                self._replaced_at[version.id, version.version - 1] = version.created_at

    @staticmethod
    def _well_typed(entries: list[Entry], findings: list[Finding]) -> list[Entry]:
        """The entries whose fields have the right types. Each of the others adds a finding."""
        with suppress(msgspec.ValidationError):  # all at once, which is the usual case
            msgspec.convert([*map(structs.astuple, entries)], _ENTRY_TUPLES)
            return entries
        readable = []
        for entry in entries:
            try:
                readable.append(msgspec.convert(structs.asdict(entry), Entry))
            except msgspec.ValidationError as error:
                findings.append(Finding(_name(entry), "entry", f"It cannot be read: {error}."))
        return readable

    def _check_alone(self, entry: Entry, is_charge: bool) -> None:
        """Checks what must hold even after the entry's auction has been pruned."""
        moves_money = is_charge or entry.type == "void"
        if not moves_money and entry.amount_nanos:
            self._compare(entry, "entry", ["amount"], [entry.amount_nanos], [0], "a free event has")
        if is_charge and min(entry.amount_nanos, entry.waived_nanos or 0) < 0:
            self._report(entry, "entry", "A charge, and what it waives, cannot be negative.")
        in_sequence = moves_money and entry.campaign is not None
        if not (entry.sequence is not None) == (entry.waived_nanos is not None) == in_sequence:
            detail = "A campaign's charges and voids have a sequence and a waived amount"
            self._report(entry, "entry", f"{detail}, and no others.")

    def _check_against_window(self, entry: Entry) -> None:
        """Checks that an entry occurred, arrived and was sealed within its billing window."""
        window = _window_at(self._windows, entry.recorded_at)
        closed = entry.auction_created_at + window
        if max(entry.occurred_at, entry.recorded_at) > closed:
            detail = f"It occurred or arrived after the billing window of {window / clock.DAY:g}"
            self._report(entry, "window", f"{detail} days had closed.")
        elif entry.occurred_at < entry.auction_created_at - CLOCK_SKEW:
            self._report(entry, "window", "It occurred before its auction.")
        # `log adopt` seals the first release's entries at any later time, and those name no ad.
        elif not (self._was_upgraded and entry.ad is None and entry.campaign is None):
            key = LedgerKey(*entry.key)
            self._log.require_sealed_by(closed, key, "window", "its billing window had closed")

    def _check_against_campaign(self, entry: Entry) -> None:
        """Checks an entry's advertiser, currency and budget day against its campaign."""
        if (campaign := self._campaigns.get((entry.campaign, entry.campaign_version))) is None:
            detail = f"There is no version {entry.campaign_version} of campaign {entry.campaign}."
            self._report(entry, "entry", detail)
            return
        days = _budget_days(entry.auction_created_at // clock.MINUTE, campaign.time_zone)
        day = entry.budget_day if entry.budget_day in days else days[0]
        stored = entry.advertiser, entry.currency, entry.budget_day
        expected = campaign.advertiser, campaign.currency, day
        if stored != expected:
            self._compare(entry, "entry", _FROM_CAMPAIGN, stored, expected, "its campaign gives")

    def _check_against_auction(self, entry: Entry, is_charge: bool) -> StoredWinner | None:
        """Checks an entry against the winner that it bills, and returns that winner, if any."""
        if (auction := self._auctions.get((entry.auction_created_at, entry.auction_id))) is None:
            self._check_auction_is_rightly_gone(entry)
            return None
        if auction.winners is None:  # its replay or its digest reports that
            return None
        if (winner := auction.winners.get(entry.slot)) is None:
            self._report(entry, "entry", "Its auction sold no such slot.")
            return None
        source = "its auction gives"
        predicted = round((winner.ctr or 0) * NANOS) if entry.type == "impression" else 0
        ad = winner.ad and winner.ad.replace("\0", "\ufffd")  # PostgreSQL's text has no NUL
        if entry.ad is None and entry.campaign is None:  # the first release did not store the ad
            ad = None
        stored = (
            entry.advertiser, entry.pricing, entry.currency,
            entry.campaign, entry.predicted_nanoclicks, entry.ad,
        )  # fmt: skip
        expected = (
            winner.advertiser,
            winner.pricing,
            auction.currency,
            winner.campaign,
            predicted,
            ad,
        )
        if stored != expected:
            self._compare(entry, "entry", _FROM_AUCTION, stored, expected, source)
        shown = entry.product, entry.placement, entry.query
        if shown != (correct := (winner.product, winner.placement, winner.query)):
            self._compare(entry, "entry", _FROM_SEARCH, shown, correct, source)
        if is_charge:
            price = winner.price_micros * (1000 if winner.pricing == "cpc" else 1)
            field = "amount with what was waived" if entry.waived_nanos else "amount"
            self._compare(entry, "entry", [field], [_full_price(entry)], [price], source)
        if (entry.campaign_version or 0) < (winner.campaign_version or 0):
            self._report(entry, "entry", "Its campaign's version is older than its auction's.")
        return winner

    def _check_auction_is_rightly_gone(self, entry: Entry) -> None:
        """Checks that an entry's missing auction was pruned, after the entry was sealed."""
        leaf = self._leaf_of(entry)
        deletion = self._pruned.get((entry.auction_created_at, entry.auction_id))
        if deletion and leaf and self._log.position(leaf) > deletion.prune_index:
            self._report(entry, "entry", "It was sealed after its auction had been pruned.")
        elif deletion or (leaf and leaf.inherited):
            self.entries_of_pruned += self._period.start <= entry.occurred_at < self._period.end
        elif AuctionKey(entry.auction_id) in self._log.leaf_of:
            self._report(entry, "entry", "No stored auction has its id and its time.")
        else:
            self._report(entry, "entry", "Its auction never had a leaf in the log.")

    def _check_against_budgets(
        self, entry: Entry, is_charge: bool, winner: StoredWinner | None
    ) -> None:
        """Checks an entry against the balances before it, and adds it to them."""
        if (name := entry.campaign) is None or entry.sequence is None:
            return
        total_key, day_key = (name, TOTAL), (name, str(entry.budget_day))
        total, day = self._balance(total_key), self._balance(day_key)
        if entry.sequence != total.sequence + 1:
            detail = f"It is number {entry.sequence} of {name}, after {total.sequence}."
            self._report(entry, "budget", detail)
        if (version := entry.campaign_version or 0) < self._last_version.get(name, 0):
            self._report(entry, "budget", "An earlier entry has a later campaign version.")
        self._last_version[name] = version
        if is_charge and winner and (ran_under := winner.campaign_version) is not None:
            then, now = self._campaigns.get((name, ran_under)), self._campaigns.get((name, version))
            if then is None:
                detail = f"Its auction ran under version {ran_under} of its campaign"
                self._report(entry, "budget", f"{detail}, which is not there.")
            elif now and entry.amount_nanos != (
                fits := _amount_within_budgets(entry, then, now, day, total)
            ):
                amounts = f"It charges {from_nanos(entry.amount_nanos)}, and {from_nanos(fits)}"
                self._report(entry, "budget", f"{amounts} fits the budgets of {name}.")
        balances = self.closing_balances
        balances[total_key] = CampaignBalance(entry.sequence, total.spent + entry.amount_nanos)
        balances[day_key] = CampaignBalance(0, day.spent + entry.amount_nanos)

    def _balance(self, key: tuple[str, str]) -> CampaignBalance:
        if key not in self.closing_balances:
            opening = (self._part.opening_balances or {}).get(key, CampaignBalance())
            self.opening_balances[key] = self.closing_balances[key] = opening
        return self.closing_balances[key]

    def _check_version_was_current(self, entry: Entry) -> None:
        """Checks that an entry's campaign version had not long been replaced.

        An entry may race with an edit of its campaign, so only one well after the edit is wrong.
        """
        replaced_at = self._replaced_at.get((entry.campaign, entry.campaign_version))
        if replaced_at is None or entry.recorded_at <= replaced_at + CLOCK_SKEW:
            return
        successor = VersionKey("campaign", entry.campaign or "", (entry.campaign_version or 0) + 1)
        edit, own = self._log.leaf_of.get(successor), self._leaf_of(entry)
        if (
            edit
            and own
            and edit.index is not None
            and (own.index is None or edit.index < own.index)
        ):
            when = clock.to_stored_text(replaced_at)
            self._report(entry, "budget", f"Its campaign's version had been replaced at {when}.")

    def _check_against_charge(self, void: Entry, charge: Entry | None) -> None:
        """Checks that a void reverses its charge exactly."""
        if charge is None:
            self._report(void, "void", "It credits a win that has no charge.")
            return
        day = charge.budget_day
        if campaign := self._campaigns.get((charge.campaign, charge.campaign_version)):
            days = _budget_days(charge.auction_created_at // clock.MINUTE, campaign.time_zone)
            if day in days and void.budget_day in days:  # the rules may have changed in between
                day = void.budget_day
        owner = attrgetter("advertiser", "currency", "campaign")
        stored = void.amount_nanos, void.waived_nanos or 0, *owner(void), void.budget_day
        expected = -charge.amount_nanos, -(charge.waived_nanos or 0), *owner(charge), day
        self._compare(void, "void", _FROM_CHARGE, stored, expected, "its charge gives")
        if (void.sequence or 0) < (charge.sequence or 0):
            self._report(void, "void", "It comes before its charge in the campaign's sequence.")

    def _check_repeat(self, repeat: Entry, charges: Mapping[Any, Entry]) -> None:
        """Checks that a free repeat click does repeat the charged click that it names."""
        first = charges.get(
            (repeat.repeat_of_created_at, repeat.repeat_of_auction, repeat.repeat_of_slot)
        )
        if repeat.type != "click" or not repeat.user_hash:
            self._report(repeat, "repeat", "Only a click with a user can be a repeat.")
        elif first is None or first.type != "click":
            self._report(repeat, "repeat", "It repeats a win that has no charged click.")
        elif abs(repeat.occurred_at - first.occurred_at) > (window := repeat.repeat_window or 0):
            detail = f"It is over {window / clock.MINUTE:g} minutes from the click that it repeats."
            self._report(repeat, "repeat", detail)
        else:
            own, correct = (
                (e.user_hash, e.advertiser, e.campaign, e.product, None if e.product else e.ad)
                for e in (repeat, first)
            )
            self._compare(repeat, "repeat", _FROM_FIRST_CLICK, own, correct, "the first click has")

    def _leaf_of(self, entry: Entry) -> Leaf | None:
        return self._log.leaf_of.get(LedgerKey(*entry.key))

    def _compare(
        self,
        entry: Entry,
        check: CheckName,
        fields: Sequence[str],
        stored: Sequence[object],
        expected: Sequence[object],
        source: str,
    ) -> None:
        """Reports each field whose stored value is not the one that `source` gives."""
        for field, has, correct in zip(fields, stored, expected, strict=True):
            if has != correct:
                if field.startswith("amount") and isinstance(has, int) and isinstance(correct, int):
                    has, correct = from_nanos(has), from_nanos(correct)
                self._report(entry, check, f"Its {field} is {has}, but {source} {correct}.")

    def _report(self, entry: Entry, check: CheckName, detail: str) -> None:
        self.findings.append(Finding(_name(entry), check, detail))


def is_a_charge(entry: Entry) -> bool:
    """Whether an entry is the event that its winner pays for, and not a free repeat."""
    return entry.type == PAID_EVENT[entry.pricing] and entry.repeat_of_auction is None


def _window_at(windows: list[BillingWindow], moment: int) -> int:
    """The longest billing window that was in force within `CLOCK_SKEW` of a moment."""
    ends = [*(window.since for window in windows[1:]), math.inf]
    return max(
        (
            window.length
            for window, end in zip(windows, ends, strict=True)
            if window.since - CLOCK_SKEW <= moment < end + CLOCK_SKEW
        ),
        default=0,
    )


def _amount_within_budgets(
    charge: Entry,
    then: CampaignContent,
    now: CampaignContent,
    day: CampaignBalance,
    total: CampaignBalance,
) -> int:
    """How much of a charge's price the budgets had room for.

    Of the budget that its auction ran under and the one at its recording, the higher applies.
    """
    room = [
        max(before, after) - balance.spent
        for before, after, balance in (
            (then.daily_nanos, now.daily_nanos, day),
            (then.total_nanos, now.total_nanos, total),
        )
        if before is not None and after is not None
    ]
    return max(0, min([_full_price(charge), *room]))


def _full_price(charge: Entry) -> int:
    return charge.amount_nanos + (charge.waived_nanos or 0)


def _name(entry: Entry) -> str:
    return str(LedgerKey(*entry.key))


def _win_of(entry: Entry) -> tuple[int, str, str]:
    return entry.auction_created_at, entry.auction_id, entry.slot


@lru_cache(maxsize=4096)
def _budget_days(minute: int, zone_name: str) -> tuple[str, ...]:
    """The days that billing may have given an auction, with the one by today's rules first.

    Governments change a zone's rules, and billing used those that it knew. So a day counts if the
    zone's offset a year before gives it, or any offset within `_RULE_CHANGE` of today's.
    """
    try:
        zone, moment = clock.time_zone(zone_name), datetime.fromtimestamp(60 * minute, UTC)
        local = moment.astimezone(zone)
        times = [local]
        if zone_name != "UTC" and not zone_name.startswith("Etc/"):  # these have no rules
            old_offset = (moment - timedelta(days=365)).astimezone(zone).utcoffset() or timedelta()
            times += local - _RULE_CHANGE, local + _RULE_CHANGE, moment + old_offset
    except (KeyError, ValueError, OverflowError, OSError):
        return ("no day",)
    return tuple(time.date().isoformat() for time in times)
