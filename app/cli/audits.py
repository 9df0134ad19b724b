"""The subcommands for auditors: export, archive, audit and compare."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.common import (
    AsJson,
    DatabaseUrl,
    From,
    To,
    current_database,
    print_json,
    print_table,
    progress_bar,
    read_period,
    say,
)
from app.core import clock
from app.core.clock import Period
from app.core.errors import ClearslotError
from app.core.settings import Settings

if TYPE_CHECKING:
    from app.audit.replays import ComparisonTotals

commands = typer.Typer()

File = Annotated[
    str | None, typer.Option(help="Read an export, or - for standard input, with no database.")
]
ArchiveOption = Annotated[
    str | None, typer.Option("--archive", help="Read an archive's folder or URL, with no database.")
]
Scheduler = Annotated[
    str | None, typer.Option(help="With --archive: run on the Dask cluster at this address.")
]


@commands.command()
def export(start: From = None, end: To = None, database_url: DatabaseUrl = None) -> None:
    """Write stored auctions to standard output as JSON Lines, oldest first."""
    from app.auctions import store
    from app.audit.export import to_line

    with current_database(database_url) as database:
        for record in store.stream(database, read_period(start, end)):
            print(to_line(record))
    sys.stdout.flush()


@commands.command()
def archive(
    folder: Annotated[str, typer.Argument(help="A new folder, or a URL such as s3://bucket/day.")],
    start: From = None,
    end: To = None,
    part_kib: Annotated[
        int, typer.Option(min=1, max=2**18, help="About how much of the database makes one part.")
    ] = 2**14,
    database_url: DatabaseUrl = None,
) -> None:
    """Write Parquet files with all that an audit of a period needs."""
    from app.archives.folder import Folder
    from app.archives.writing import require_empty, write_archive
    from app.audit.snapshot import snapshot_of
    from app.sealed_log.sealing import seal_all_if_writable

    period, target = read_period(start, end), Folder(folder)
    require_empty(target)
    if clock.now() < period.end < Period().end:
        say("The period has not ended, so the archive will lack the rest of it.")
    with current_database(database_url) as database, progress_bar() as bar:
        seal_all_if_writable(database)
        with snapshot_of(database, period, part_kib * 2**10) as snapshot:
            task = bar.add_task("Archiving", total=len(leaves := snapshot.leaf_range))
            rows = write_archive(target, snapshot, Settings.load(), lambda n: bar.advance(task, n))
    if snapshot.left_out:
        say(
            f"Left out {snapshot.left_out:,} rows that are not sealed yet. Later archives get them."
        )
    print(
        f"Archived {rows['auctions']:,} auctions, {rows['ledger']:,} ledger entries and "
        f"{rows['versions']:,} versions: leaves from {leaves.start:,} up to {leaves.stop:,}."
    )


@commands.command()
def audit(
    ids: Annotated[list[str] | None, typer.Argument(help="Default: every auction.")] = None,
    start: From = None,
    end: To = None,
    file: File = None,
    folder: ArchiveOption = None,
    scheduler: Scheduler = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="A checkpoint that you kept, which the log must extend.")
    ] = None,
    public_key: Annotated[
        str | None, typer.Option(help="The key, or a file with it, that signed the checkpoint.")
    ] = None,
    consistency: Annotated[
        Path | None, typer.Option(help="With --archive: a proof between the two checkpoints.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Also solve in fractions.")] = False,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Replay stored auctions, and check the ledger and the sealed log.

    Exits 0 if all is well, 1 on a mismatch or another finding, and 2 if it cannot run.

    With nothing to audit it warns and exits 0, so a script should check
    `audited` in the JSON. With ids, it checks only those auctions and their
    leaves. With --from and --to, it replays and totals that period, and
    checks all the leaves that cover it.

    It uses all cores. Its memory grows with the ads, campaigns and credits,
    but not with the auctions or entries.

    An export may be gzipped, indented, in UTF-16 or saved as a JSON array.
    """
    _require_one_source(file, folder, scheduler)
    if file is not None and (checkpoint or public_key):
        raise ClearslotError("An export has no log to check a checkpoint by. Audit an --archive.")
    if public_key is not None and checkpoint is None and folder is None:
        raise ClearslotError("--public-key checks the signature of a --checkpoint. Give one.")
    if consistency and (checkpoint is None or folder is None):
        raise ClearslotError("--consistency ties a --checkpoint to an --archive. Give both.")

    from app.cli import auditor
    from app.cli.report import reporting

    key = None if public_key is None else auditor.read_public_key(public_key)
    trusted = None if checkpoint is None else auditor.read_trusted_checkpoint(checkpoint, key)
    options = auditor.AuditOptions(read_period(start, end), frozenset(ids or ()), exact, trusted)
    with progress_bar() as bar, reporting(options.ids, as_json=as_json) as report:
        if file is not None:
            status = auditor.audit_export(file, options, report, bar)
        elif folder is not None:
            proof = None if consistency is None else auditor.read_consistency_proof(consistency)
            status = auditor.audit_archive(
                folder, options, report, bar, scheduler=scheduler, public_key=key, proof=proof
            )
        else:
            status = auditor.audit_database(database_url, options, report, bar)
    raise typer.Exit(status)


@commands.command()
def compare(
    start: From = None,
    end: To = None,
    file: File = None,
    folder: ArchiveOption = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Total the stored auctions under each mechanism, with their bids held fixed."""
    _require_one_source(file, folder, scheduler)
    compared = _compared(read_period(start, end), file, folder, scheduler, database_url)
    if skipped := compared.skipped:
        say(f"Left out {skipped:,} records that cannot be compared. `clearslot audit` says why.")
    if as_json:
        print_json(compared.totals)
        return
    headings = ">Auctions", ">Slots sold", ">Revenue (CPM)", ">Other winners", ">Envious bids"
    rows = []
    for currency, by_mechanism in sorted(compared.totals.items()):
        for name, total in by_mechanism.items():
            sold = total.auctions, total.slots_sold, f"{total.revenue_cpm:.2f}"
            rows.append((currency, name, *sold, total.other_winners, total.envious))
    print_table(("Currency", "Mechanism", *headings), rows)


def _compared(
    period: Period, file: str | None, folder: str | None, scheduler: str | None, url: str | None
) -> "ComparisonTotals":
    from app.auctions import store
    from app.audit import replays
    from app.cli.auditor import export_lines

    with progress_bar() as bar:
        if file is not None:
            with export_lines(file, bar) as lines:
                return replays.compare_lines(lines, period)
        if folder is not None:
            from app.archives.auditing import Archive

            archive = Archive(folder, scheduler, say)
            parts = bar.track(
                archive.compare(period), archive.manifest.parts, description="Solving"
            )
            return replays.sum_comparisons(parts)
        with current_database(url) as database:
            total = None if bar.disable else store.count(database, period)
            records = bar.track(store.stream(database, period), total, description="Solving")
            return replays.compare_records(records)


def _require_one_source(file: str | None, folder: str | None, scheduler: str | None) -> None:
    if file is not None and folder is not None:
        raise ClearslotError("Give --file or --archive, and not both.")
    if scheduler is not None and folder is None:
        raise ClearslotError("--scheduler needs an --archive that the workers can read.")
    if file is not None and Path(file).is_dir():
        raise ClearslotError(f"{file} is a folder. If it is an archive, put --archive before it.")
