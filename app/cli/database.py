"""Subcommands that look after the database."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.common import DatabaseUrl, printable
from app.core.settings import Settings

commands = typer.Typer()


@commands.command()
def migrate(database_url: DatabaseUrl = None) -> None:
    """Create the database's tables, or upgrade them."""
    from app.storage import schema
    from app.storage.database import Database

    with Database(Settings.load(database_url=database_url)) as database:
        revision = schema.migrate(database)
        print(f"The database {database} is up to date, at revision {revision}.")


@commands.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to write. It must not exist yet.")],
    database_url: DatabaseUrl = None,
) -> None:
    """Copy the whole database to a file, while the service runs."""
    from app.storage.backup import back_up
    from app.storage.database import Database
    from app.storage.schema import require_existing

    with Database(Settings.load(database_url=database_url)) as database:
        require_existing(database)
        back_up(database, file)
    print(printable(f"Backed up {database} to {file}: {file.stat().st_size:,} bytes."))
