"""Cuts one snapshot of a database into parts that can each be checked alone."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection

from app.auctions.record import Record
from app.auctions.resolution import needed_versions
from app.audit import rows
from app.audit.derived_tables import Openings
from app.audit.ledger import PAID_EVENT
from app.audit.models import Finding, Part, Rows, as_moment, as_text, version_name
from app.audit.rows import Waiting
from app.audit.scratch import Scratch
from app.audit.sealed_log import UNSEALED, leaves_of, pruned_among
from app.campaigns import store as catalog
from app.core.clock import Period
from app.core.errors import DamagedRecordError
from app.sealed_log import merkle, tree
from app.sealed_log.leaves import (
    Leaf,
    auction_leaf,
    auction_of,
    billing_of,
    entry_name,
    name_of,
    pruning_of,
    read_prune,
)
from app.sealed_log.tree import Tree, in_batches
from app.storage.database import Database

_CACHED_ADS = 100_000


class Citations:
    def __init__(
        self, connection: Connection, log: Tree, waiting: Waiting, seen: Scratch, start: int
    ) -> None:
        self._connection, self._tree, self._waiting = connection, log, waiting
        self._seen, self._start = seen, start
        self._contents: dict[tuple[str, int], bytes] = {}

    def needed_by(self, own: Rows, prunes: list[Leaf]) -> Rows:
        """Also gives the part's auctions their ads' contents."""
        cited = Rows([*prunes, *self._pruned_before_the_span(own.leaves)])
        self._cite_auctions(own, cited)
        self._cite_charges(own, cited)
        names = {*_campaigns_of(own, cited), *self._next_versions(own)}
        names -= {*map(version_name, own.versions)}
        names.update(self._fill_contents(own.auctions))
        cited.versions = [*rows.versions_named(self._connection, names).values()]
        cited.leaves += tree.about(self._connection, names) + self._waiting.named(names)
        cited.leaves = [*dict.fromkeys(cited.leaves)]
        return cited

    def _pruned_before_the_span(self, leaves: list[Leaf]) -> Iterator[Leaf]:
        """No other part has these, and whether the prune was too early depends on them."""
        for prune in filter(None, (read_prune(leaf.text) for leaf in leaves)):
            for gone in prune.auctions:
                leaf = self._tree.leaf(gone.place) if 0 <= gone.place < self._start else None
                if leaf and name_of(leaf.text) == f"auction {gone.id}":
                    yield leaf

    def _cite_auctions(self, own: Rows, cited: Rows) -> None:
        here = {(record.id, record.created_at) for record in own.auctions}
        wins = {(row["auction_id"], row["auction_created_at"]) for row in own.entries}
        ids = {str(name) for name, moment in wins if (name, as_text(moment)) not in here}
        cited.leaves += tree.about(self._connection, [*ids, *map(pruning_of, ids)])
        for record in rows.auctions_named(self._connection, ids).values():
            waits = self._waiting.named([f"auction {record.id}"])
            # One that only reuses the id is not needed, and an archive could not prove it.
            if not waits or (record.id, as_moment(record.created_at)) in wins:
                cited.leaves += waits
                cited.auctions.append(record)

    def _cite_charges(self, own: Rows, cited: Rows) -> None:
        voids = [row for row in own.entries if row["type"] == "void"]
        paid = ({**row, "type": PAID_EVENT.get(row["pricing"])} for row in voids)
        names = {*map(entry_name, paid)} - {*map(entry_name, own.entries)} if voids else set()
        found = tree.about(self._connection, (billing_of(name.split(" ")[1]) for name in names))
        cited.leaves += [leaf for leaf in found if name_of(leaf.text) in names]
        cited.leaves += self._waiting.named(names)
        cited.entries = [*rows.entries_named(self._connection, names).values()]

    def _next_versions(self, own: Rows) -> Iterator[str]:
        """Those that replaced the entries' campaign versions, which show how long each held."""
        used = {(row["campaign"], row["campaign_version"]) for row in own.entries}
        names = (f"campaign {name} {number + 1}" for name, number in used if type(number) is int)
        return (name_of(leaf.text) for leaf in tree.about(self._connection, names))

    def _fill_contents(self, records: list[Record]) -> list[str]:
        """Returns the names of the versions that no earlier part needed. Each is cited only once,
        since a catalog can be larger than a part.
        """
        if len(self._contents) > _CACHED_ADS:
            self._contents.clear()
        new: set[tuple[str, int]] = set()
        lacking = []
        for record in records:
            pairs = needed_versions(record)
            record.contents = tuple(filter(None, map(self._contents.get, pairs)))
            if len(record.contents) < len(pairs):
                new.update(pair for pair in pairs if pair not in self._contents)
                lacking.append(record)
        found = catalog.exact(self._connection, "ad", new)
        self._contents |= {pair: version.content for pair, version in found.items()}
        for record in lacking:
            record.contents = tuple(filter(None, map(self._contents.get, needed_versions(record))))
        names = (f"ad {name} {version}" for name, version in sorted(new))
        return [name for name in names if self._seen.add(f"cited {name}")]


def _campaigns_of(own: Rows, cited: Rows) -> Iterator[str]:
    """The versions that entries were written under, and those that their auctions ran under."""
    budgeted = [row for row in own.entries if row["campaign"] is not None]
    yield from (f"campaign {row['campaign']} {row['campaign_version']}" for row in budgeted)
    wins = {(row["auction_id"], row["slot"]) for row in budgeted if row["sequence"] is not None}
    ids = {name for name, _ in wins}
    for record in (record for record in own.auctions + cited.auctions if record.id in ids):
        with suppress(DamagedRecordError):
            for slot in record.slots():
                if (won := slot.winner) and won.campaign and (record.id, slot.id) in wins:
                    yield f"campaign {won.campaign} {won.campaign_version}"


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
        self.span = rows.span_of(connection, period, self.checkpoint.size)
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


def strays(snapshot: Snapshot) -> Iterator[list[str]]:
    """The leaves that the period's rows lack. A row that differs from its leaf is no stray."""
    for part in snapshot.parts(sealed_only=True):
        if not part.own.leaves:
            yield [leaf for leaf in leaves_of(part.own) if leaf.isprintable()]
