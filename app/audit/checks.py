"""Runs an audit: every check on each part, and then the checks that the parts follow each other."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Protocol

from msgspec import Struct

from app.auctions.record import Record
from app.audit.eligibility import check_eligibility
from app.audit.ledger import LedgerCheck, SpendTotal
from app.audit.models import (
    CLOCK_SKEW,
    AuditPart,
    AuditScope,
    CampaignBalance,
    CampaignBalances,
    Finding,
)
from app.audit.replays import ReplayCounts, is_selected, replay_or_give_up
from app.audit.sealed_log import Deletion, LogCheck, SealingDeadline, check_deletion
from app.audit.statements import PartPeriodCheck, PeriodSums, StatementCheck
from app.core.money import from_nanos
from app.sealed_log import origins


class PartResult(Struct, kw_only=True):
    """All that travels back from the process that checked a part."""

    replays: ReplayCounts
    findings: list[Finding]
    totals: dict[tuple[str, str], SpendTotal]  # by advertiser and currency
    entries_of_pruned: int
    prunes: Counter[int]  # how many auctions each deleted, by the time at which it began
    early_prunes: set[int]
    trusted_root: bytes | None  # the root at the trusted checkpoint's size, if the part gives it
    # The rest is checked against the parts before it.
    leaf_ranges: list[range]
    inherited: int  # how many of its leaves are marked as older than the log
    opening_balances: CampaignBalances
    closing_balances: CampaignBalances
    newest: int  # when the last of its intact rows was written
    first_deletion: Deletion | None
    first_deadline: SealingDeadline | None
    period_sums: PeriodSums


def check_part(part: AuditPart, scope: AuditScope) -> PartResult:
    """Runs every check that needs only one part. Any process may call it."""
    log = LogCheck(part, scope)
    early = list(log.early_deletions())
    findings = [finding for _, finding in early]

    replays, not_replayed = ReplayCounts(), list(part.cited.auctions)
    for record in part.own.auctions:
        if is_selected(record, scope.ids, scope.period):
            replays.add(replay_or_give_up(record, exact=scope.exact), by_id=bool(scope.ids))
        else:
            not_replayed.append(record)
    findings += _check_digests(not_replayed)

    findings += check_eligibility(part, log)
    ledger = LedgerCheck(part, log, scope)
    ledger.run()
    prunes: Counter[int] = Counter()
    for prune in log.own_prunes():
        prunes[prune.began_at] += len(prune.auctions)
    return PartResult(
        replays=replays,
        findings=[*part.findings, *log.findings, *findings, *ledger.findings],
        totals=dict(ledger.totals),
        entries_of_pruned=ledger.entries_of_pruned,
        prunes=prunes,
        early_prunes={deletion.pruned_at for deletion, _ in early},
        trusted_root=log.trusted_root,
        leaf_ranges=log.leaf_ranges(),
        inherited=sum([leaf.inherited for leaf in part.own.leaves]),
        opening_balances=ledger.opening_balances,
        closing_balances=ledger.closing_balances,
        newest=log.newest,
        first_deletion=log.first_deletion(),
        first_deadline=log.first_deadline,
        period_sums=PartPeriodCheck(part, log, scope).run(ledger.entries),
    )


def _check_digests(records: list[Record]) -> Iterator[Finding]:
    """Checks the digests of records that were not replayed, since a leaf holds only the digest."""
    for record in records:
        if record.computed_digest() != record.digest:
            yield Finding(f"auction {record.id}", "changed", "It does not hash to its digest.")


class AuditSummary:
    """Adds up the parts' results, in the log's order, and checks each against those before it."""

    def __init__(self, scope: AuditScope) -> None:
        self.scope = scope
        self.totals: dict[tuple[str, str], SpendTotal] = defaultdict(SpendTotal)
        self.entries_of_pruned = 0
        self.prunes: Counter[int] = Counter()
        self.early_prunes: set[int] = set()
        self.trusted_root: bytes | None = None
        self.statements = StatementCheck(scope)
        self._next_leaf = 0 if scope.leaf_range is None else scope.leaf_range.start
        self._balances: CampaignBalances = {}
        self._newest = self._inherited = 0

    def add(self, result: PartResult) -> list[Finding]:
        """Returns the part's findings, and those between it and the parts before it."""
        findings = [*result.findings, *self._check_balances(result), *self._check_times(result)]
        if self.scope.leaf_range is not None:
            findings += self._check_leaf_ranges(result.leaf_ranges)
        findings += self.statements.add(result.period_sums)
        for key, total in result.totals.items():
            self.totals[key].add(total)
        self.entries_of_pruned += result.entries_of_pruned
        self.prunes.update(result.prunes)
        self.early_prunes |= result.early_prunes
        self.trusted_root = self.trusted_root or result.trusted_root
        self._inherited += result.inherited
        return findings

    def finish(self) -> Iterator[Finding]:
        """The findings that need every part to have been added."""
        if (leaves := self.scope.leaf_range) is not None:
            yield from self._check_leaf_ranges([range(leaves.stop, leaves.stop)])
        yield from self.statements.finish()
        # No hash covers a leaf's `inherited`, but the log's name says how many there are.
        if self._inherited > (most := origins.inherited_count(self.scope.checkpoint.origin)):
            detail = (
                f"{self._inherited:,} are marked as older than the log, and only {most:,} were."
            )
            yield Finding("leaves", "log", detail)

    def _check_leaf_ranges(self, ranges: list[range]) -> Iterator[Finding]:
        """Checks that the parts' leaves follow each other, with no gap and no overlap."""
        for leaves in ranges:
            if leaves.start > self._next_leaf:
                name = f"leaves {self._next_leaf} to {leaves.start - 1}"
                yield Finding(name, "log", "They are gone.")
            elif leaves.start < self._next_leaf:
                name = f"leaves {leaves.start} to {self._next_leaf - 1}"
                yield Finding(name, "log", "They come twice, or lie outside the stated range.")
            self._next_leaf = max(self._next_leaf, leaves.stop)

    def _check_balances(self, result: PartResult) -> Iterator[Finding]:
        """Checks that a part opens with the balances that the parts before it closed with.

        An opening balance is taken on trust only where it reaches back before the range.
        """
        from_start = self.scope.leaf_range is not None and self.scope.leaf_range.start == 0
        for key, opening in result.opening_balances.items():
            correct = self._balances.get(key, CampaignBalance() if from_start else opening)
            if opening != correct:
                stated, counted = (
                    f"{from_nanos(balance.spent)} after entry {balance.sequence}"
                    for balance in (opening, correct)
                )
                detail = f"A part opens it at {stated}, but the entries give {counted}."
                yield Finding(f"balance {key[0]} {key[1]}", "balance", detail)
        self._balances |= result.closing_balances

    def _check_times(self, result: PartResult) -> Iterator[Finding]:
        """Checks a part for backdated rows and early prunes, by the times in earlier parts.

        A part cannot have been sealed before the rows of those parts were written.
        """
        if result.first_deadline and self._newest > result.first_deadline.moment:
            yield result.first_deadline.finding
        sealed_after = self._newest - CLOCK_SKEW
        self._newest = max(self._newest, result.newest)
        deletion, window = result.first_deletion, self.scope.prune_window
        if deletion and (finding := check_deletion(deletion, sealed_after, window)):
            self.early_prunes.add(deletion.pruned_at)
            yield finding


class AuditSource(Protocol):
    """A database or an archive, as an audit reads it."""

    scope: AuditScope
    waiting: int  # how many leaves are not sealed yet

    def results(self) -> Iterator[PartResult]:
        """Checks each part, and gives the results in the log's order."""

    def final_findings(self, summary: AuditSummary) -> Iterator[Finding]:
        """Checks what no part shows, such as that the log extends the trusted checkpoint."""
