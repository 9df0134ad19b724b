"""Subcommands for the sealed log."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app.cli.common import DatabaseUrl, current_database, read_period, say
from app.cli.retention import agrees
from app.core.errors import ClearslotError
from app.core.settings import Settings

commands = typer.Typer()
_log = typer.Typer(no_args_is_help=True, help="Sign, seal and read the sealed log.")
commands.add_typer(_log, name="log")


@_log.command()
def key(file: Annotated[Path, typer.Argument(help="Where the private key is kept.")]) -> None:
    """Make a key that signs checkpoints, unless the file exists, and print its public key."""
    from app.sealed_log import signing

    try:
        signing.make_key(file)
        say(f"Made {file}. Start the service with CLEARSLOT_SIGNING_KEY_FILE={file.absolute()}")
    except FileExistsError:
        say(f"{file} exists, and stays as it is.")
    print(signing.public_key(file))


@_log.command()
def checkpoint(database_url: DatabaseUrl = None) -> None:
    """Print the latest checkpoint, signed if CLEARSLOT_SIGNING_KEY_FILE is set."""
    from app.sealed_log import signing, tree

    notary = signing.CheckpointSigner(Settings.load().signing_key_file)
    with current_database(database_url) as database:
        typer.echo(notary.write(database.read(tree.checkpoint)).encode(), nl=False)


@_log.command()
def seal(database_url: DatabaseUrl = None) -> None:
    """Seal all that waits. A running service does this by itself."""
    from app.sealed_log.sealing import seal_all

    with current_database(database_url) as database:
        print(f"Sealed {seal_all(database):,} leaves.")


@_log.command()
def adopt(
    start: Annotated[str, typer.Option("--from", help="When the upgrade began.")],
    end: Annotated[str, typer.Option("--to", help="After the last old replica stopped.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Seal the rows that replicas of a release with no log wrote during an upgrade."""
    from app.audit.snapshot import snapshot_of, strays
    from app.sealed_log.sealing import enqueue
    from app.storage.database import LONG_SECONDS

    period, adopted = read_period(start, end), 0
    if not yes and not agrees("Vouch for every row of this period that is not in the log?"):
        raise ClearslotError("Nothing was adopted. Answer y, or pass --yes.")
    with current_database(database_url) as database, snapshot_of(database, period) as snapshot:
        for leaves in strays(snapshot):
            database.write(partial(enqueue, leaves=leaves), LONG_SECONDS)
            adopted += len(leaves)
    print(f"Adopted {adopted:,} rows.")
