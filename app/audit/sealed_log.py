"""Checks a part against the sealed log: that its leaves hash to the root, that its rows are the
ones that were sealed, and that each prune waited for the billing window to close.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

from more_itertools import duplicates_everseen

from app.audit.models import CLOCK_SKEW, AuditPart, AuditScope, CheckName, Finding, SealedRows
from app.core import clock
from app.sealed_log import merkle, origins
from app.sealed_log.leaves import (
    AuctionKey,
    Leaf,
    Prune,
    RowKey,
    RowlessLeaf,
    parse_leaf,
    prunes_among,
    windows_among,
)
from clearslot.proofs import Checkpoint, ProofError, verify_consistency
from clearslot.wire.log import ConsistencyProof

UNSEALED = "It is neither in the log nor waiting for it: the service did not write it."

# How far behind the rows ahead of it a true row can be. No setting lets a commit take over an hour.
LONGEST_DELAY = clock.HOUR + CLOCK_SKEW


class Deletion(NamedTuple):
    """What a prune's leaf says of one auction."""

    auction_id: str
    created_at: int
    pruned_at: int
    prune_index: int  # of the prune's leaf


class SealingDeadline(NamedTuple):
    """A finding that holds if an earlier part has a row that was written after `moment`."""

    moment: int
    finding: Finding


def deletions(leaves: Iterable[Leaf], prunes: dict[Leaf, Prune]) -> dict[int | None, Deletion]:
    """By their indexes, the leaves of auctions that a prune later in the log has deleted."""
    named = {
        (auction.leaf_index, auction.id): Deletion(
            auction.id, auction.created_at, prune.began_at, leaf.index
        )
        # Of two prunes that name it, the first counts.
        for leaf, prune in sorted(prunes.items(), key=lambda item: -(item[0].index or 0))
        for auction in prune.auctions
        if leaf.index is not None and auction.leaf_index < leaf.index
    }
    indexes = {index for index, _ in named}
    return {
        leaf.index: named[leaf.index, key.id]
        for leaf in (leaves if named else ())
        if leaf.index in indexes and isinstance(key := parse_leaf(leaf.text), AuctionKey)
        if (leaf.index, key.id) in named
    }


