"""Subcommands for auditors."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer
from rich.progress import Progress

from app.cli.common import (
    COULD_NOT_RUN,
    MISMATCH,
    AsJson,
    DatabaseUrl,
    From,
    To,
    current_database,
    open_input,
    print_table,
    printable,
    progress_bar,
    say,
)
from app.core.clock import Period, from_text
from app.core.errors import NotFoundError
from clearslot.wire.audits import Replay

if TYPE_CHECKING:
    from app.auctions.record import Record
    from app.storage.database import Database


commands = typer.Typer()


@commands.command()
def export(start: From = None, end: To = None, database_url: DatabaseUrl = None) -> None:
    """Write stored auctions to standard output as JSON Lines, oldest first."""
    from app.auctions import queries
    from app.audit.export import to_line

    with current_database(database_url) as database:
        for record in queries.stream(database, Period.read(start, end)):
            print(to_line(record))
    sys.stdout.flush()


@commands.command()
def audit(
    ids: Annotated[list[str] | None, typer.Argument(help="Default: every auction.")] = None,
    start: From = None,
    end: To = None,
    file: Annotated[
        str | None, typer.Option(help="Audit an export, or - for standard input, with no database.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Also solve in fractions.")] = False,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Replay stored auctions. Exits 0 if all are confirmed, 1 on a mismatch, 2 if it cannot run."""
    from app.audit import bulk
    from app.audit.export import lines

    period, wanted = Period.read(start, end), list(dict.fromkeys(ids or ()))
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar())
        if file is None:
            database = stack.enter_context(current_database(database_url))
            records = _named(database, wanted, period) if wanted else _all(database, period, bar)
            replays = bulk.replay_records(records, exact=exact)
        else:
            stream = stack.enter_context(open_input(file))
            if file != "-" and Path(file).is_file():
                stream = bar.wrap_file(stream, Path(file).stat().st_size, description="Reading")
            replays = bulk.replay_lines(lines(stream), wanted, period, exact=exact)
        raise typer.Exit(_report(replays, wanted, as_json=as_json))


@commands.command()
def compare(
    start: From = None, end: To = None, as_json: AsJson = False, database_url: DatabaseUrl = None
) -> None:
    """Total the stored auctions under each mechanism, with their bids held fixed."""
    from app.audit.bulk import compare_records

    with current_database(database_url) as database, progress_bar() as bar:
        totals, skipped = compare_records(_all(database, Period.read(start, end), bar))
    if skipped:
        say(f"Left out {skipped:,} records that cannot be compared. `clearslot audit` says why.")
    if as_json:
        print(msgspec.json.encode(totals).decode())
        return
    headings = ">Auctions", ">Slots sold", ">Revenue (CPM)", ">Other winners", ">Envious bids"
    rows = (
        (
            currency,
            name,
            t.auctions,
            t.slots_sold,
            f"{t.revenue_cpm:.2f}",
            t.other_winners,
            t.envious,
        )
        for currency, by_mechanism in sorted(totals.items())
        for name, t in by_mechanism.items()
    )
    print_table(("Currency", "Mechanism", *headings), rows)


def _all(database: "Database", period: Period, bar: Progress) -> Iterable["Record"]:
    from app.auctions import queries

    total = None if bar.disable else queries.count(database, period)
    return bar.track(queries.stream(database, period), total, description="Solving")


def _named(database: "Database", ids: list[str], period: Period) -> Iterator["Record"]:
    from app.auctions import queries

    for auction_id in ids:
        try:
            record = database.read(partial(queries.fetch, auction_id=auction_id))
        except NotFoundError:
            continue  # the summary names it
        if period == Period() or period.start <= from_text(record.created_at) < period.end:
            yield record


def _report(replays: Iterable[Replay], wanted: list[str], *, as_json: bool) -> int:
    """Print each mismatch as it is found, then a summary, and return the exit status."""
    missing = set(wanted)
    confirmed = mismatched = identical = 0
    opening = '{"mismatches": ['
    for result in replays:
        missing.discard(result.id)
        identical += result.identical
        if result.verdict == "confirmed":
            confirmed += 1
            continue
        if as_json:
            print(",\n" if mismatched else opening, json.dumps(msgspec.to_builtins(result)), end="")
        else:
            _print_mismatch(result)
        mismatched += 1
    audited = confirmed + mismatched
    if as_json:
        counts = {"audited": audited, "confirmed": confirmed, "mismatched": mismatched}
        rest = json.dumps(counts | {"identical": identical, "missing": sorted(missing)})
        print(f"{'' if mismatched else opening}], {rest[1:]}")
    else:
        print(
            f"{audited:,} audited: {confirmed:,} confirmed, {mismatched:,} mismatched. "
            f"Today's engine gives the very same answer for {identical:,}."
        )
    if missing:
        say(f"clearslot: not found: {', '.join(sorted(missing))}")
        if any(map(os.path.isfile, missing)):
            say("clearslot: to audit an export, put --file before its name.")
    elif not audited:
        say("clearslot: there was nothing to audit.")
    return MISMATCH if mismatched else COULD_NOT_RUN if missing else 0


def _print_mismatch(result: Replay) -> None:
    print(printable(f"MISMATCH {result.id}"))
    for found in result.differences:
        place = f"slot {found.slot}, " if found.slot else ""
        values = f"stored {found.stored!r}, expected {found.expected!r}. "
        shown = "" if found.stored is found.expected is None else values
        print(printable(f"  {found.check}: {place}{found.field}: {shown}{found.detail}"))
