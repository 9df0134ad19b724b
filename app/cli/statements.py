"""The subcommands for whoever sends the bills: close, credit and statements."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.common import (
    AsJson,
    DatabaseUrl,
    current_database,
    print_json,
    print_table,
    printable,
    progress_bar,
)
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.core.text import SURROGATE

if TYPE_CHECKING:
    from app.storage.database import Database
    from clearslot.wire.statements import Statement

commands = typer.Typer()


@commands.command()
def close(
    period: Annotated[str, typer.Argument(help="A month such as 2026-11, or any id with --until.")],
    until: Annotated[
        str | None, typer.Option(help="A date or time, excluded. Default: the month's end.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="An IANA name such as Europe/Paris. Default: UTC.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the totals, and store nothing.")
    ] = False,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Close a period and make its statements. That cannot be undone."""
    from app.statements.closing import CloseRequest, close_period, end_of_month
    from clearslot.wire.statements import PeriodEnd

    if until is None and (until := end_of_month(period)) is None:
        raise ClearslotError("Name a month, such as 2026-11, or say when it ends with --until.")
    end = PeriodEnd(until, time_zone)
    request, settings = CloseRequest.read(period, end, dry_run=dry_run), Settings.load()
    with current_database(database_url) as database, progress_bar() as bar:
        task = bar.add_task("Closing", total=None)
        closed, created, _ = close_period(
            database, settings, request, lambda n, of: bar.update(task, completed=n, total=of)
        )
    if as_json:
        print_json(closed)
        return
    verb = "Closed" if created else "Would close" if closed.dry_run else "Had already closed"
    print(f"{verb} {closed.id}, until {closed.until}: {closed.statements:,} statements.")
    if rows := [(each.currency, each.statements, each.total, each.due) for each in closed.totals]:
        print_table(("Currency", ">Statements", ">Total", ">Due"), rows)
    if closed.dry_run:
        print("This was a dry run: nothing was stored.")


@commands.command()
def credit(
    name: Annotated[str, typer.Argument(metavar="ID", help="A new id, which makes a retry safe.")],
    reason: Annotated[str, typer.Option(help="It is shown on the statement.")],
    advertiser: Annotated[str | None, typer.Option(help="Who gets the money back.")] = None,
    amount: Annotated[str | None, typer.Option(help="Over 0, such as 12.50.")] = None,
    currency: Annotated[
        str | None, typer.Option(help="Default: the campaign's, or CLEARSLOT_CURRENCY.")
    ] = None,
    campaign: Annotated[str | None, typer.Option(help="One of the advertiser's.")] = None,
    reverses: Annotated[str | None, typer.Option(help="Undo the credit with this id.")] = None,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Give an advertiser money back on its next statement, or undo a credit."""
    from app.campaigns.validation import to_struct
    from app.statements.credits import put_credit
    from clearslot.wire.statements import Credit

    terms = {"advertiser": advertiser, "amount": amount, "currency": currency, "campaign": campaign}
    sent = to_struct(terms | {"reason": reason, "reverses": reverses}, Credit)
    with current_database(database_url) as database:
        stored, created = put_credit(database, Settings.load(), name, sent)
    if as_json:
        print_json(stored)
        return
    money = f"{stored.amount.lstrip('-')} {stored.currency}"
    what = f"takes back {money} from" if stored.reverses else f"gives {money} to"
    repeat = "" if created else " It was stored already."
    print(printable(f"{stored.id} {what} {stored.advertiser}.{repeat}"))


@commands.command()
def statements(
    period: Annotated[str | None, typer.Option(help="Only those of this period's id.")] = None,
    advertiser: Annotated[str | None, typer.Option(help="Only this advertiser's.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print a row for each line.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print each as a line of JSON.")] = False,
    database_url: DatabaseUrl = None,
) -> None:
    """List statements, in order of number."""
    from app.statements import store

    if as_csv and as_json:
        raise ClearslotError("Give --csv or --json, and not both.")
    if advertiser and SURROGATE.search(advertiser):
        raise ClearslotError("--advertiser is not valid text. Check the terminal's encoding.")
    with current_database(database_url) as database:
        found = _each_statement(database, period, advertiser)
        if as_csv:
            file = store.statements_file()
            for each in found:
                file.add(store.csv_rows([each]))
            sys.stdout.buffer.writelines(file.chunks())
        elif as_json:
            for each in found:
                print_json(each)
        else:
            print_table(
                (">Number", "Period", "Advertiser", "Currency", ">Total", ">Due"),
                ((s.number, s.period, s.advertiser, s.currency, s.total, s.due) for s in found),
            )


def _each_statement(
    database: "Database", period: str | None, advertiser: str | None
) -> Iterator["Statement"]:
    from app.statements.store import statement_page

    read_page = partial(statement_page, period=period, advertiser=advertiser, limit=1000)
    cursor: str | None = ""
    while cursor is not None:
        page = database.read(partial(read_page, cursor=cursor))
        yield from page.items
        cursor = page.next_cursor
