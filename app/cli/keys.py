"""Subcommands for API keys."""

import time
from typing import Annotated

import typer

from app.access.roles import Role
from app.cli.common import DatabaseUrl, current_database, print_table, say
from app.core import clock
from app.core.settings import Settings

commands = typer.Typer(name="keys", help="Create, list and revoke API keys.", no_args_is_help=True)


@commands.command()
def create(
    role: Annotated[list[Role], typer.Option(case_sensitive=False, help="May be repeated.")],
    name: Annotated[str, typer.Option(help="A note of whose it is.")] = "",
    database_url: DatabaseUrl = None,
) -> None:
    """Print a new key. From the first one on, the service needs a key."""
    from app.access import keys
    from app.storage.database import Database
    from app.storage.schema import migrate

    with Database(Settings.load(database_url=database_url)) as database:
        migrate(database)
        key_id, secret = database.write(lambda connection: keys.create_key(connection, role, name))
    time.sleep(keys.LEASE_SECONDS)  # so that every worker knows the key once it is shown
    print(secret)
    say(f"Made key {key_id} in {database}. Only its hash is stored, so keep it now.")


@commands.command("list")
def list_keys(database_url: DatabaseUrl = None) -> None:
    """Show every key's id, roles and state."""
    from app.access import keys

    def day(moment: int | None) -> str:
        return "" if moment is None else clock.to_text(moment)[:19] + "Z"

    with current_database(database_url) as database:
        rows = [
            (
                key.id,
                ",".join(sorted(key.roles)),
                key.name,
                day(key.created_at),
                day(key.revoked_at),
            )
            for key in database.read(keys.all_keys)
        ]
    print_table(("Id", "Roles", "Name", "Created", "Revoked"), rows)


@commands.command()
def revoke(
    key: Annotated[str, typer.Argument(help="The key's id, or the key itself.")],
    database_url: DatabaseUrl = None,
) -> None:
    """Revoke a key. When this returns, no running worker accepts it."""
    from app.access import keys

    with current_database(database_url) as database:
        database.write(lambda connection: keys.revoke_key(connection, key.strip()))
    time.sleep(keys.LEASE_SECONDS)
    print("Revoked.")
