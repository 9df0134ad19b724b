"""Running an audit of each kind of source."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rich.progress import Progress

from app.audit import bulk, export
from app.audit.checks import Result, Summary
from app.audit.models import Finding, Scope
from app.audit.scratch import Scratch
from app.audit.snapshot import snapshot_of
from app.audit.sources import DatabaseSource, Source
from app.cli.common import current_database, open_input
from app.cli.report import Report, describe
from app.core.clock import DAY, Period
from app.core.settings import Settings
from clearslot.proofs import Checkpoint


class Asked(NamedTuple):
    period: Period
    ids: frozenset[str]
    exact: bool
    kept: Checkpoint | None


@contextmanager
def lines_of(file: str, bar: Progress) -> Iterator[Iterator[tuple[str, str]]]:
    with open_input(file) as stream:
        if file != "-" and Path(file).is_file():
            stream = bar.wrap_file(stream, Path(file).stat().st_size, description="Reading")
        yield export.lines(stream)


def audit_export(file: str, asked: Asked, report: Report, bar: Progress) -> int:
    with lines_of(file, bar) as lines, Scratch() as seen:
        replays = bulk.replay_lines(lines, asked.ids, asked.period, exact=asked.exact)
        for place, created_at, replay in replays:
            result = Result()
            result.count(replay, by_id=bool(asked.ids))
            report.replays(result)
            key = f"{replay.id} {created_at}"  # after a prune, an id may come again at a new time
            if created_at is not None and not seen.add(key, place):
                detail = f"It is at {seen.get(key)}, and again at {place}."
                report.findings([Finding(f"auction {replay.id}", "twice", detail)])
    return report.close({})


def audit_database(url: str | None, asked: Asked, report: Report, bar: Progress) -> int:
    whole = Period() if asked.ids else asked.period  # ids need no span, which takes time to find
    with current_database(url) as database, snapshot_of(database, whole) as snapshot:
        span, window = None if asked.ids else snapshot.span, Settings.load().event_window
        scope = Scope(snapshot.checkpoint, span, asked.period, asked.ids, asked.exact, window)
        return _audit(DatabaseSource(snapshot, scope), asked.kept, report, bar)


def audit_archive(
    location: str,
    asked: Asked,
    report: Report,
    bar: Progress,
    *,
    scheduler: str | None,
    public_key: str | None,
    proof: list[bytes] | None,
) -> int:
    from app.archives.auditing import Archive, ArchiveSource

    archive, settings = Archive(location, scheduler), Settings.load()
    window = settings.event_window
    if "event_window_days" not in settings.model_fields_set:  # no hash covers the manifest's
        window = max(window, round(archive.manifest.event_window_days * DAY))
    scope = Scope(
        archive.checkpoint(None if asked.kept else public_key),
        archive.span(),
        archive.narrowed(asked.period),
        asked.ids,
        asked.exact,
        window,
        asked.kept.size if asked.kept else 0,
    )
    return _audit(ArchiveSource(archive, scope, proof), asked.kept, report, bar)


def _audit(source: Source, kept: Checkpoint | None, report: Report, bar: Progress) -> int:
    summary, span = Summary(source.scope), source.scope.span
    task = bar.add_task("Auditing", total=None if span is None else len(span))
    for result in source.results():
        report.replays(result)
        report.findings(summary.add(result))
        bar.advance(task, sum(map(len, result.runs)))
    last = [*summary.finish(), *source.last_findings(summary, kept)]
    report.findings(last)
    agrees = all(finding.check != "checkpoint" for finding in last)
    return report.close(describe(summary, source.waiting, kept if agrees else None))
