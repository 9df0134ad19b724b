"""The audit of periods, statements and credits, in a database and in its archive."""

import json
from contextlib import ExitStack
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from msgspec import structs

from app.core import clock
from app.sealed_log import sealing
from app.statements import closing
from app.statements.tables import CreditRow, credits, leaf_of
from app.storage import bulk
from harness.in_process import at, audit, opened, run
from harness.servers import sql
from tests.support.histories import archive, copy_of
from tests.support.needs import DATABASES, open_database
from tests.support.statements import credit, day, succeeds, two_months, win

ON_BOTH = pytest.mark.parametrize("books", DATABASES, indirect=True)


@pytest.fixture(scope="module")
def true_books(tmp_path_factory):
    """January and February are closed. March has a click each of acme and bolt, and a credit."""
    made = {}

    def make(kind):
        url = stack.enter_context(open_database(kind, tmp_path_factory.mktemp(kind)))
        with opened(url) as store:
            two_months(store, url)
            win(store, day("03-10"), "march", "click", price=1.003)
            win(store, day("03-11"), "march-bolt", "click", advertiser="bolt")
        with at(day("03-12")):
            credit(url, "march", "0.10")
            succeeds(url, "log", "seal")
        return url

    with ExitStack() as stack:
        yield lambda kind: made.get(kind) or made.setdefault(kind, make(kind))


@pytest.fixture
def books(request, true_books, tmp_path):
    with copy_of(true_books(getattr(request, "param", "sqlite")), tmp_path) as url:
        yield url


def findings(url, folder):
    """What the database gives. Its archive, in small parts, must agree."""
    run("recount", database_url=url)  # an archive has no running totals to give an edit away
    found = audit(database_url=url).found
    assert audit("--archive", archive(folder / "archive", url)).found == found
    return found


def close_march(url):
    with at(day("04-02")):
        succeeds(url, "close", "2025-03")


@ON_BOTH
def test_true_statements_are_worked_out_from_any_range_that_has_their_entries(books, tmp_path):
    close_march(books)
    assert findings(books, tmp_path) == set()
    assert "Period 2025-02: 2 statements, worked out again" in succeeds(books, "audit")
    for n, (start, end, expected) in enumerate(
        (
            ("2025-03-01", "2025-04-03", {"2025-02": False, "2025-03": True}),
            ("2025-03-02T00:00:01", "2025-04-01", {}),
            ("2025-04-01", "2025-05-01", {"2025-03": False}),
        )
    ):
        period = "--from", start, "--to", end
        folder = archive(tmp_path / str(n), books, *period)
        for result in (audit(*period, database_url=books), audit("--archive", folder)):
            assert result.found == set()
            assert {each["id"]: each["worked_out"] for each in result.periods} == expected


FORGED_ENTRY = (
    "INSERT INTO ledger (auction_created_at, auction_id, slot, type, advertiser, pricing, currency,"
    " amount_nanos, predicted_nanoclicks, occurred_at, recorded_at, ad)"
    " SELECT auction_created_at, auction_id, slot, 'click', advertiser, pricing, currency,"
    " 1000000000, 0, occurred_at, recorded_at, ad FROM ledger WHERE auction_id = 'free'"
)
FORGED_STATEMENT = (
    "INSERT INTO statements SELECT 9, period, until, 'cora', currency, lines, total,"
    " brought_forward, due, carried, decimals, checkpoint FROM statements WHERE number = 4"
)
EDITS = {
    "changed statement": (
        "UPDATE statements SET due = '2.01' WHERE number = 2",
        {("statement 2", "changed"), ("statement 2", "statement"), ("period 2025-01", "period")},
    ),
    "missing statement": (
        "DELETE FROM statements WHERE number = 4",
        {("statement 4", "missing"), ("period 2025-02", "period")},
    ),
    "added statement": (FORGED_STATEMENT, {("statement 9", "unsealed")}),
    "removed credit": (
        "DELETE FROM credits WHERE id = 'second'",
        {("credit second", "missing"), ("statement 4", "statement")},
    ),
    "credit removed before its close": (
        "DELETE FROM credits WHERE id = 'march'",
        {("credit march", "missing")},
    ),
    "reopened period": (
        "DELETE FROM periods WHERE id = '2025-02'",
        {("period 2025-02", "missing"), ("statement 3", "statement"), ("statement 4", "statement")},
    ),
    "entry slipped into a closed period": (
        FORGED_ENTRY,
        {(f"entry free {day('01-12')} top click", "unsealed")},
    ),
}


