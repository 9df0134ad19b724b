"""Cuts one snapshot of a database into parts that can each be checked alone, and audits them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from more_itertools import chunked
from sqlalchemy import Connection

from app.auctions.record import Record
from app.auctions.store import ad_loader
from app.audit import queries
from app.audit.checks import AuditSummary, PartResult, check_part
from app.audit.derived_tables import OpeningBalances, check_balances, check_latest_versions
from app.audit.disk_dict import DiskDict
from app.audit.ledger import PAID_EVENT
from app.audit.models import AuditPart, AuditScope, DecodedOutcomes, Finding, SealedRows
from app.audit.queries import KEYS_AT_ONCE, WaitingLeaves
from app.audit.sealed_log import UNSEALED, check_consistency, deletions, prunes_among
from app.core import clock
from app.core.clock import Period
from app.core.parallel import on_cores
from app.sealed_log import merkle, tree
from app.sealed_log.leaves import (
    AuctionKey,
    Leaf,
    LedgerKey,
    Prune,
    RowKey,
    VersionKey,
    auction_leaf,
    entries_subject,
    parse_leaf,
    prune_subject,
)
from app.sealed_log.tree import StoredTree
from app.storage.database import Database

_PART_BYTES = 2**22
_ROW_BYTES = 600  # about the size of a leaf and a small row


class _Wanted(NamedTuple):
    """A row to read into a part."""

    key: RowKey | Prune
    leaf: Leaf | None  # None for a row that the log does not have

    @property
    def auction_id(self) -> str | None:
        if isinstance(self.key, LedgerKey):
            return self.key.auction_id
        return self.key.id if isinstance(self.key, AuctionKey) else None


@contextmanager
def snapshot_of(
    database: Database, period: Period, part_bytes: int = _PART_BYTES
) -> Iterator["Snapshot"]:
    with database.snapshot() as connection, DiskDict() as seen, DiskDict() as waiting:
        yield Snapshot(connection, period, part_bytes, seen, WaitingLeaves(connection, waiting))


class Snapshot:
    """Reads the log's leaves and then the row of each, so that a deleted row shows.

    The rows that no leaf has named come last, so that an inserted row shows too.
    """

    def __init__(
        self,
        connection: Connection,
        period: Period,
        part_bytes: int,
        seen: DiskDict,
        waiting: WaitingLeaves,
    ) -> None:
        self.connection, self.period, self.waiting = connection, period, waiting
        self.tree, self.checkpoint = StoredTree(connection), tree.checkpoint(connection)
        self.leaf_range = queries.leaf_range(connection, period, self.checkpoint.size)
        self.left_out = 0  # the period's rows that wait, if only sealed ones were asked for
        self._part_bytes, self._seen = part_bytes, seen
        self._citations = _Citations(self, seen)
        self._balances = OpeningBalances(connection, from_start=self.leaf_range.start == 0)

    def parts(self, *, sealed_only: bool = False) -> Iterator[AuditPart]:
        start, stop = self.leaf_range.start, self.leaf_range.stop
        yield from self._parts(_parsed(self.tree.leaves(start, stop)), in_sequence=True)
        if not sealed_only and stop == self.checkpoint.size:
            yield from self._parts(_parsed(self.waiting), in_sequence=True)
        keys = queries.keys_within(self.connection, self.period)
        yield from self._parts(self._not_yet_seen(keys, sealed_only=sealed_only))

    def parts_about(self, ids: Iterable[str]) -> Iterator[AuditPart]:
        """Parts with only these auctions."""
        for batch in chunked(ids, KEYS_AT_ONCE):
            sealed = _parsed(tree.about(self.connection, batch))
            yield from self._parts(wanted for wanted in sealed if wanted.auction_id)
            yield from self._parts(_parsed(self.waiting.of(map(AuctionKey, batch))))
            stored = queries.auction_sizes(self.connection, batch)
            yield from self._parts(self._not_yet_seen(map(AuctionKey, stored)))

    def missing_leaves(self) -> Iterator[list[str]]:
        """In batches, the leaves to add for the period's rows that have none at all."""
        for part in self.parts(sealed_only=True):
            if not part.own.leaves:
                yield [leaf for leaf in part.own.expected_leaves() if leaf.isprintable()]

    def _not_yet_seen(
        self, keys: Iterable[RowKey], *, sealed_only: bool = False
    ) -> Iterator[_Wanted]:
        for key in keys:
            if self._seen.get(str(key)) is not None:
                continue
            if not (waiting := self.waiting.of([key])):
                yield _Wanted(key, None)
            elif sealed_only:
                self.left_out += 1
            else:
                yield _Wanted(key, waiting[0])

    def _parts(self, rows: Iterable[_Wanted], *, in_sequence: bool = False) -> Iterator[AuditPart]:
        for group in self._groups(rows):
            part = self._read(group)
            self._citations.add_to(part)
            leaves = part.own.leaves + part.cited.leaves
            if indexes := sorted({leaf.index for leaf in leaves if leaf.index is not None}):
                part.hashes = self.tree.hashes([*merkle.gaps(indexes, self.checkpoint.size)])
            if in_sequence:
                part.opening_balances = self._balances.before(part.own.entries)
            yield part

    def _groups(self, rows: Iterable[_Wanted]) -> Iterator[list[_Wanted]]:
        """Cuts rows into groups of a part's size, counting each auction that one has or cites."""
        group: list[_Wanted] = []
        counted: set[str] = set()
        size = 0
        for batch in chunked(rows, KEYS_AT_ONCE):
            ids = [wanted.auction_id or "" for wanted in batch]
            sizes = queries.auction_sizes(self.connection, set(ids))
            for wanted, auction_id in zip(batch, ids, strict=True):
                group.append(wanted)
                size += _ROW_BYTES + (len(wanted.leaf.text) if wanted.leaf else 0)
                size += 0 if auction_id in counted else sizes.get(auction_id, 0)
                counted.add(auction_id)
                if size >= self._part_bytes:
                    yield group
                    group, counted, size = [], set(), 0
        if group:
            yield group

    def _read(self, group: list[_Wanted]) -> AuditPart:
        """A part with its own rows. So far it cites only the prunes of auctions that are gone."""
        connection, keys = self.connection, [wanted.key for wanted in group]
        auctions = queries.read_auctions(connection, {k.id for k in keys if type(k) is AuctionKey})
        entries = queries.read_entries(connection, [k for k in keys if type(k) is LedgerKey])
        versions = queries.read_versions(connection, [k for k in keys if type(k) is VersionKey])

        intact = {auction_leaf(record.id, record.digest) for record in auctions.values()}
        gone = (
            k.id for k, leaf in group if type(k) is AuctionKey and leaf and leaf.text not in intact
        )
        own = SealedRows([leaf for _, leaf in group if leaf])
        part = AuditPart(own, SealedRows(tree.about(connection, map(prune_subject, gone))))
        deleted = deletions(own.leaves, prunes_among(part.cited.leaves))
        for key, leaf in group:
            has_no_row = isinstance(key, Prune) or (leaf and leaf.index in deleted)
            if has_no_row or not self._seen.add(str(key)):
                continue
            if isinstance(key, AuctionKey) and key.id in auctions:
                own.auctions.append(auctions[key.id])
            elif isinstance(key, LedgerKey) and key in entries:
                own.entries.append(entries[key])
            elif isinstance(key, VersionKey) and key in versions:
                own.versions.append(versions[key])
            elif leaf is None:  # its key is so damaged that the row cannot be read by it
                part.findings.append(Finding(str(key), "unsealed", UNSEALED))
        return part


