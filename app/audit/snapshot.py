"""Cuts one snapshot of a database into parts that can each be checked alone, and audits them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import NamedTuple

from more_itertools import chunked
from sqlalchemy import Connection

from app.audit import queries
from app.audit.checks import AuditSummary, PartResult, check_part
from app.audit.citations import Citations
from app.audit.derived_tables import (
    OpeningBalances,
    check_balances,
    check_latest_versions,
    check_repeats_were_free,
    check_totals,
)
from app.audit.disk_dict import DiskDict
from app.audit.models import AuditPart, AuditScope, Finding, SealedRows
from app.audit.queries import KEYS_AT_ONCE, WaitingLeaves
from app.audit.sealed_log import UNSEALED, check_consistency, deletions
from app.billing.window import window_leaves
from app.core.clock import Period
from app.core.parallel import on_cores
from app.sealed_log import merkle, tree
from app.sealed_log.leaves import (
    AuctionKey,
    FinanceKey,
    Leaf,
    LedgerKey,
    RowKey,
    RowlessLeaf,
    VersionKey,
    auction_leaf,
    parse_leaf,
    prune_subject,
    prunes_among,
)
from app.sealed_log.tree import StoredTree
from app.statements.store import all_periods
from app.storage.database import Database

_PART_BYTES = 2**22
_ROW_BYTES = 600  # about the size of a leaf and a small row


class _RowToRead(NamedTuple):
    """A row to read into a part."""

    key: RowKey | RowlessLeaf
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
    """Opens a snapshot of a database, with the temporary files that its audit needs."""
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
        self.window_leaves = window_leaves(connection)
        self.periods = all_periods(connection)
        self._citations = Citations(connection, self.tree, waiting, seen, self.leaf_range.start)
        self._numbers = count()
        self._balances = OpeningBalances(connection, from_start=self.leaf_range.start == 0)

    def parts(self, *, sealed_only: bool = False) -> Iterator[AuditPart]:
        """Yields the parts of the period: sealed leaves, then waiting ones, then any other rows."""
        start, stop = self.leaf_range.start, self.leaf_range.stop
        yield from self._parts(_parsed(self.tree.leaves(start, stop)), in_sequence=True)
        if not sealed_only and stop == self.checkpoint.size:
            yield from self._parts(_parsed(self.waiting), in_sequence=True)
        keys = queries.keys_within(self.connection, self.period)
        yield from self._parts(self._not_yet_seen(keys, sealed_only=sealed_only))

    def parts_about(self, ids: Iterable[str]) -> Iterator[AuditPart]:
        """Yields parts that have only these auctions."""
        for batch in chunked(ids, KEYS_AT_ONCE):
            sealed = _parsed(tree.find_leaves(self.connection, batch))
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
    ) -> Iterator[_RowToRead]:
        """Yields the rows with these keys that no part has had so far."""
        for key in keys:
            if self._seen.get(str(key)) is not None:
                continue
            if not (waiting := self.waiting.of([key])):
                yield _RowToRead(key, None)
            elif sealed_only:
                self.left_out += 1
            else:
                yield _RowToRead(key, waiting[0])

    def _parts(
        self, rows: Iterable[_RowToRead], *, in_sequence: bool = False
    ) -> Iterator[AuditPart]:
        for group in self._groups(rows):
            part = self._read(group)
            part.number = next(self._numbers)
            if part.number == 0:  # every part is judged by these, and one ties them to the log
                part.cited.leaves += self.window_leaves
                self._citations.cite_finance(part.cited, self.periods)
            self._citations.add_to(part, with_history=in_sequence)
            leaves = part.own.leaves + part.cited.leaves
            if indexes := sorted({leaf.index for leaf in leaves if leaf.index is not None}):
                part.hashes = self.tree.hashes([*merkle.gaps(indexes, self.checkpoint.size)])
            if in_sequence:
                part.opening_balances = self._balances.before(part.own.entries)
            yield part

    def _groups(self, rows: Iterable[_RowToRead]) -> Iterator[list[_RowToRead]]:
        """Cuts rows into groups of a part's size, counting each auction that one has or cites."""
        group: list[_RowToRead] = []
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

    def _read(self, group: list[_RowToRead]) -> AuditPart:
        """A part with its own rows. So far it cites only the prunes of auctions that are gone."""
        connection, keys = self.connection, [wanted.key for wanted in group]
        auctions = queries.read_auctions(connection, {k.id for k in keys if type(k) is AuctionKey})
        entries = queries.read_entries(connection, [k for k in keys if type(k) is LedgerKey])
        versions = queries.read_versions(connection, [k for k in keys if type(k) is VersionKey])
        finance = queries.read_finance(connection, [k for k in keys if type(k) is FinanceKey])

        intact = {auction_leaf(record.id, record.digest) for record in auctions.values()}
        gone = (
            k.id for k, leaf in group if type(k) is AuctionKey and leaf and leaf.text not in intact
        )
        own = SealedRows([leaf for _, leaf in group if leaf])
        part = AuditPart(own, SealedRows(tree.find_leaves(connection, map(prune_subject, gone))))
        deleted = deletions(own.leaves, prunes_among(part.cited.leaves))
        for key, leaf in group:
            has_no_row = isinstance(key, RowlessLeaf) or (leaf and leaf.index in deleted)
            if has_no_row or not self._seen.add(str(key)):
                continue
            if isinstance(key, AuctionKey) and key.id in auctions:
                own.auctions.append(auctions[key.id])
            elif isinstance(key, LedgerKey) and key in entries:
                own.entries.append(entries[key])
            elif isinstance(key, VersionKey) and key in versions:
                own.versions.append(versions[key])
            elif isinstance(key, FinanceKey) and key in finance:
                own.finance.append(finance[key])
            elif leaf is None:  # its key is so damaged that the row cannot be read by it
                part.findings.append(Finding(str(key), "unsealed", UNSEALED))
        return part


def _parsed(leaves: Iterable[Leaf]) -> Iterator[_RowToRead]:
    return (_RowToRead(parse_leaf(leaf.text), leaf) for leaf in leaves)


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
            yield from check_totals(self._snapshot.connection, self.scope.period)
            yield from check_repeats_were_free(self._snapshot.connection, self.scope.period)
            yield from check_latest_versions(self._snapshot.connection)
        if (trusted := self.scope.trusted) is not None:
            today = self.scope.checkpoint
            proof = self._snapshot.tree.consistency(min(trusted.size, today.size), today.size)
            yield from check_consistency(trusted, today, proof)
