"""Checks each part of an audit, and that the parts follow each other."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from msgspec import Struct

from app.auctions.record import Record
from app.audit import sealed_log
from app.audit.bulk import is_selected, replay_within_bounds
from app.audit.ledger import Billing, Spend
from app.audit.models import Balance, Balances, Finding, Part, Scope, as_moment
from app.audit.sealed_log import Taken, leaves_of, match, pruned_among
from app.core.money import from_nanos
from app.sealed_log import merkle
from app.sealed_log.leaves import Leaf, read_prune
from clearslot.wire.audits import Replay


class Result(Struct):
    confirmed: int = 0
    identical: int = 0
    mismatches: list[Replay] = []
    replayed_ids: list[str] = []  # if ids were asked for
    findings: list[Finding] = []
    totals: dict[tuple[str, str], Spend] = {}
    entries_of_pruned: int = 0
    # What ties it to the parts around it.
    runs: list[range] = []  # the places of its own leaves
    inherited: int = 0  # how many of those say that they are from before the log
    openings: Balances = {}
    closings: Balances = {}
    newest: int = 0  # when the last of its intact rows was written
    first_pruned: Taken | None = None  # of its auctions, the one that was pruned soonest
    kept_root: bytes | None = None  # that of the first `kept_size` leaves, if it can tell
    # By the times at which prunes began.
    prunes: dict[int, int] = {}  # how many auctions each names
    early_prunes: set[int] = set()

    def count(self, replay: Replay, *, by_id: bool) -> None:
        self.identical += replay.identical
        if replay.verdict == "confirmed":
            self.confirmed += 1
        else:
            self.mismatches.append(replay)
        if by_id:
            self.replayed_ids.append(replay.id)


def check(part: Part, scope: Scope) -> Result:
    result = Result(findings=list(part.findings))
    leaves = part.own.leaves + part.cited.leaves
    pruned = pruned_among(leaves, leaves)
    due = leaves_of(part.own)
    _check_tree(part, scope, result)
    result.findings += match(part.own.leaves, due, pruned)
    result.findings += match(part.cited.leaves, leaves_of(part.cited), pruned)
    _check_prunes(part, scope, pruned, due, result)

    result.findings += _unlike_their_digests(part.cited.auctions)
    for record in part.own.auctions:
        if is_selected(record, scope.ids, scope.period):
            result.count(replay_within_bounds(record, exact=scope.exact), by_id=bool(scope.ids))
        else:
            result.findings += _unlike_their_digests([record])

    billing = Billing(part, pruned, scope.period)
    result.findings += billing.findings()
    result.totals, result.entries_of_pruned = dict(billing.totals), billing.of_pruned
    result.openings, result.closings = billing.accounts.openings, billing.accounts.balances
    return result


def _check_tree(part: Part, scope: Scope, result: Result) -> None:
    own = sorted(leaf.place for leaf in part.own.leaves if leaf.place is not None)
    for place in own:
        if result.runs and result.runs[-1].stop == place:
            result.runs[-1] = range(result.runs[-1].start, place + 1)
        else:
            result.runs.append(range(place, place + 1))
    result.inherited = sum(leaf.inherited for leaf in part.own.leaves)
    leaves = part.own.leaves + part.cited.leaves
    sealed = sorted({(leaf.place, leaf.text) for leaf in leaves if leaf.place is not None})
    if not sealed:
        return
    hashed = [(place, merkle.hash_leaf(text)) for place, text in sealed]
    root, kept = merkle.root_from(hashed, part.hashes, scope.checkpoint.size, scope.kept_size)
    if root == scope.checkpoint.root:
        result.kept_root = kept
    else:
        first, last = (own[0], own[-1]) if own else (sealed[0][0], sealed[-1][0])
        detail = "These leaves, or ones that they refer to, do not hash to the log's root."
        result.findings.append(Finding(f"leaves {first} to {last}", "log", detail))


def _check_prunes(
    part: Part, scope: Scope, pruned: dict[int | None, Taken], due: list[str], result: Result
) -> None:
    own = part.own
    written = [as_moment(record.created_at) for record in own.auctions]
    written += [row["recorded_at"] for row in own.entries]
    written += [version.created_at for version in own.versions]
    times = {text: at for text, at in zip(due, written, strict=True) if isinstance(at, int)}
    sealed = [leaf for leaf in own.leaves if leaf.place is not None]
    result.newest = max((times.get(leaf.text, 0) for leaf in sealed), default=0)
    named: Counter[int] = Counter()
    for prune in filter(None, (read_prune(leaf.text) for leaf in sealed)):
        named[prune.began_at] += len(prune.auctions)
    result.prunes = dict(named)
    if not pruned:
        return
    cited = [leaf for leaf in part.cited.leaves if leaf.place is not None]
    for taken, finding in sealed_log.too_early(sorted(sealed + cited), pruned, times, scope.window):
        result.findings.append(finding)
        result.early_prunes.add(taken.pruned_at)
    result.first_pruned = min(_taken(sealed, pruned), key=lambda t: t.pruned_at, default=None)


def _taken(leaves: list[Leaf], pruned: dict[int | None, Taken]) -> Iterator[Taken]:
    return (pruned[leaf.place] for leaf in leaves if leaf.place in pruned and not leaf.inherited)


def _unlike_their_digests(records: list[Record]) -> Iterator[Finding]:
    """A leaf has only the digest. For a record that is replayed, the replay checks this."""
    for record in records:
        if record.computed_digest() != record.digest:
            yield Finding(f"auction {record.id}", "changed", "It does not hash to its digest.")


class Summary:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.totals: dict[tuple[str, str], Spend] = defaultdict(Spend)
        self.entries_of_pruned = 0
        self.prunes: Counter[int] = Counter()
        self.early_prunes: set[int] = set()
        self.kept_root: bytes | None = None
        self._reached = scope.span.start if scope.span is not None else 0
        self._balances: Balances = {}
        self._newest = self._inherited = 0

    def add(self, result: Result) -> list[Finding]:
        """Returns the part's findings, and those between it and the parts before it."""
        findings = [*result.findings, *self._follow_balances(result), *self._follow_time(result)]
        if self.scope.span is not None:
            findings += self._follow_leaves(result.runs)
        for key, spend in result.totals.items():
            self.totals[key].add(spend)
        self.entries_of_pruned += result.entries_of_pruned
        self.prunes.update(result.prunes)
        self.early_prunes |= result.early_prunes
        self.kept_root = self.kept_root or result.kept_root
        self._inherited += result.inherited
        return findings

    def finish(self) -> Iterator[Finding]:
        if (span := self.scope.span) is not None:
            yield from self._follow_leaves([range(span.stop, span.stop)])
        stated = re.search(r"/after-(\d{1,18})$", self.scope.checkpoint.origin)
        if self._inherited > (most := int(stated[1]) if stated else 0):
            detail = (
                f"{self._inherited:,} are marked as older than the log, and only {most:,} were."
            )
            yield Finding("leaves", "log", detail)

    def _follow_leaves(self, runs: list[range]) -> Iterator[Finding]:
        for run in runs:
            if run.start > self._reached:
                yield Finding(f"leaves {self._reached} to {run.start - 1}", "log", "They are gone.")
            elif run.start < self._reached:
                name = f"leaves {run.start} to {self._reached - 1}"
                yield Finding(name, "log", "They come twice, or lie outside the stated range.")
            self._reached = max(self._reached, run.stop)

    def _follow_balances(self, result: Result) -> Iterator[Finding]:
        """An opening balance is taken on trust only where it reaches back before the span."""
        from_start = self.scope.span is not None and self.scope.span.start == 0
        for key, opening in result.openings.items():
            due = self._balances.get(key, Balance() if from_start else opening)
            if opening != due:
                detail = (
                    f"A part opens it at {from_nanos(opening.spent)} after entry {opening.sequence}"
                    f", but the entries give {from_nanos(due.spent)} after entry {due.sequence}."
                )
                yield Finding(f"balance {key[0]} {key[1]}", "balance", detail)
        self._balances |= result.closings

    def _follow_time(self, result: Result) -> Iterator[Finding]:
        sealed_at = self._newest - sealed_log.CLOCK_SKEW
        self._newest = max(self._newest, result.newest)
        taken = result.first_pruned
        if taken and (finding := sealed_log.judge(taken, sealed_at, self.scope.window)):
            self.early_prunes.add(taken.pruned_at)
            yield finding
