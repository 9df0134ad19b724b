"""Finds the rows and leaves elsewhere in a database that a part's own rows refer to."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress

from sqlalchemy import Connection

from app.auctions.record import Record
from app.auctions.store import ad_loader
from app.audit import queries
from app.audit.disk_dict import DiskDict
from app.audit.history import (
    BEFORE_THE_RANGE,
    VersionHistory,
    ads_in,
    inline_campaigns,
    out_of_budget,
)
from app.audit.ledger import PAID_EVENT
from app.audit.models import AuditPart, DecodedOutcomes, SealedRows
from app.audit.queries import WaitingLeaves
from app.campaigns.models import Kind
from app.core import clock
from app.core.errors import DamagedRecordError
from app.sealed_log import tree
from app.sealed_log.leaves import (
    AuctionKey,
    FinanceKey,
    Leaf,
    LedgerKey,
    VersionKey,
    entries_subject,
    parse_leaf,
    prune_subject,
    prunes_among,
)
from app.sealed_log.tree import StoredTree
from app.statements.tables import CreditRow, FinanceRow


class Citations:
    """Adds to each part the rows that it cites: those elsewhere that its checks need.

    It takes the parts of one snapshot in order, and remembers what earlier ones have cited.
    """

    def __init__(
        self,
        connection: Connection,
        log: StoredTree,
        waiting: WaitingLeaves,
        seen: DiskDict,
        first_leaf: int,
    ) -> None:
        self._connection, self._tree, self._waiting = connection, log, waiting
        self._seen, self._first_leaf = seen, first_leaf
        self._history = VersionHistory()
        self._looked_up: dict[tuple[Kind, bool], set[str]] = defaultdict(set)
        self._ad_loader = ad_loader(lambda query: query(connection))

    def add_to(self, part: AuditPart, *, with_history: bool) -> None:
        """Fills in what the part cites, and gives its auctions their stored ads."""
        own, cited = part.own, part.cited
        cited.leaves += self._pruned_before_the_range(own)
        self._cite_auctions(own, cited)
        self._cite_charges(own, cited)
        self._cite_reversed_credits(own, cited)
        keys = {*_campaign_versions(own, cited), *self._next_campaign_versions(own)}
        keys -= {VersionKey(each.kind, each.id, each.version) for each in own.versions}
        keys.update(self._newly_used_ads(own.auctions))
        if with_history:
            self._add_history(part)
            keys.update(VersionKey(v.kind, v.id, v.version) for v in part.earlier_versions)
        cited.versions = [*queries.read_versions(self._connection, keys).values()]
        cited.leaves += tree.find_leaves(self._connection, map(str, keys)) + self._waiting.of(keys)
        cited.leaves = [*dict.fromkeys(cited.leaves)]

    def cite_finance(self, cited: SealedRows, rows: Collection[FinanceRow]) -> None:
        """Cites these periods, statements or credits, with their leaves."""
        keys = [row.key for row in rows]
        cited.finance += rows
        cited.leaves += tree.find_leaves(self._connection, map(str, keys)) + self._waiting.of(keys)

    def _cite_reversed_credits(self, own: SealedRows, cited: SealedRows) -> None:
        ids = {row.reverses for row in own.finance if isinstance(row, CreditRow) and row.reverses}
        keys = (FinanceKey("credit", str(name)) for name in ids)
        self.cite_finance(cited, queries.read_finance(self._connection, keys).values())

    def _add_history(self, part: AuditPart) -> None:
        """Gives a part the versions, up to its own, of the ads and campaigns in its auctions."""
        self._history.add(part.own.versions, part.number)
        records = [record for record in part.own.auctions if record.resolution]
        taking_part = ads_in(records).values()
        ads, campaigns = {ad.id for ad in taking_part}, {ad.campaign for ad in taking_part}
        left_out: set[str] = set()
        placements: set[str] = set()
        for record in records:
            with suppress(DamagedRecordError):
                resolution = record.read_resolution()
                left_out.update(out_of_budget(resolution))
                campaigns.update(inline_campaigns(record, resolution).values())
                placements.update([resolution.placement.id] if resolution.placement else ())
        known = self._history.campaign_of_ad
        self._add_earlier_versions(part, "ad", ads, edits_only=True)
        self._add_earlier_versions(part, "ad", {ad for ad in left_out if ad not in known})
        campaigns.update(filter(None, map(known.get, left_out)))
        self._add_earlier_versions(part, "campaign", campaigns)
        self._add_earlier_versions(part, "placement", placements)
        part.history = self._history.subset(ads, campaigns, left_out)

    def _add_earlier_versions(
        self, part: AuditPart, kind: Kind, ids: set[str], *, edits_only: bool = False
    ) -> None:
        """Adds the versions from before the range to the history, once for each id."""
        if self._first_leaf == 0 or not (ids := ids - self._looked_up[kind, edits_only]):
            return
        self._looked_up[kind, edits_only] |= ids
        first = min(clock.from_stored_text(r.created_at) or 0 for r in part.own.auctions)
        keys = queries.versions_sealed_before(
            self._connection, kind, ids, self._first_leaf, since=first - clock.DAY
        )
        wanted = [key for key in keys if key.version != 1 or not edits_only]
        found = queries.read_versions(self._connection, wanted).values()
        self._history.add(found, BEFORE_THE_RANGE)
        part.earlier_versions += found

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
        cited.leaves += tree.find_leaves(self._connection, [*ids, *map(prune_subject, ids)])
        for record in queries.read_auctions(self._connection, ids).values():
            waiting = self._waiting.of([AuctionKey(record.id)])
            # One that only reuses a pruned id is not needed, and an archive could not prove it.
            if not waiting or (record.id, clock.from_stored_text(record.created_at)) in billed:
                cited.leaves += waiting
                cited.auctions.append(record)

    def _cite_charges(self, own: SealedRows, cited: SealedRows) -> None:
        """Cites the charge that each void credits, and that each repeat click repeats."""
        keys = {
            LedgerKey(e.auction_created_at, e.auction_id, e.slot, PAID_EVENT.get(e.pricing, ""))
            for e in own.entries
            if e.type == "void"
        }
        keys |= {
            LedgerKey(
                e.repeat_of_created_at or 0, e.repeat_of_auction, str(e.repeat_of_slot), "click"
            )
            for e in own.entries
            if e.repeat_of_auction is not None
        }
        if not keys:
            return
        keys -= {LedgerKey(*entry.key) for entry in own.entries}
        found = tree.find_leaves(
            self._connection, (entries_subject(str(k.auction_id)) for k in keys)
        )
        cited.leaves += [leaf for leaf in found if parse_leaf(leaf.text) in keys]
        cited.leaves += self._waiting.of(keys)
        cited.entries = [*queries.read_entries(self._connection, keys).values()]

    def _next_campaign_versions(self, own: SealedRows) -> Iterator[VersionKey]:
        """The sealed successors of the entries' campaign versions, which show when those ended."""
        used = {(e.campaign, e.campaign_version) for e in own.entries}
        keys = (VersionKey("campaign", str(id), n + 1) for id, n in used if type(n) is int)
        found = (
            parse_leaf(leaf.text) for leaf in tree.find_leaves(self._connection, map(str, keys))
        )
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
