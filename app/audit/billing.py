"""The audit of one part's ledger entries."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import msgspec
from msgspec import Struct

from app.auctions.record import Record, StoredWinner
from app.audit import entries
from app.audit.budgets import Accounts
from app.audit.entries import Entry
from app.audit.matching import Taken
from app.audit.parts import EntryRow, Finding, Part, as_moment, as_text
from app.audit.prunes import CLOCK_SKEW
from app.campaigns.contents import CampaignContent, read_campaign
from app.core.clock import Period
from app.core.errors import DamagedRecordError
from app.log.leaves import entry_name, name_of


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
            yield from entries.against_itself(entry, self._campaigns)
            yield from self._against_auction(entry)
            yield from self._against_next_version(entry)
            if entry.type == "void":
                yield from entries.against_charge(entry, charges.get(entry.win))
            if self._period.start <= entry.occurred_at < self._period.end:
                self._count(entry)

    def _against_auction(self, entry: Entry) -> Iterator[Finding]:
        own_leaf = self._leaves.get(entry.name)
        inherited, winner = bool(own_leaf and own_leaf.inherited), None
        sealed = f"auction {entry.auction_id}" in self._leaves
        if sealed and (record := self._auctions.get(entry.win[:2])):
            if (winners := self._winners_of(record)) is not None:  # else the record is reported
                winner = winners.get(entry.slot)
                yield from entries.against_auction(entry, record.currency, winner)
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
    return [entries.read_entry(row, entry_name(row)) for row in rows]


def _campaigns(part: Part) -> Iterator[tuple[tuple[str | None, int | None], CampaignContent]]:
    for version in part.cited.versions + part.own.versions:
        if version.kind == "campaign":
            with suppress(msgspec.DecodeError, UnicodeError):  # its leaf will not match
                yield (version.id, version.version), read_campaign(version.content)
