"""The subcommand that imports ads and their campaigns from a spreadsheet."""

import sys
from typing import Annotated, Literal

import typer

from app.cli.common import (
    COULD_NOT_RUN,
    AsJson,
    DatabaseUrl,
    current_database,
    open_input,
    print_json,
    progress_bar,
    say,
)
from app.core.settings import Settings

commands = typer.Typer()


@commands.command("import")
def import_ads(
    file: Annotated[str, typer.Argument(help="A CSV file with a row for each ad, or - for stdin.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check it, and store nothing.")
    ] = False,
    encoding: Annotated[
        str | None, typer.Option(help="For a file that is not Unicode, such as cp1252.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option(help="The decimal mark, where a number like 1,250 is open."),
    ] = None,
    dates: Annotated[
        Literal["dmy", "mdy"] | None,
        typer.Option(help="Day or month first, where a date like 1/3/2026 is open."),
    ] = None,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Make and change ads and their campaigns from a spreadsheet: all rows, or none."""
    from app.campaigns.spreadsheets.importing import ImportOptions, import_sheet
    from app.campaigns.spreadsheets.reading import SheetError

    settings = Settings.load(database_url=database_url)
    with open_input(file) as stream:
        data = stream.read(settings.max_import_bytes + 1)
    options = ImportOptions(dry_run, encoding, decimal, dates)
    try:
        with current_database(database_url) as database, progress_bar() as bar:

            def show_progress(stage: str, done: int, total: int | None) -> None:
                if not done:  # a task's total cannot go back to unknown
                    for task in bar.task_ids:
                        bar.remove_task(task)
                    bar.add_task(stage, total=total)
                bar.update(bar.task_ids[0], completed=done)

            result = import_sheet(database, settings, data, options, show_progress)
    except SheetError as error:
        for fault in error.faults:
            say(fault.detail)
        say(f"clearslot: {str(error).removesuffix(error.faults[0].detail).strip()}")
        sys.exit(COULD_NOT_RUN)
    if as_json:
        print_json(result)
        return
    for warning in result.warnings:
        say(warning)
    for name, rows in (("Campaigns", result.campaigns), ("Ads", result.ads)):
        print(
            f"{name}: {rows.created:,} new, {rows.changed:,} changed, {rows.unchanged:,} unchanged."
        )
    if dry_run:
        print("This was a dry run: nothing was stored.")
