"""Options and output that the subcommands share."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import msgspec
import typer
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from app.core.clock import Period
from app.core.settings import Settings
from app.core.text import CONTROL, without_secrets

if TYPE_CHECKING:
    from app.storage.database import Database

MISMATCH, COULD_NOT_RUN = 1, 2  # exit codes

DatabaseUrl = Annotated[
    str | None,
    typer.Option(help="sqlite:///FILE or postgresql://…. Default: CLEARSLOT_DATABASE_URL."),
]
From = Annotated[str | None, typer.Option("--from", help="An ISO 8601 date or time, included.")]
To = Annotated[str | None, typer.Option("--to", help="An ISO 8601 date or time, excluded.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def printable(text: str) -> str:
    """Escape control characters, so that stored text cannot send commands to the terminal."""
    return CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    """Print a message on standard error, leaving standard output for the result."""
    print(printable(without_secrets(message)), file=sys.stderr)


def read_period(start: str | None, end: str | None) -> Period:
    """Parse --from and --to, and warn if the period is empty."""
    period = Period.read(start, end)
    if period.is_empty:
        say(
            "The period is empty: --from and --to are the same moment, and --to is excluded. "
            "For one whole day, give the next day as --to."
        )
    return period


def print_json(value: object) -> None:
    print(msgspec.json.encode(value).decode())


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. A column whose heading starts with `>` is aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        title = heading.lstrip(">")
        table.add_column(title, justify="left" if title == heading else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    )


def open_input(name: str) -> AbstractContextManager[BinaryIO]:
    """Open a file for reading, or standard input if the name is `-`."""
    return nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb")


def open_database(url: str | None) -> "Database":
    """Connect to the database at `url`, or else to the one that the environment names."""
    from app.storage.database import Database

    return Database(Settings.load(database_url=url))


@contextmanager
def current_database(url: str | None) -> Iterator["Database"]:
    """Connect to the database, and refuse it unless its schema is up to date."""
    from app.storage.schema import require_current

    with open_database(url) as database:
        require_current(database)
        yield database
