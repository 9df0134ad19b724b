"""Finding what a part's rows refer to, so that the part can be checked by itself."""

from collections.abc import Iterator
from contextlib import suppress

from sqlalchemy import Connection

from app.auctions.record import Record
from app.auctions.resolution import needed_versions
from app.audit import rows
from app.audit.entries import PAID_EVENT
from app.audit.parts import Rows, as_moment, as_text, version_name
from app.audit.scratch import Scratch
from app.audit.waiting import Waiting
from app.campaigns import queries as catalog
from app.core.errors import DamagedRecordError
from app.log import tree
from app.log.leaves import Leaf, billing_of, entry_name, name_of, pruning_of, read_prune
from app.log.tree import Tree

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
