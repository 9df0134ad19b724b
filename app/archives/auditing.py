"""Audits and comparisons of an archive, on this machine or on a cluster."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from app.archives import layout
from app.archives.folder import Folder
from app.archives.layout import to_rows
from app.archives.reading import PartReader, read_manifest
from app.audit import bulk, checkpoints
from app.audit.bulk import Compared
from app.audit.checks import Result, Summary, check
from app.audit.models import Finding, Scope
from app.core.clock import Period
from app.core.errors import ClearslotError
from app.core.parallel import on_cluster, on_cores
from app.sealed_log import merkle
from clearslot.proofs import Checkpoint, ProofError, read_checkpoint

Outcome = TypeVar("Outcome")


class Archive:
    def __init__(self, location: str, scheduler: str | None) -> None:
        self.folder, self._scheduler = Folder(location), scheduler
        self.manifest = manifest = read_manifest(self.folder)
        self.period = Period(manifest.period_start, manifest.period_end)

    def checkpoint(self, public_key: str | None = None) -> Checkpoint:
        try:
            return read_checkpoint(self.manifest.checkpoint, public_key=public_key)
        except ProofError as error:
            raise ClearslotError(f"The archive's {layout.MANIFEST}: {error}") from None

    def span(self) -> range:
        """An open end of its period must reach that end of the log, whatever the manifest says."""
        always, manifest = Period(), self.manifest
        return range(
            0 if self.period.start == always.start else manifest.first_leaf,
            self.checkpoint().size if self.period.end == always.end else manifest.end_leaf,
        )

    def narrowed(self, asked: Period) -> Period:
        start = max(asked.start, self.period.start)
        return Period(start, max(start, min(asked.end, self.period.end)))

    def compare(self, period: Period) -> Iterator[Compared]:
        return self.each_part(partial(_compare_part, self.folder, self.narrowed(period)))

    def each_part(self, work: Callable[[int], Outcome]) -> Iterator[Outcome]:
        numbers = range(max(self.manifest.parts, 1))  # the first part's files are always there
        if self._scheduler is None:
            return on_cores(work, numbers)
        return on_cluster(self._scheduler, work, numbers)


class ArchiveSource:
    waiting = 0

    def __init__(self, archive: Archive, scope: Scope, proof: list[bytes] | None) -> None:
        """`proof` is of consistency between the archive's checkpoint and the auditor's."""
        self._archive, self.scope, self._proof = archive, scope, proof

    def results(self) -> Iterator[Result]:
        return self._archive.each_part(partial(_audit_part, self._archive.folder, self.scope))

    def last_findings(self, summary: Summary, earlier: Checkpoint | None) -> Iterator[Finding]:
        yield from self._stray_files()
        if earlier is None:
            return
        own = self.scope.checkpoint
        if self._proof is not None:
            first, second = sorted((earlier, own), key=lambda checkpoint: checkpoint.size)
            yield from checkpoints.against(first, second, self._proof)
        elif earlier.origin != own.origin or earlier.size == own.size:
            yield from checkpoints.against(earlier, own, [])
        elif earlier.size > own.size:
            detail = (
                f"The archive's log has {own.size:,} leaves, and the checkpoint {earlier.size:,}. "
                f"If the checkpoint is the newer, {_ask(own.size, earlier.size)}"
            )
            yield Finding("log", "checkpoint", detail)
        elif (summary.kept_root or self._root_from_margins(earlier.size)) != earlier.root:
            detail = f"The log's first {earlier.size:,} leaves are not those of the checkpoint."
            yield Finding("log", "checkpoint", detail)

    def _root_from_margins(self, size: int) -> bytes | None:
        rows = to_rows(
            PartReader(self._archive.folder, 0).file(layout.MARGINS, layout.MARGIN_HASHES)
        )
        near = sorted((place, node or b"") for place, node in rows if place is not None)
        between = (node or b"" for place, node in rows if place is None)
        own, span = self.scope.checkpoint, self._archive.span()
        root, earlier = merkle.root_from(near, between, own.size, size)
        if root == own.root and earlier is None and not span.start < size < span.stop:
            raise ClearslotError(
                "The checkpoint is too far from the archive's leaves to be checked against them "
                f"alone: {_ask(size, own.size)}"
            )
        return earlier if root == own.root else None

    def _stray_files(self) -> Iterator[Finding]:
        """A query would read them, and no part has."""
        parts = max(self._archive.manifest.parts, 1)
        for table in layout.TABLES:
            for name in self._archive.folder.names(table):
                stem = name.removesuffix(".parquet")
                known = (
                    stem.isdecimal() and int(stem) < parts and layout.file_name(int(stem)) == name
                )
                if stem != name and not known:
                    yield Finding(f"file {table}/{name}", "archive", "It belongs to no part.")


def _ask(earlier: int, later: int) -> str:
    return f"save GET /v1/log/consistency?from={earlier}&to={later} and pass it as --consistency."


def _audit_part(folder: Folder, scope: Scope, number: int) -> Result:
    return check(PartReader(folder, number).part(), scope)


def _compare_part(folder: Folder, period: Period, number: int) -> Compared:
    records = PartReader(folder, number).records()
    return bulk.merged(bulk.compare_one(r) for r in records if bulk.is_selected(r, (), period))