def _parsed(leaves: Iterable[Leaf]) -> Iterator[_Wanted]:
    return (_Wanted(parse_leaf(leaf.text), leaf) for leaf in leaves)


class _Citations:
    """Finds the rows and leaves elsewhere in the log that a part's own rows refer to."""

    def __init__(self, snapshot: Snapshot, seen: DiskDict) -> None:
        self._connection, self._tree, self._seen = snapshot.connection, snapshot.tree, seen
        self._waiting, self._first_leaf = snapshot.waiting, snapshot.leaf_range.start
        self._ad_loader = ad_loader(lambda query: query(snapshot.connection))

    def add_to(self, part: AuditPart) -> None:
        """Fills in what the part cites, and gives its auctions their stored ads."""
        own, cited = part.own, part.cited
        cited.leaves += self._pruned_before_the_range(own)
        self._cite_auctions(own, cited)
        self._cite_charges(own, cited)
        keys = {*_campaign_versions(own, cited), *self._next_campaign_versions(own)}
        keys -= {VersionKey(each.kind, each.id, each.version) for each in own.versions}
        keys.update(self._newly_used_ads(own.auctions))
        cited.versions = [*queries.read_versions(self._connection, keys).values()]
        cited.leaves += tree.about(self._connection, map(str, keys)) + self._waiting.of(keys)
        cited.leaves = [*dict.fromkeys(cited.leaves)]

    def _pruned_before_the_range(self, own: SealedRows) -> Iterator[Leaf]:
        """The leaves of pruned auctions that no part has. They show whether a prune was early."""
        for prune in prunes_among(own.leaves).values():
            for index, auction_id, _ in prune.auctions:
                leaf = self._tree.leaf(index) if 0 <= index < self._first_leaf else None
                if leaf and parse_leaf(leaf.text) == AuctionKey(auction_id):
                    yield leaf

    def _cite_auctions(self, own: SealedRows, cited: SealedRows) -> None:
        """Cites the auction of each entry, or the prune that deleted it."""
        here = {(record.id, clock.from_stored_text(record.created_at)) for record in own.auctions}
        billed = {(entry.auction_id, entry.auction_created_at) for entry in own.entries}
        ids = {str(auction_id) for auction_id, _ in billed - here}
        cited.leaves += tree.about(self._connection, [*ids, *map(prune_subject, ids)])
        for record in queries.read_auctions(self._connection, ids).values():
            waiting = self._waiting.of([AuctionKey(record.id)])
            # One that only reuses a pruned id is not needed, and an archive could not prove it.
            if not waiting or (record.id, clock.from_stored_text(record.created_at)) in billed:
                cited.leaves += waiting
                cited.auctions.append(record)

    def _cite_charges(self, own: SealedRows, cited: SealedRows) -> None:
        """Cites the charge that each void credits."""
        keys = {
            LedgerKey(e.auction_created_at, e.auction_id, e.slot, PAID_EVENT.get(e.pricing, ""))
            for e in own.entries
            if e.type == "void"
        }
        if not keys:
            return
        keys -= {LedgerKey(*entry.key) for entry in own.entries}
        found = tree.about(self._connection, (entries_subject(str(k.auction_id)) for k in keys))
        cited.leaves += [leaf for leaf in found if parse_leaf(leaf.text) in keys]
        cited.leaves += self._waiting.of(keys)
        cited.entries = [*queries.read_entries(self._connection, keys).values()]

    def _next_campaign_versions(self, own: SealedRows) -> Iterator[VersionKey]:
        """The sealed successors of the entries' campaign versions, which show when those ended."""
        used = {(e.campaign, e.campaign_version) for e in own.entries}
        keys = (VersionKey("campaign", str(id), n + 1) for id, n in used if type(n) is int)
        found = (parse_leaf(leaf.text) for leaf in tree.about(self._connection, map(str, keys)))
        return (key for key in found if isinstance(key, VersionKey))

    def _newly_used_ads(self, records: list[Record]) -> list[VersionKey]:
        """Gives records their ads, and returns the versions that no earlier part used.

        Each is cited only once, since a catalog can be larger than a part.
        """
        keys = (VersionKey("ad", *version) for version in sorted(self._ad_loader.fill(records)))
        return [key for key in keys if self._seen.add(f"cited {key}")]


