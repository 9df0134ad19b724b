"""An audit that is stopped halfway gives its cause, and no traceback from the queries under way."""

import gc

import pytest

from app.audit import snapshot
from app.core.errors import ClearslotError
from harness.in_process import run
from harness.servers import sql
from tests.support.auctions import example
from tests.support.clearing import cleared, fill


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reading", ["the queue of leaves", "the rows with no leaf"])
def test_an_aborted_audit_says_only_why(database, monkeypatch, caplog, reading):
    def check_part(part, scope):
        raise ClearslotError("A worker process died.")

    fill(database, [cleared(example(id=f"a{n}")) for n in range(3)])
    if reading == "the rows with no leaf":
        sql(database, "DELETE FROM log_queue")
    # A part for each row, so that the first is checked while the query has more to give.
    monkeypatch.setattr(snapshot, "KEYS_AT_ONCE", 1)
    monkeypatch.setattr(snapshot, "_ROW_BYTES", 2**30)
    monkeypatch.setattr(snapshot, "check_part", check_part)
    done = run("audit", database_url=database)
    gc.collect()  # which ends the queries that were left
    assert (done.returncode, done.stderr) == (2, "clearslot: A worker process died.\n")
    assert caplog.text == ""
