"""Subcommands that look after the database."""

import typer

from app.cli.common import (
    DatabaseUrl,
)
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
