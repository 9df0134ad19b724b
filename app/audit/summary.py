"""Putting the results of parts together, in order, and checking that each follows the last."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from app.audit import prunes
from app.audit.billing import Spend
from app.audit.checking import Result
from app.audit.parts import Balance, Balances, Finding, Scope
from app.core.money import from_nanos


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
        sealed_at = self._newest - prunes.CLOCK_SKEW
        self._newest = max(self._newest, result.newest)
        taken = result.first_pruned
        if taken and (finding := prunes.judge(taken, sealed_at, self.scope.window)):
            self.early_prunes.add(taken.pruned_at)
            yield finding
