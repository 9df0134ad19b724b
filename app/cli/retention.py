"""The subcommand that deletes old auctions."""

from typing import Annotated

import typer

from app.cli.common import (
    DatabaseUrl,
    current_database,
    progress_bar,
    say,
)
from app.core import clock
from app.core.errors import ClearslotError
from app.core.settings import Settings

commands = typer.Typer()


@commands.command()
def prune(
    before: Annotated[str, typer.Option(help="An ISO 8601 date or time, excluded.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Delete old auctions. The ledger stays, and so does all that can still be billed."""
    from app.auctions import store
    from app.billing import retention
    from app.sealed_log.sealing import seal_all

    asked, window = clock.from_text(before, "--before"), Settings.load().event_window
    cutoff = retention.latest_prunable(asked, window)
    if cutoff < asked:
        say(f"Keeping auctions from {clock.to_text(cutoff)} on: they can still be billed.")
    with current_database(database_url) as database:
        total, deleted, kept = store.count(database, clock.Period(end=cutoff)), 0, 0
        if total and not yes and not agrees(f"Delete {total:,} auctions from {database} for good?"):
            raise ClearslotError("Nothing was deleted. Answer y, or pass --yes.")
        seal_all(database)
        with progress_bar() as bar:
            task = bar.add_task("Deleting", total=total)
            for batch in retention.prune(database, cutoff, window):
                deleted, kept = deleted + batch.deleted, kept + batch.kept
                bar.advance(task, sum(batch))
    if kept:
        say(f"Keeping {kept:,} auctions that have not been in the sealed log for a billing window.")
    print(f"Deleted {deleted:,} auctions.")


def agrees(question: str) -> bool:
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        return False
