"""Subcommands that clear auctions: the server, the demo, and one auction from a file."""

import shlex
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import msgspec
import typer

from app.cli.common import AsJson, DatabaseUrl, open_input, print_table, progress_bar, say
from app.core.errors import BodyTooLargeError
from app.core.money import UNITS, amount
from app.core.settings import Settings

commands = typer.Typer()

Port = Annotated[int | None, typer.Option(help="Default: 8000.")]

_DEMO_GUIDE = """
The demo is an outdoor shop that sells sponsored listings. All of its data is made up.

In another terminal, you can check every bill, or look for a better floor:
  {program} audit --database-url {url}
  {program} floors --placement search --database-url {url}

Where to look:
  {address}/console          revenue, advertisers, and what needs attention
  {address}/console/billing  statements, and a month to close
  {address}/docs             the API, to try out

Press Ctrl-C to stop the demo and delete its data."""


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
    auctions: Annotated[int, typer.Option(min=1, help="How many to make.")] = 12_000,
) -> None:
    """Serve a synthetic shop from a scratch database, and delete it on exit."""
    from app.sealed_log.signing import make_key
    from app.service import server
    from app.service.demo import DAYS, fill
    from app.service.warmup import compile_progress, warm_up

    with TemporaryDirectory(prefix="clearslot-demo-") as folder:
        url, key = f"sqlite:///{Path(folder, 'demo.db')}", Path(folder, "signing.key")
        settings = Settings.load(
            host="127.0.0.1",
            port=port,
            workers=1,
            database_url=url,
            signing_key_file=key,
            log_level="warning",  # so that the guide stays on the screen
        )
        say(f"Making {auctions:,} synthetic auctions over {DAYS} days, with clicks and sales.")
        say("The first start also compiles the solver, which takes about a minute.")
        with compile_progress():
            warm_up()
        make_key(key)
        with progress_bar() as bar:
            task = bar.add_task("Running the shop", total=auctions)
            fill(settings, auctions, progress=lambda count: bar.advance(task, count))
        address = f"http://127.0.0.1:{settings.port}"
        guide = _DEMO_GUIDE.format(address=address, url=shlex.quote(url), program=sys.argv[0])
        print(guide, file=sys.stderr)
        server.serve(settings)


@commands.command()
def run(
    file: Annotated[str, typer.Argument(help="An auction as JSON, or - for standard input.")],
    as_json: AsJson = False,
) -> None:
    """Clear one auction, with no server or database."""
    from app.auctions.clearing import clear_new
    from app.auctions.request import read_request
    from app.service.warmup import compile_progress
    from engine.ads import WorkLimit

    settings = Settings.load()
    with open_input(file) as stream:
        body = stream.read(settings.max_body_bytes + 1)
    if len(body) > settings.max_body_bytes:
        raise BodyTooLargeError(f"The file is over the limit of {settings.max_body_bytes:,} bytes.")
    with compile_progress():
        request = read_request(body, settings)
        answer = clear_new(request, settings.currency, WorkLimit(settings.solver_budget)).answer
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
