"""Cutting one snapshot of a database into parts, for an audit or an archive."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from sqlalchemy import Connection

from app.audit import extent, rows
from app.audit.balances import Openings
from app.audit.citing import Citations
from app.audit.matching import UNSEALED, pruned_among
from app.audit.parts import Finding, Part, Rows
from app.audit.scratch import Scratch
from app.audit.waiting import Waiting
from app.core.clock import Period
from app.log import merkle, tree
from app.log.leaves import Leaf, auction_leaf, auction_of, name_of, pruning_of
from app.log.tree import Tree, in_batches
from app.storage.database import Database

_ROW_BYTES = 600  # about what a leaf and a small row weigh
_PART_BYTES = 2**22
_NO_HASH = " -"  # ends the stand-in for a leaf that a row lacks


@contextmanager
def snapshot_of(
    database: Database, period: Period, part_bytes: int = _PART_BYTES
) -> Iterator["Snapshot"]:
    with database.snapshot() as connection, Scratch() as claimed, Scratch() as waiting:
        yield Snapshot(connection, period, part_bytes, claimed, Waiting(connection, waiting))


class Snapshot:
    """The log leads and the rows follow, so a deleted row shows. Rows that no leaf claimed come
    last, so an inserted one shows too.
    """

    def __init__(
        self, connection: Connection, period: Period, size: int, claimed: Scratch, waiting: Waiting
    ) -> None:
        self.connection, self.period, self.waiting = connection, period, waiting
        self.tree, self.checkpoint = Tree(connection), tree.checkpoint(connection)
        self.span = extent.span_of(connection, period, self.checkpoint.size)
        self.left_out = 0  # rows of the period that wait, if only sealed ones were asked for
        self._part_bytes, self._claimed = size, claimed
        self._citations = Citations(connection, self.tree, waiting, claimed, self.span.start)
        self._openings = Openings(connection, from_start=self.span.start == 0)

    def parts(self, *, sealed_only: bool = False) -> Iterator[Part]:
        for leaves in self._cut(self.tree.leaves(self.span.start, self.span.stop)):
            yield self._part(leaves, in_order=True)
        if not sealed_only and self.span.stop == self.checkpoint.size:
            for leaves in self._cut(self.waiting):
                yield self._part(leaves, in_order=True)
        names = rows.names_within(self.connection, self.period)
        yield from map(self._part, self._cut(self._unclaimed(names, sealed_only=sealed_only)))

    def parts_about(self, ids: Iterable[str]) -> Iterator[Part]:
        """Of these auctions alone."""
        for batch in in_batches(ids):
            leaves = [leaf for leaf in tree.about(self.connection, batch) if auction_of(leaf.text)]
            yield from map(self._part, self._cut(leaves))
            waiting = self.waiting.named(f"auction {name}" for name in batch)
            yield from map(self._part, self._cut(waiting))
            names = (f"auction {name}" for name in rows.sizes_of(self.connection, batch))
            yield from map(self._part, self._cut(self._unclaimed(names)))

    def _unclaimed(self, names: Iterable[str], *, sealed_only: bool = False) -> Iterator[Leaf]:
        for name in names:
            if self._claimed.get(name) is not None:
                continue
            if not (waits := self.waiting.named([name])):
                yield Leaf(None, name + _NO_HASH * (2 if name.startswith("entry ") else 1))
            elif sealed_only:
                self.left_out += 1
            else:
                yield from waits

    def _cut(self, leaves: Iterable[Leaf]) -> Iterator[list[Leaf]]:
        """Into runs of about the same bytes, counting each auction that a run has or cites."""
        run: list[Leaf] = []
        counted: set[str | None] = {None}
        total = 0
        for batch in in_batches(leaves):
            ids = [auction_of(leaf.text) for leaf in batch]
            sizes = rows.sizes_of(self.connection, set(filter(None, ids)))
            for leaf, name in zip(batch, ids, strict=True):
                run.append(leaf)
                total += _ROW_BYTES + len(leaf.text)
                total += 0 if name in counted else sizes.get(name or "", 0)
                counted.add(name)
                if total >= self._part_bytes:
                    yield run
                    run, counted, total = [], {None}, 0
        if run:
            yield run

    def _part(self, leaves: list[Leaf], *, in_order: bool = False) -> Part:
        own, prunes, unread = self._rows_of(leaves)
        cited = self._citations.needed_by(own, prunes)
        places = sorted(
            {leaf.place for leaf in own.leaves + cited.leaves if leaf.place is not None}
        )
        hashes = self.tree.hashes([*merkle.gaps(places, self.checkpoint.size)]) if places else []
        openings = self._openings.before(own.entries) if in_order else None
        return Part(
            own, cited, hashes, openings, [Finding(n, "unsealed", UNSEALED) for n in unread]
        )

    def _rows_of(self, leaves: list[Leaf]) -> tuple[Rows, list[Leaf], list[str]]:
        """Also the prunes that explain absent auctions, and the stray rows with mangled keys."""
        names = [name_of(leaf.text) for leaf in leaves]
        ids = {name.removeprefix("auction ") for name in names if name.startswith("auction ")}
        auctions = rows.auctions_named(self.connection, ids)
        entries = rows.entries_named(self.connection, {n for n in names if n.startswith("entry ")})
        versions = rows.versions_named(self.connection, names)
        intact = {auction_leaf(record.id, record.digest) for record in auctions.values()}
        gone = (
            pruning_of(auction_of(leaf.text) or "")
            for leaf in leaves
            if leaf.text.startswith("auction ") and leaf.text not in intact
        )
        prunes = tree.about(self.connection, gone)
        pruned = pruned_among(leaves, prunes)
        own = Rows([leaf for leaf in leaves if leaf.sealed_at or not leaf.text.endswith(_NO_HASH)])
        unread = []
        for leaf, name in zip(leaves, names, strict=True):
            if leaf.place in pruned or name.startswith("prune ") or not self._claimed.add(name):
                continue
            if name.startswith("auction ") and (record := auctions.get(name[len("auction ") :])):
                own.auctions.append(record)
            elif name in entries:
                own.entries.append(entries[name])
            elif name in versions:
                own.versions.append(versions[name])
            elif leaf.text.endswith(_NO_HASH):
                unread.append(name)
        return own, prunes, unread
