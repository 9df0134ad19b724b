"""Subcommands that clear auctions."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import msgspec
import typer

from app.cli.common import (
    AsJson,
    DatabaseUrl,
    open_input,
    print_table,
    say,
)
from app.core.errors import BodyTooLargeError
from app.core.money import UNITS, amount
from app.core.settings import Settings

commands = typer.Typer()

Port = Annotated[int | None, typer.Option(help="Default: 8000.")]


@commands.command()
def serve(
    host: Annotated[str | None, typer.Option(help="Default: 127.0.0.1.")] = None,
    port: Port = None,
    workers: Annotated[int | None, typer.Option(help="Over 1 needs PostgreSQL.")] = None,
    database_url: DatabaseUrl = None,
) -> None:
    """Migrate the database, warm the kernel and serve."""
    from app.service import server

    server.serve(Settings.load(host=host, port=port, workers=workers, database_url=database_url))


@commands.command()
def demo(
    port: Port = None,
    auctions: Annotated[int, typer.Option(min=1, help="How many to make.")] = 600,
) -> None:
    """Serve a scratch database of synthetic auctions and events, and delete it on exit."""
    from app.service import server
    from app.service.demo import fill

    with TemporaryDirectory(prefix="clearslot-demo-") as folder:
        url = f"sqlite:///{Path(folder, 'demo.db')}"
        settings = Settings.load(host="127.0.0.1", port=port, workers=1, database_url=url)
        say(f"Making {auctions:,} synthetic auctions for http://127.0.0.1:{settings.port}/console")
        fill(settings, auctions)
        server.serve(settings)


@commands.command()
def run(
    file: Annotated[str, typer.Argument(help="An auction as JSON, or - for standard input.")],
    as_json: AsJson = False,
) -> None:
    """Clear one auction, with no server or database."""
    from app.auctions.clearing import clear_new
    from app.auctions.request import read_request
    from engine.ads import Budget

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
