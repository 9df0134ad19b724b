"""Subcommands that administer an installation: its database, sealed log and API keys."""

import time
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app.access.roles import Role
from app.cli.common import (
    DatabaseUrl,
    From,
    To,
    current_database,
    open_database,
    print_table,
    printable,
    progress_bar,
    read_period,
    say,
)
from app.core import clock
from app.core.errors import ClearslotError
from app.core.settings import Settings

_Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]

commands = typer.Typer()
log_commands = typer.Typer(
    name="log", no_args_is_help=True, help="Sign, seal and read the sealed log."
)
key_commands = typer.Typer(
    name="keys", help="Create, list and revoke API keys.", no_args_is_help=True
)


@commands.command()
def migrate(database_url: DatabaseUrl = None) -> None:
    """Create the database's tables, or upgrade them."""
    from app.storage import schema

    with open_database(database_url) as database:
        revision = schema.migrate(database)
        print(f"The database {database} is up to date, at revision {revision}.")


@commands.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to write. It must not exist yet.")],
    database_url: DatabaseUrl = None,
) -> None:
    """Copy the whole database to a file, while the service runs.

    Only you can read the file, since it has every bid. A backup that fails
    leaves no file under that name.
    """
    from app.storage.backup import back_up
    from app.storage.schema import require_existing

    with open_database(database_url) as database:
        require_existing(database)
        back_up(database, file)
    print(printable(f"Backed up {database} to {file}: {file.stat().st_size:,} bytes."))