@ON_BOTH
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_behind_the_services_back_is_found(books, tmp_path, edit):
    statement, expected = EDITS[edit]
    sql(books, statement)
    assert findings(books, tmp_path) == expected
    assert audit("--from", "2025-01-02", database_url=books).found == expected


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE statements SET lines = 'x', decimals = 'y' WHERE number = 1",
        "UPDATE statements SET total = '1e999999999' WHERE number = 1",
        "UPDATE periods SET until = 'x', log_size = 1.5 WHERE number = 1",
        "UPDATE periods SET checkpoint = '', totals = 5, closed_at = 'x' WHERE number = 1",
        "UPDATE credits SET amount_nanos = 'x', reverses = 7, occurred_at = '' WHERE id = 'first'",
    ],
)
def test_a_value_of_the_wrong_kind_is_a_finding_and_no_crash(books, tmp_path, edit):
    sql(books, edit)
    for result in (audit(database_url=books), audit("--archive", archive(tmp_path / "a", books))):
        assert "changed" in {check for _, check in result.found}


@pytest.mark.parametrize(
    ("table", "change", "expected"),
    [
        ("statements", lambda row: row | {"advertiser": "cora"}, ("statement 4", "changed")),
        ("statements", lambda row: None, ("statement 4", "missing")),
        ("credits", lambda row: None, ("credit march", "missing")),
        ("cited_periods", lambda row: None, ("period 2025-02", "period")),
    ],
)
def test_an_edit_of_an_archives_own_files_is_found(books, tmp_path, table, change, expected):
    file = max((archive(tmp_path / "archive", books) / table).iterdir())
    stored = pq.read_table(file)
    *rows, last = stored.to_pylist()
    pq.write_table(
        pa.Table.from_pylist([*rows, *filter(None, [change(last)])], stored.schema), file
    )
    assert expected in audit("--archive", tmp_path / "archive").found


def skipping(method, name):
    """A close that passes over what `name` picks out, and otherwise keeps its books in order."""
    true = getattr(closing._PeriodDraft, method)
    return patch.object(closing._PeriodDraft, method, lambda self, x: name(x) or true(self, x))


def altering(change):
    """A close that changes its period and its statements before it seals them."""
    true = closing._PeriodDraft.finish
    return patch.object(closing._PeriodDraft, "finish", lambda *given: change(*true(*given)))


def in_period(**changes):
    return altering(lambda period, rows: (structs.replace(period, **changes), rows))


def in_first_statement(**changes):
    return altering(lambda period, rows: (period, [structs.replace(rows[0], **changes), *rows[1:]]))


ACME, MARCH = ("statement 5", "statement"), ("period 2025-03", "period")
FALSE_CLOSES = {
    "an entry left out": (skipping("_add", lambda entry: entry.auction_id == "march"), {ACME}),
    "an advertiser left out": (skipping("_add", lambda entry: entry.advertiser == "bolt"), {MARCH}),
    "a credit left out": (skipping("add_credits", lambda _: True), {ACME}),
    "a carry dropped": (
        patch.object(closing._PeriodDraft, "brought_forward", lambda *_: {}),
        {ACME},
    ),
    "rounded down": (in_first_statement(due="0.90", carried="0.007"), {ACME, MARCH}),
    "another period's name": (in_first_statement(period="2025-02"), {ACME}),
    "a gap in the numbers": (in_first_statement(number=7), {MARCH}),
    "false totals": (in_period(totals=json.dumps([]).encode()), {MARCH}),
    "closed too soon": (in_period(closed_at=day("03-20")), {MARCH}),
    "a false root": (
        patch.object(
            closing, "Checkpoint", lambda o, n, _, true=closing.Checkpoint: true(o, n, bytes(32))
        ),
        {MARCH},
    ),
}


@pytest.mark.parametrize("forgery", FALSE_CLOSES)
def test_a_false_close_is_found_though_it_is_sealed(books, tmp_path, forgery):
    forging, expected = FALSE_CLOSES[forgery]
    with forging:
        close_march(books)
    assert findings(books, tmp_path) == expected


@ON_BOTH
def test_an_entry_that_was_kept_out_of_a_closes_checkpoint_is_found(books, tmp_path):
    with opened(books) as store:
        win(store, day("03-31"), "held", "click")
    with patch.object(sealing, "seal_all"):
        close_march(books)
    assert findings(books, tmp_path) == {(f"entry held {day('03-31')} top click", "period")}


@pytest.mark.parametrize(
    ("advertiser", "nanos", "reverses"),
    [
        ("acme", -1, None),
        ("cora", 1, None),
        ("acme", -1, "none"),
        ("acme", -1, "march"),
        ("acme", -500_000_000, "first"),
        ("acme", 500_000_000, "undone"),
    ],
)
def test_a_false_credit_is_found_though_it_is_sealed(books, tmp_path, advertiser, nanos, reverses):
    row = CreditRow("false", clock.now(), advertiser, "USD", None, nanos, "Why", reverses, None)
    sql(books, "DROP INDEX credits_by_reversed")
    with opened(books) as store:
        store.write(lambda connection: bulk.insert(connection, credits, [structs.astuple(row)]))
        store.write(lambda connection: sealing.enqueue(connection, [leaf_of(row)]))
    assert findings(books, tmp_path) == {("credit false", "credit")}