class LogCheck:
    """Matches a part's rows with its leaves. The ledger's checks then use what it has learnt."""

    def __init__(self, part: AuditPart, scope: AuditScope) -> None:
        self._part, self._scope = part, scope
        leaves = part.own.leaves + part.cited.leaves
        self._prunes = prunes_among(leaves)
        windows = windows_among(leaves)
        self._rowless = {*self._prunes, *windows}
        self.deleted = deletions(leaves, self._prunes)
        self.findings: list[Finding] = []
        self.leaf_of: dict[RowKey, Leaf] = {}  # also where the row is changed or missing
        self._indexes = sorted([leaf.index for leaf in part.own.leaves if leaf.index is not None])
        self.trusted_root = self._check_root(leaves)

        self._match(part.cited)
        own_leaves = self._match(part.own)
        # When each intact row was written, by the index of its leaf.
        self._written_at = {
            leaf.index: moment
            for leaf, moment in zip(own_leaves, part.own.times(), strict=True)
            if leaf and leaf.index is not None and type(moment) is int
        }
        self.newest = max(self._written_at.values(), default=0)
        self.first_deadline: SealingDeadline | None = None  # for the parts before it to decide
        self.deadline_cutoff = math.inf  # `require_sealed_by` has no use for a later deadline
        for leaf, window in windows.items():
            if window not in scope.windows:
                detail = (
                    f"It is {_place_in_log(leaf)}, but is not among those that the audit was given."
                )
                self._report(leaf.text, "log", detail)

    def position(self, leaf: Leaf) -> float:
        """A leaf's place in the log's order, in which those that wait come last."""
        return self._waiting_positions.get(leaf, math.inf) if leaf.index is None else leaf.index

    def require_sealed_by(self, deadline: int, key: RowKey, check: CheckName, when: str) -> None:
        """Reports a row that is dated before a deadline, but was sealed well after it.

        The time of a sealing is under no hash, but those of the rows ahead of it in the log are.
        """
        if (leaf := self.leaf_of.get(key)) is None or leaf.inherited:
            return
        detail = (
            f"It is backdated: it was sealed behind rows from well after "
            f"{clock.to_stored_text(deadline)}, when {when}."
        )
        late = SealingDeadline(deadline + LONGEST_DELAY, Finding(str(key), check, detail))
        if self._newest_ahead_of(leaf) > late.moment:
            self.findings.append(late.finding)
        elif self.first_deadline is None or late.moment < self.first_deadline.moment:
            self.first_deadline = late
            self.deadline_cutoff = max(deadline, self.newest - LONGEST_DELAY)

    def leaf_ranges(self) -> list[range]:
        """The runs of the part's own sealed leaves. An intact part has one."""
        indexes, cuts = self._indexes, merkle.run_boundaries(self._indexes)
        return [range(indexes[first], indexes[end - 1] + 1) for first, end in pairwise(cuts)]

    def root_at(self, size: int) -> bytes | None:
        """The log's root at a size that ends in this part. None if its leaves are not intact."""
        leaves = self._part.own.leaves + self._part.cited.leaves
        root, earlier = self._roots({e.index: e.text for e in leaves if e.index is not None}, size)
        return earlier if root == self._scope.checkpoint.root else None

    def own_prunes(self) -> list[Prune]:
        """The prunes whose sealed leaves are the part's own."""
        sealed = (leaf for leaf in self._part.own.leaves if leaf.index is not None)
        return [*prunes_among(sealed).values()] if self._prunes else []

    def early_deletions(self) -> Iterator[tuple[Deletion, Finding]]:
        """The auctions that were pruned too soon, as far as this part alone shows.

        No hash covers the time of a sealing, so it could have been set back. But a leaf cannot have
        been sealed before the rows ahead of it were written, and their times are hashed.
        """
        leaves = self._part.own.leaves + self._part.cited.leaves if self.deleted else []
        for leaf in dict.fromkeys(leaves):
            if deletion := self.deleted.get(leaf.index):
                written = max(deletion.created_at, self._newest_ahead_of(leaf))
                sealed_at = None if leaf.inherited else max(leaf.sealed_at, written - CLOCK_SKEW)
                if finding := check_deletion(deletion, sealed_at, self._scope.prune_window):
                    yield deletion, finding

    def first_deletion(self) -> Deletion | None:
        """Of the part's own auctions, the one that was pruned soonest."""
        leaves = self._part.own.leaves if self.deleted else []
        own = (self.deleted.get(leaf.index) for leaf in leaves if not leaf.inherited)
        return min(filter(None, own), key=lambda deletion: deletion.pruned_at, default=None)

    def _newest_ahead_of(self, leaf: Leaf) -> int:
        """The latest time at which an intact row ahead of this leaf, in this part, was written."""
        indexes, newest = self._newest_by_index
        return newest[bisect_left(indexes, self.position(leaf))]

    @cached_property
    def _newest_by_index(self) -> tuple[list[int], list[int]]:
        """The indexes of the intact rows, and the latest time among the rows ahead of each."""
        indexes = sorted(self._written_at)
        return indexes, [*accumulate(map(self._written_at.__getitem__, indexes), max, initial=0)]

    @cached_property
    def _waiting_positions(self) -> dict[Leaf, int]:
        return {
            leaf: n for n, leaf in enumerate(self._part.own.leaves, self._scope.checkpoint.size)
        }

    def _check_root(self, leaves: list[Leaf]) -> bytes | None:
        """Checks that the leaves hash to the log's root.

        It returns the root at the trusted checkpoint's size, if this part's hashes give it.
        """
        sealed = [leaf for leaf in leaves if leaf.index is not None]
        if not sealed:
            return None
        texts = {leaf.index or 0: leaf.text for leaf in sealed}
        checkpoint, trusted = self._scope.checkpoint, self._scope.trusted
        root, trusted_root = self._roots(texts, trusted.size if trusted else 0)
        # A leaf may be both the part's own and cited, but then it must have one text.
        agree = len(texts) == len(sealed) or all(texts[e.index or 0] == e.text for e in sealed)
        if root == checkpoint.root and agree:
            return trusted_root
        indexes = self._indexes or sorted(texts)
        detail = "These leaves, or ones that they refer to, do not hash to the log's root."
        self.findings.append(Finding(f"leaves {indexes[0]} to {indexes[-1]}", "log", detail))
        return None

    def _roots(self, texts: dict[int, str], earlier: int) -> tuple[bytes | None, bytes | None]:
        """The roots that leaves give with the part's hashes: today's, and an earlier size's."""
        indexes, size = sorted(texts), self._scope.checkpoint.size
        hashes = [merkle.hash_leaf(texts[index]) for index in indexes]
        return merkle.root_from(indexes, hashes, self._part.hashes, size, earlier)

    def _match(self, rows: SealedRows) -> list[Leaf | None]:
        """Reports the rows and leaves that do not match, and returns the leaf of each row.

        A row that is not exactly as it was sealed gets None.
        """
        leaves = rows.leaves
        if self._rowless:  # a pruned auction has no row either
            leaves = [e for e in leaves if e.index not in self.deleted and e not in self._rowless]
        unmatched = {leaf.text: leaf for leaf in reversed(leaves)}
        for leaf in leaves if len(unmatched) < len(leaves) else ():
            if (first := unmatched[leaf.text]) is not leaf:
                detail = (
                    f"The log has it as {_place_in_log(first)}, and again as {_place_in_log(leaf)}."
                )
                self._report(parse_leaf(leaf.text), "twice", detail)

        keys, found = rows.keys(), [unmatched.pop(text, None) for text in rows.expected_leaves()]
        matched = {key: leaf for key, leaf in zip(keys, found, strict=True) if leaf}
        self.leaf_of |= matched
        if unmatched or len(matched) < len(keys):
            for key in duplicates_everseen(keys):
                self._report(key, "twice", "There are two rows with this key.")
            leafless = [key for key in keys if key not in matched]
            self._report_unmatched([*unmatched.values()][::-1], leafless)
        return found

    def _report_unmatched(self, leaves: list[Leaf], keys: list[RowKey]) -> None:
        """Pairs the leaves and the rows that are left over by name, since a key may be damaged."""
        leafless = dict.fromkeys(map(str, keys))
        sealed = set()
        for leaf in leaves:
            key = parse_leaf(leaf.text)
            assert not isinstance(key, RowlessLeaf)
            sealed.add(str(key))
            self.leaf_of[key] = leaf
            if str(key) in leafless:
                self._report(
                    key, "changed", f"The row is not the one that {_place_in_log(leaf)} fixed."
                )
            else:
                self._report(key, "missing", f"It is {_place_in_log(leaf)}, but its row is gone.")
        self.findings += [Finding(n, "unsealed", UNSEALED) for n in leafless if n not in sealed]

    def _report(self, key: object, check: CheckName, detail: str) -> None:
        self.findings.append(Finding(str(key), check, detail))