@commands.command()
def prune(
    before: Annotated[str, typer.Option(help="An ISO 8601 date or time, excluded.")],
    yes: _Yes = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Delete old auctions and purchases. The ledger and the reports stay as they are."""
    from app.auctions import store
    from app.billing import retention
    from app.billing.ledger import CLOCK_SKEW
    from app.reports.totals import prune_purchases
    from app.sealed_log.sealing import seal_all
    from app.storage.database import LONG_SECONDS
    from app.tracking.purchases import count_purchases

    asked, window = clock.from_text(before, "--before"), Settings.load().event_window
    cutoff = retention.latest_prunable(asked, window)
    if cutoff < asked:
        say(f"Keeping auctions from {clock.to_text(cutoff)} on: they can still be billed.")
    with current_database(database_url) as database:
        total, deleted, kept = store.count(database, clock.Period(end=cutoff)), 0, 0
        # A click may be dated a little before its auction, and can be voided as long as that can.
        settled = retention.latest_prunable(asked, window + CLOCK_SKEW)
        purchases = database.read(partial(count_purchases, before=settled), LONG_SECONDS)
        what = f"{total:,} auctions" + (f" and {purchases:,} purchases" if purchases else "")
        asks = (total or purchases) and not yes
        if asks and not _confirm(f"Delete {what} from {database} for good?"):
            raise ClearslotError("Nothing was deleted. Answer y, or pass --yes.")
        seal_all(database)
        with progress_bar() as bar:
            task = bar.add_task("Deleting", total=total)
            for batch in retention.prune(database, cutoff, window):
                deleted, kept = deleted + batch.deleted, kept + batch.kept
                bar.advance(task, sum(batch))
        purchases = prune_purchases(database, settled) if purchases else 0
    if kept:
        say(f"Keeping {kept:,} auctions that have not been in the sealed log for a billing window.")
    print(f"Deleted {deleted:,} auctions{f' and {purchases:,} purchases' if purchases else ''}.")


@commands.command()
def recount(start: From = None, end: To = None, database_url: DatabaseUrl = None) -> None:
    """Count the reports' running totals again from the ledger, and mend any that differ.

    It can run beside the service. Run one at a time.
    """
    from app.reports.recount import recount

    with current_database(database_url) as database:
        print(f"Mended the totals of {recount(database, read_period(start, end)):,} days.")


@log_commands.command("key")
def make_signing_key(
    file: Annotated[Path, typer.Argument(help="Where the private key is kept.")],
) -> None:
    """Make a key that signs checkpoints, unless the file exists, and print its public key."""
    from app.sealed_log import signing

    try:
        signing.make_key(file)
        say(f"Made {file}. Start the service with CLEARSLOT_SIGNING_KEY_FILE={file.absolute()}")
    except FileExistsError:
        say(f"{file} exists, and stays as it is.")
    print(signing.public_key(file))


@log_commands.command()
def checkpoint(database_url: DatabaseUrl = None) -> None:
    """Print the latest checkpoint, signed if CLEARSLOT_SIGNING_KEY_FILE is set."""
    from app.sealed_log import signing, tree

    signer = signing.CheckpointSigner(Settings.load().signing_key_file)
    with current_database(database_url) as database:
        typer.echo(signer.write(database.read(tree.checkpoint)).encode(), nl=False)


@log_commands.command()
def seal(database_url: DatabaseUrl = None) -> None:
    """Seal all that waits. A running service does this by itself."""
    from app.sealed_log.sealing import seal_all

    with current_database(database_url) as database:
        print(f"Sealed {seal_all(database):,} leaves.")


@log_commands.command()
def rename(database_url: DatabaseUrl = None) -> None:
    """Give the log a new origin. Run it on a restored database, before the service starts."""
    from app.sealed_log import rollback

    with current_database(database_url) as database:
        origin = database.write(rollback.rename)
    print(printable(f"The log's origin is now {origin}."))
    say("Tell your auditors: a checkpoint from after the backup no longer holds.")


@log_commands.command()
def adopt(
    start: Annotated[str, typer.Option("--from", help="When the upgrade began.")],
    end: Annotated[str, typer.Option("--to", help="After the last old replica stopped.")],
    yes: _Yes = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Seal the rows that replicas of a release with no log wrote during an upgrade."""
    from app.audit.snapshot import snapshot_of
    from app.reports.recount import recount
    from app.sealed_log.sealing import enqueue
    from app.storage.database import LONG_SECONDS

    period, adopted = read_period(start, end), 0
    if not yes and not _confirm("Vouch for every row of this period that is not in the log?"):
        raise ClearslotError("Nothing was adopted. Answer y, or pass --yes.")
    with current_database(database_url) as database, snapshot_of(database, period) as snapshot:
        for leaves in snapshot.missing_leaves():
            database.write(partial(enqueue, leaves=leaves), LONG_SECONDS)
            adopted += len(leaves)
        recount(database, period)  # no running total has their entries either
    print(f"Adopted {adopted:,} rows.")


@key_commands.command("create")
def create_key(
    role: Annotated[list[Role], typer.Option(case_sensitive=False, help="May be repeated.")],
    name: Annotated[str, typer.Option(help="A note of whose it is.")] = "",
    database_url: DatabaseUrl = None,
) -> None:
    """Print a new key. From the first one on, the service needs a key."""
    from app.access import keys
    from app.storage import schema

    with open_database(database_url) as database:
        schema.migrate(database)
        key_id, secret = database.write(lambda connection: keys.create_key(connection, role, name))
    time.sleep(keys.KEY_CACHE_SECONDS)  # so that every worker knows the key once it is shown
    print(secret)
    say(f"Made key {key_id} in {database}. Only its hash is stored, so keep it now.")


@key_commands.command("list")
def list_keys(database_url: DatabaseUrl = None) -> None:
    """Show every key's id, roles and state."""
    from app.access import keys

    def as_text(moment: int | None) -> str:
        return "" if moment is None else clock.to_text(moment)[:19] + "Z"

    with current_database(database_url) as database:
        rows = [
            (
                key.id,
                ",".join(sorted(key.roles)),
                key.name,
                as_text(key.created_at),
                as_text(key.revoked_at),
            )
            for key in database.read(keys.all_keys)
        ]
    print_table(("Id", "Roles", "Name", "Created", "Revoked"), rows)


@key_commands.command("revoke")
def revoke_key(
    key: Annotated[str, typer.Argument(help="The key's id, or the key itself.")],
    database_url: DatabaseUrl = None,
) -> None:
    """Revoke a key. When this returns, no running worker accepts it."""
    from app.access import keys

    with current_database(database_url) as database:
        database.write(lambda connection: keys.revoke_key(connection, key.strip()))
    time.sleep(keys.KEY_CACHE_SECONDS)
    print("Revoked.")


def _confirm(question: str) -> bool:
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        return False
