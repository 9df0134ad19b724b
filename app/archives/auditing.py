"""Audits and comparisons of an archive, on this machine or on a cluster.

On a cluster, each worker reads its own parts, and only findings and totals travel. If a worker
dies, Dask gives its parts to the others. With no worker, the command gives up after a minute.

Prunes are judged by `CLEARSLOT_EVENT_WINDOW_DAYS`, or else by the longer of the default and the
manifest's. So are the entries of `clearslot-archive-1`, whose log does not record the window, but
never by less than 7 days.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar
from uuid import uuid4

from app.archives import layout
from app.archives.folder import Folder
from app.archives.layout import to_rows
from app.archives.reading import PartReader, read_manifest, read_table, reader_for
from app.audit import replays
from app.audit.checks import AuditSummary, PartResult, check_part
from app.audit.models import AuditScope, Finding
from app.audit.replays import ComparisonTotals
from app.audit.sealed_log import check_consistency, checkpoint_finding
from app.core.clock import Period
from app.core.errors import ClearslotError
from app.core.parallel import on_cluster, on_cores
from app.sealed_log import merkle, origins
from app.sealed_log.leaves import Leaf
from app.statements.tables import PeriodRow
from clearslot.proofs import Checkpoint, ProofError, read_checkpoint

T = TypeVar("T")


class Archive:
    """An archive that is open for reading. With a `scheduler`, its parts are read on Dask."""

    def __init__(self, location: str, scheduler: str | None, warn: Callable[[str], None]) -> None:
        self.folder, self._scheduler, self._warn = Folder(location), scheduler, warn
        self.manifest = manifest = read_manifest(self.folder)
        self.period = Period(manifest.period_start, manifest.period_end)

    def checkpoint(self, public_key: str | None = None) -> Checkpoint:
        """Reads the manifest's checkpoint. With a public key, it checks the signature too."""
        try:
            return read_checkpoint(self.manifest.checkpoint, public_key=public_key)
        except ProofError as error:
            raise ClearslotError(f"The archive's {layout.MANIFEST}: {error}") from None

    def leaf_range(self) -> range:
        """The leaves that the archive must have. An open end of its period is the log's end."""
        always, manifest = Period(), self.manifest
        return range(
            0 if self.period.start == always.start else manifest.first_leaf,
            self.checkpoint().size if self.period.end == always.end else manifest.end_leaf,
        )

    def window_leaves(self) -> list[Leaf]:
        """Reads the leaves that the first part cites, which include every billing window."""
        name = f"cited_leaves/{layout.file_name(0)}"
        return layout.to_leaves(read_table(self.folder, name, layout.LEAVES, []))

    def closed_periods(self) -> list[PeriodRow]:
        """Reads the periods that were closed when the archive was made."""
        table = read_table(self.folder, f"cited_periods/{layout.file_name(0)}", layout.PERIODS, [])
        return [PeriodRow(*row) for row in to_rows(table)]

    def overlap(self, asked: Period) -> Period:
        """The part of a period that the archive covers."""
        start = max(asked.start, self.period.start)
        return Period(start, max(start, min(asked.end, self.period.end)))

    def compare(self, period: Period) -> Iterator[ComparisonTotals]:
        """Compares the mechanisms on a period's auctions, and yields each part's totals."""
        return self.each_part(partial(_compare_part, self.overlap(period)))

    def each_part(self, task: Callable[[PartReader, int], T]) -> Iterator[T]:
        """Does a task for each part's number, and gives the results in order."""
        work = partial(_with_reader, task, self.folder, uuid4().hex)
        numbers = range(max(self.manifest.parts, 1))  # the first part's files are always there
        if self._scheduler is None:
            return on_cores(work, numbers)
        return on_cluster(self._scheduler, work, numbers, self._warn)


class ArchiveSource:
    """An archive as an `AuditSource`. Each process reads the parts that it checks."""

    waiting = 0

    def __init__(self, archive: Archive, scope: AuditScope, proof: list[bytes] | None) -> None:
        """`proof` shows that the archive's checkpoint and the trusted one are consistent."""
        self._archive, self.scope, self._proof = archive, scope, proof

    def results(self) -> Iterator[PartResult]:
        return self._archive.each_part(partial(_audit_part, self.scope))

    def final_findings(self, summary: AuditSummary) -> Iterator[Finding]:
        yield from self._check_for_extra_files()
        if (trusted := self.scope.trusted) is None:
            return
        own = self.scope.checkpoint
        if self._proof is not None:
            first, second = sorted((trusted, own), key=lambda checkpoint: checkpoint.size)
            yield from check_consistency(first, second, self._proof)
        elif not origins.is_same_log(trusted.origin, own.origin) or trusted.size == own.size:
            yield from check_consistency(trusted, own, [])
        elif trusted.size > own.size:
            detail = (
                f"The archive's log has {own.size:,} leaves, and the checkpoint {trusted.size:,}. "
                f"If the checkpoint is the newer, {_how_to_prove(own.size, trusted.size)}"
            )
            yield checkpoint_finding(detail, trusted, own)
        elif (summary.trusted_root or self._root_at(trusted.size)) != trusted.root:
            detail = f"The log's first {trusted.size:,} leaves are not those of the checkpoint."
            yield checkpoint_finding(detail, trusted, own)

    def _root_at(self, size: int) -> bytes | None:
        """The log's root at an earlier size, from the hashes of the leaves near the range."""
        rows = to_rows(
            read_table(self._archive.folder, layout.NEARBY_HASHES, layout.LEAF_HASHES, [])
        )
        near = sorted((index, node or b"") for index, node in rows if index is not None)
        indexes, hashes = [index for index, _ in near], [node for _, node in near]
        between = (node or b"" for index, node in rows if index is None)
        own, leaves = self.scope.checkpoint, self._archive.leaf_range()
        root, earlier = merkle.root_from(indexes, hashes, between, own.size, size)
        if root == own.root and earlier is None and not leaves.start < size < leaves.stop:
            raise ClearslotError(
                "The checkpoint is too far from the archive's leaves to be checked against them "
                f"alone: {_how_to_prove(size, own.size)}"
            )
        return earlier if root == own.root else None

    def _check_for_extra_files(self) -> Iterator[Finding]:
        """Reports files that belong to no part, since a query would read them unchecked."""
        folder, parts = self._archive.folder, max(self._archive.manifest.parts, 1)
        tables = [f"{table}/" for table in layout.TABLES]
        known = {layout.MANIFEST, layout.CITED_ADS, layout.NEARBY_HASHES, *tables}
        extra = [name for name in folder.names() if name not in known]
        for table in tables:
            extra += [
                table + n for n in folder.names(table) if layout.part_of(n) not in range(parts)
            ]
        yield from (Finding(f"file {name}", "archive", "It belongs to no part.") for name in extra)


def _how_to_prove(earlier: int, later: int) -> str:
    return f"save GET /v1/log/consistency?from={earlier}&to={later} and pass it as --consistency."


def _with_reader(task: Callable[[PartReader, int], T], folder: Folder, run: str, number: int) -> T:
    return task(reader_for(folder, run), number)


def _audit_part(scope: AuditScope, reader: PartReader, number: int) -> PartResult:
    return check_part(reader.part(number), scope)


def _compare_part(period: Period, reader: PartReader, number: int) -> ComparisonTotals:
    records = reader.records(number)
    return replays.sum_comparisons(
        replays.compare_one(r) for r in records if replays.is_selected(r, (), period)
    )
