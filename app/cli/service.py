"""Subcommands that clear auctions and look after the database."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import msgspec
import typer

from app import clock
from app.cli.common import (
    AsJson,
    DatabaseUrl,
    current_database,
    open_input,
    print_table,
    progress_bar,
    say,
)
from app.errors import BodyTooLargeError, ClearslotError
from app.money import UNITS, amount
from app.settings import Settings

Port = Annotated[int | None, typer.Option(help="Default: 8000.")]


def serve(
    host: Annotated[str | None, typer.Option(help="Default: 127.0.0.1.")] = None,
    port: Port = None,
    workers: Annotated[int | None, typer.Option(help="Over 1 needs PostgreSQL.")] = None,
    database_url: DatabaseUrl = None,
) -> None:
    """Migrate the database, warm the kernel and serve."""
    from app.web import server

    server.serve(Settings.load(host=host, port=port, workers=workers, database_url=database_url))


def demo(
    port: Port = None,
    auctions: Annotated[int, typer.Option(min=1, help="How many to make.")] = 600,
) -> None:
    """Serve a scratch database of synthetic auctions and events, and delete it on exit."""
    from app.demo import fill
    from app.web import server

    with TemporaryDirectory(prefix="clearslot-demo-") as folder:
        url = f"sqlite:///{Path(folder, 'demo.db')}"
        settings = Settings.load(host="127.0.0.1", port=port, workers=1, database_url=url)
        say(f"Making {auctions:,} synthetic auctions for http://127.0.0.1:{settings.port}/console")
        fill(settings, auctions)
        server.serve(settings)


def run(
    file: Annotated[str, typer.Argument(help="An auction as JSON, or - for standard input.")],
    as_json: AsJson = False,
) -> None:
    """Clear one auction, with no server or database."""
    from app.auctions.clearing import clear_new
    from app.auctions.request import read_request
    from engine.solver import Budget

    settings = Settings.load()
    with open_input(file) as stream:
        body = stream.read(settings.max_body_bytes + 1)
    if len(body) > settings.max_body_bytes:
        raise BodyTooLargeError(f"The file is over the limit of {settings.max_body_bytes:,} bytes.")
    request = read_request(body, settings)
    answer = clear_new(request, settings.currency, Budget(settings.solver_budget)).answer
    if as_json:
        sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(answer)) + b"\n")
        return
    rows = []
    for slot in answer.slots:
        won = slot.winner
        sale = (
            (won.advertiser, amount(won.price), UNITS[won.pricing]) if won else ("(unsold)", "", "")
        )
        rows.append((slot.id, *sale, amount(slot.price_cpm)))
    print_table(("Slot", "Winner", ">Pays", "", ">Slot price (CPM)"), rows)
    print(f"Expected revenue: {amount(answer.revenue_cpm)} {answer.currency} {UNITS['cpm']}")
    if request.auction.seed is None:
        say(f'Any tie went by lottery. To repeat the draw, add "seed": {answer.seed}.')


def migrate(database_url: DatabaseUrl = None) -> None:
    """Create the database's tables, or upgrade them."""
    from app.storage import schema
    from app.storage.database import Database

    with Database(Settings.load(database_url=database_url)) as database:
        revision = schema.migrate(database)
        print(f"The database {database} is up to date, at revision {revision}.")


def prune(
    before: Annotated[str, typer.Option(help="An ISO 8601 date or time, excluded.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Delete old auctions. The ledger stays, and so does all that can still be billed."""
    from app.auctions import queries
    from app.billing import retention

    asked = clock.from_text(before, "--before")
    cutoff = retention.latest_prunable(asked, Settings.load().event_window)
    if cutoff < asked:
        say(f"Keeping auctions from {clock.to_text(cutoff)} on: they can still be billed.")
    with current_database(database_url) as database:
        total, deleted = queries.count(database, clock.Period(end=cutoff)), 0
        if (
            total
            and not yes
            and not _agrees(f"Delete {total:,} auctions from {database} for good?")
        ):
            raise ClearslotError("Nothing was deleted. Answer y, or pass --yes.")
        with progress_bar() as bar:
            task = bar.add_task("Deleting", total=total)
            for count in retention.prune(database, cutoff):
                deleted += count
                bar.advance(task, count)
    print(f"Deleted {deleted:,} auctions.")


def _agrees(question: str) -> bool:
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        return False