def check_deletion(deletion: Deletion, sealed_at: int | None, window: int) -> Finding | None:
    """A finding if the auction was pruned too soon. `sealed_at` is None if it predates the log."""
    prune = f"The prune of {clock.to_stored_text(deletion.pruned_at)}"
    if deletion.pruned_at > clock.now() + CLOCK_SKEW:
        detail = f"{prune} took it, and that time is still to come."
    elif sealed_at is not None and deletion.pruned_at < sealed_at + window:
        detail = (
            f"{prune} took it, though it was sealed at {clock.to_stored_text(sealed_at)} or later: "
            f"less than the billing window of {window / clock.DAY:g} days before."
        )
    else:
        return None
    return Finding(f"auction {deletion.auction_id}", "pruned_early", detail)


def check_consistency(
    earlier: Checkpoint, later: Checkpoint, proof: list[bytes]
) -> Iterator[Finding]:
    """A finding unless the later checkpoint's log starts with the whole of the earlier one's.

    A restored log has a new origin, but still agrees with checkpoints from before its backup.
    """
    origin = later.origin if origins.is_same_log(earlier.origin, later.origin) else earlier.origin
    try:
        verify_consistency(earlier._replace(origin=origin), later, ConsistencyProof(proof))
    except ProofError as error:
        yield checkpoint_finding(str(error), earlier, later)


def checkpoint_finding(detail: str, first: Checkpoint, second: Checkpoint) -> Finding:
    """Reports that two checkpoints disagree, and what to do if a restore lies between them."""
    if first.origin != second.origin and origins.is_same_log(first.origin, second.origin):
        date = max(origins.restored_on(first.origin), origins.restored_on(second.origin))
        detail += (
            f" Its origin says that it was restored on {date}, which loses what was stored after "
            "the backup. Keep this checkpoint as evidence, and ask the operator what was lost. "
            "Audit with one from before the backup, and save a new one."
        )
    return Finding("log", "checkpoint", detail)


def _place_in_log(leaf: Leaf) -> str:
    return "a waiting leaf" if leaf.index is None else f"leaf {leaf.index}"
