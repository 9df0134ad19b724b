"""What an audit can read. Each source gives results of the same kind, part by part."""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

from app.audit import checkpoints
from app.audit.checks import Result, Summary, check
from app.audit.derived_tables import against_current, against_running_totals
from app.audit.models import Finding, Scope
from app.audit.snapshot import Snapshot
from app.core.parallel import on_cores
from clearslot.proofs import Checkpoint


class Source(Protocol):
    scope: Scope
    waiting: int  # leaves that are not sealed yet

    def results(self) -> Iterator[Result]: ...

    def last_findings(self, summary: Summary, earlier: Checkpoint | None) -> Iterator[Finding]:
        """What no part could see, and whether the log extends an earlier checkpoint."""


class DatabaseSource:
    def __init__(self, snapshot: Snapshot, scope: Scope) -> None:
        self._snapshot, self.scope, self.waiting = snapshot, scope, snapshot.waiting.count

    def results(self) -> Iterator[Result]:
        ids = sorted(self.scope.ids)
        parts = self._snapshot.parts_about(ids) if ids else self._snapshot.parts()
        return on_cores(partial(check, scope=self.scope), parts)

    def last_findings(self, summary: Summary, earlier: Checkpoint | None) -> Iterator[Finding]:
        if not self.scope.ids:
            yield from against_running_totals(self._snapshot.connection)
            yield from against_current(self._snapshot.connection)
        if earlier is not None:
            today = self.scope.checkpoint
            proof = self._snapshot.tree.consistency(min(earlier.size, today.size), today.size)
            yield from checkpoints.against(earlier, today, proof)