def _campaign_versions(own: SealedRows, cited: SealedRows) -> Iterator[VersionKey]:
    """The versions that the entries were recorded under, and that their auctions ran under."""
    for entry in own.entries:
        if entry.campaign is not None and entry.campaign_version is not None:
            yield VersionKey("campaign", entry.campaign, entry.campaign_version)
    wins = {(e.auction_id, e.slot) for e in own.entries if e.sequence is not None}
    ids, outcomes = {auction_id for auction_id, _ in wins}, DecodedOutcomes()
    for record in own.auctions + cited.auctions:
        for slot in (record.id in ids and outcomes[record.outcome]) or ():
            if (won := slot.winner) and won.campaign and (record.id, slot.id) in wins:
                yield VersionKey("campaign", won.campaign, won.campaign_version or 0)


class DatabaseSource:
    """A snapshot as an `AuditSource`. This process reads the parts, and all cores check them."""

    def __init__(self, snapshot: Snapshot, scope: AuditScope) -> None:
        self._snapshot, self.scope, self.waiting = snapshot, scope, snapshot.waiting.count

    def results(self) -> Iterator[PartResult]:
        ids = sorted(self.scope.ids)
        parts = self._snapshot.parts_about(ids) if ids else self._snapshot.parts()
        return on_cores(partial(check_part, scope=self.scope), parts)

    def final_findings(self, summary: AuditSummary) -> Iterator[Finding]:
        if not self.scope.ids:
            yield from check_balances(self._snapshot.connection)
            yield from check_latest_versions(self._snapshot.connection)
        if (trusted := self.scope.trusted) is not None:
            today = self.scope.checkpoint
            proof = self._snapshot.tree.consistency(min(trusted.size, today.size), today.size)
            yield from check_consistency(trusted, today, proof)
