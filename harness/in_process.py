"""The commands, the database and the clock of the service, used from within this process."""

import io
import json
import os
import sys
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

from app.cli import main
from app.core import clock
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from harness.servers import environment

WINDOW = 7 * clock.DAY


def run(*arguments, **settings):
    """The command line in this process, which saves loading the solver for each of many audits."""
    out, err = io.StringIO(), io.StringIO()
    with ExitStack() as stack:
        stack.enter_context(patch.object(sys, "argv", ["clearslot", *map(str, arguments)]))
        stack.enter_context(patch.dict(os.environ, environment(**settings), clear=True))
        stack.enter_context(redirect_stdout(out))
        stack.enter_context(redirect_stderr(err))
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    return SimpleNamespace(returncode=status, stdout=out.getvalue(), stderr=err.getvalue())


def audit(*arguments, **settings):
    """The JSON summary, with its exit `status` and the (row, check) pairs that it has `found`."""
    done = run("audit", "--json", *arguments, **settings)
    assert done.returncode in (0, 1), done.stderr
    summary = json.loads(done.stdout)
    found = {(finding["row"], finding["check"]) for finding in summary["findings"]}
    found |= {(f"auction {replay['id']}", "mismatch") for replay in summary["mismatches"]}
    assert done.returncode == bool(found)
    return SimpleNamespace(**summary, status=done.returncode, found=found)


@contextmanager
def opened(url):
    with Database(Settings(database_url=url)) as database:
        migrate(database)
        yield database


def at(moment):
    return patch.object(clock, "now", lambda: moment)
