"""The `clearslot` command. Each subcommand imports what it needs, so that `--help` is instant."""

import gc
import io
import logging
import os
import sys
import traceback
from importlib.metadata import version
from typing import Annotated

import typer

from app.cli import admin, audits, campaigns, forecasts, service, statements
from app.cli.common import COULD_NOT_RUN, say
from app.core.errors import ClearslotError

cli = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for module in (service, admin, campaigns, statements, audits, forecasts):
    cli.add_typer(module.commands)
cli.add_typer(admin.log_commands)
cli.add_typer(admin.key_commands)


def _show_version(asked: bool) -> None:
    if asked:
        print(version("clearslot"))
        raise typer.Exit


@cli.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Clear ad auctions at the lowest competitive equilibrium, bill them, and audit them."""


def main() -> None:
    """Run the command line. Exit with 1 if an audit finds a mismatch, and 2 on any error."""
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    logging.getLogger("clearslot").addHandler(logging.NullHandler())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    try:
        cli(sys.argv[1:] or ["--help"])  # `no_args_is_help` differs between versions of Click
    except ClearslotError as error:
        lines = [f"{f.pointer}: {f.detail}" if f.pointer else f.detail for f in error.faults]
        for line in lines or [getattr(error, "cause", str(error))]:
            say(f"clearslot: {line}")
        sys.exit(COULD_NOT_RUN)
    except OSError as error:
        say(f"clearslot: {error.filename or 'cannot go on'}: {error.strerror or error}.")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
        sys.exit(COULD_NOT_RUN)
    except Exception:  # Python would exit with 1, which here means a mismatch
        traceback.print_exc()
        sys.exit(COULD_NOT_RUN)
