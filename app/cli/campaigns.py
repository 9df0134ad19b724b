"""The subcommand that imports ads and their campaigns from a spreadsheet."""

import gc
import sys
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.cli.common import (
    COULD_NOT_RUN,
    AsJson,
    DatabaseUrl,
    current_database,
    open_input,
    print_json,
    printable,
    progress_bar,
    say,
)
from app.core.settings import Settings

if TYPE_CHECKING:
    from clearslot.wire.campaigns import ImportResult

commands = typer.Typer()

_MOST_PRINTED = 50  # changes


@commands.command("import")
def import_ads(
    file: Annotated[str, typer.Argument(help="A CSV, .xlsx, .xls or .ods file, or - for stdin.")],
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
    blanks: Annotated[
        Literal["clear", "keep"],
        typer.Option(help="Whether an empty cell clears its field, or keeps what is stored."),
    ] = "clear",
    sheet: Annotated[str | None, typer.Option(help="The name of a workbook's sheet.")] = None,
    column: Annotated[
        list[str] | None, typer.Option(help='A field and its heading: "value=Max CPC". Repeatable.')
    ] = None,
    constants: Annotated[
        list[str] | None,
        typer.Option("--set", help="A field and its value in every row: pricing=cpc. Repeatable."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(help="The rows to read: Entity=Keyword, or with !=. Repeatable."),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(help="The heading of a column to pass over. Repeatable.")
    ] = None,
    make_ids: Annotated[
        bool, typer.Option("--make-ids", help="Make ids of the names of campaigns and ads.")
    ] = False,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Make and change ads and their campaigns from a spreadsheet: all rows, or none.

    The service's /docs page, under POST /v1/ads/import, says how headings,
    numbers, dates and rows of keywords are read.
    """
    from app.campaigns.spreadsheets.importing import import_sheet
    from app.campaigns.spreadsheets.options import ImportOptions
    from app.campaigns.spreadsheets.rows import SheetError

    settings = Settings.load(database_url=database_url)
    with open_input(file) as stream:
        data = stream.read(settings.max_import_bytes + 1)
    options = ImportOptions(
        dry_run=dry_run,
        encoding=encoding,
        decimal=decimal,
        dates=dates,
        blanks=blanks,
        sheet=sheet,
        column=column or (),
        set=constants or (),
        where=where or (),
        ignore=ignore or (),
        make_ids=make_ids,
    )
    gc.disable()  # an import makes many objects, little garbage, and ends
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
    else:
        _print_result(result)


def _print_result(result: "ImportResult") -> None:
    for warning in result.warnings:
        say(warning)
    for name, rows in (("Campaigns", result.campaigns), ("Ads", result.ads)):
        print(
            f"{name}: {rows.created:,} new, {rows.changed:,} changed, {rows.unchanged:,} unchanged."
        )
    for change in result.changes[:_MOST_PRINTED]:
        values = f"{change.before or 'none'} -> {change.after or 'none'}"
        print(printable(f"  {change.kind} {change.id}, {change.field}: {values}"))
    if (more := result.change_count - _MOST_PRINTED) > 0:
        print(f"  and {more:,} more, none riskier than these.")
    if result.dry_run:
        print("This was a dry run: nothing was stored.")
