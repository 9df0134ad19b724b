"""Runs `clearslot audit` on an export, a database or an archive, and reads the auditor's files."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec
from rich.progress import Progress

from app.audit import export, replays
from app.audit.checks import AuditSource, AuditSummary
from app.audit.disk_dict import DiskDict
from app.audit.models import AuditScope, Finding
from app.audit.snapshot import DatabaseSource, snapshot_of
from app.audit.statements import consecutive_periods
from app.billing.window import FIRST_WINDOW
from app.cli.common import current_database, open_input, say
from app.cli.report import AuditReport, describe
from app.core.clock import DAY, Period
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.sealed_log.leaves import BillingWindow, Leaf, windows_among
from app.statements.tables import PeriodRow
from clearslot.proofs import Checkpoint, ProofError, read_checkpoint
from clearslot.wire.log import ConsistencyProof

_LARGEST_FILE = 2**20  # bytes, of a checkpoint, a key or a proof


class AuditOptions(NamedTuple):
    period: Period
    ids: frozenset[str]
    exact: bool
    trusted: Checkpoint | None  # from --checkpoint

    def scope(
        self,
        checkpoint: Checkpoint,
        leaf_range: range | None,
        prune_window: int,
        window_leaves: list[Leaf],
        closed: list[PeriodRow],
        first_window: BillingWindow = FIRST_WINDOW,
    ) -> AuditScope:
        period, ids, exact, trusted = self
        windows = [first_window, *sorted(windows_among(window_leaves).values())]
        return AuditScope(
            checkpoint,
            leaf_range,
            period,
            ids,
            exact,
            prune_window,
            windows,
            consecutive_periods(closed),
            trusted,
        )


@contextmanager
def export_lines(file: str, bar: Progress) -> Iterator[Iterator[export.ExportLine]]:
    with open_input(file) as stream:
        if file != "-" and Path(file).is_file():
            stream = bar.wrap_file(stream, Path(file).stat().st_size, description="Reading")
        yield export.read_lines(stream)


def audit_export(file: str, options: AuditOptions, report: AuditReport, bar: Progress) -> int:
    with export_lines(file, bar) as lines, DiskDict() as seen:
        results = replays.replay_lines(lines, options.ids, options.period, exact=options.exact)
        for position, created_at, replay in results:
            counts = replays.ReplayCounts()
            counts.add(replay, by_id=bool(options.ids))
            report.add_replays(counts)
            key = f"{replay.id} {created_at}"  # after a prune, an id may come again at a new time
            if created_at is not None and not seen.add(key, position):
                detail = f"It is at {seen.get(key)}, and again at {position}."
                report.add_findings([Finding(f"auction {replay.id}", "twice", detail)])
    return report.close({})


def audit_database(
    url: str | None, options: AuditOptions, report: AuditReport, bar: Progress
) -> int:
    # An audit by ids needs no range of leaves, and a period's takes time to find.
    period = Period() if options.ids else options.period
    with current_database(url) as database, snapshot_of(database, period) as snapshot:
        leaves = None if options.ids else snapshot.leaf_range
        window = Settings.load().event_window
        scope = options.scope(
            snapshot.checkpoint, leaves, window, snapshot.window_leaves, snapshot.periods
        )
        return _audit(DatabaseSource(snapshot, scope), report, bar)


def audit_archive(
    location: str,
    options: AuditOptions,
    report: AuditReport,
    bar: Progress,
    *,
    scheduler: str | None,
    public_key: str | None,
    proof: list[bytes] | None,
) -> int:
    from app.archives.auditing import Archive, ArchiveSource
    from app.archives.layout import FIRST_FORMAT

    archive, settings = Archive(location, scheduler, say), Settings.load()
    window = settings.event_window
    if "event_window_days" not in settings.model_fields_set:  # no hash covers the manifest's
        window = max(window, round(archive.manifest.event_window_days * DAY))
    checkpoint = archive.checkpoint(None if options.trusted else public_key)
    options = options._replace(period=archive.overlap(options.period))
    first = FIRST_WINDOW
    if archive.manifest.format == FIRST_FORMAT:  # whose log does not say, so the longest counts
        first = BillingWindow(first.since, max(first.length, window))
    scope = options.scope(
        checkpoint,
        archive.leaf_range(),
        window,
        archive.window_leaves(),
        archive.closed_periods(),
        first,
    )
    return _audit(ArchiveSource(archive, scope, proof), report, bar)


def _audit(source: AuditSource, report: AuditReport, bar: Progress) -> int:
    summary, leaves = AuditSummary(source.scope), source.scope.leaf_range
    task = bar.add_task("Auditing", total=None if leaves is None else len(leaves))
    for result in source.results():
        report.add_replays(result.replays)
        report.add_findings(summary.add(result))
        bar.advance(task, sum(map(len, result.leaf_ranges)))
    final = [*summary.finish(), *source.final_findings(summary)]
    report.add_findings(final)
    extends = all(finding.check != "checkpoint" for finding in final)
    return report.close(
        describe(summary, source.waiting, source.scope.trusted if extends else None)
    )


def read_trusted_checkpoint(file: Path, public_key: str | None) -> Checkpoint:
    try:
        return read_checkpoint(_read_text(file), public_key=public_key)
    except ProofError as error:
        raise ClearslotError(f"{file}: {error}") from None


def read_public_key(given: str) -> str:
    """The key of --public-key, which is either the key itself or the name of a file with it."""
    is_key = given.count("+") >= 2 and not Path(given).exists()
    return given if is_key else _read_text(Path(given))


def read_consistency_proof(file: Path) -> list[bytes]:
    try:
        return msgspec.json.decode(_read_text(file), type=ConsistencyProof).hashes
    except msgspec.DecodeError:
        raise ClearslotError(f"{file} is not an answer of GET /v1/log/consistency.") from None


def _read_text(file: Path) -> str:
    """A small file's text, in whichever encoding Windows saved it."""
    with file.open("rb") as stream:
        content = stream.read(_LARGEST_FILE)
    return content.decode(json.detect_encoding(content), errors="replace")
