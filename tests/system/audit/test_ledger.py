"""The audit of the log and the ledger names each edited row, in a database and in an archive."""

import json
import shutil
from contextlib import ExitStack
from decimal import Decimal
from types import SimpleNamespace

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sqlalchemy import delete, insert, select, update

from app.archives import reading
from app.archives.layout import auctions_and_wins
from app.auctions.tables import auctions
from app.billing.tables import ledger
from app.campaigns.tables import versions
from app.core import clock
from app.sealed_log import sealing, tree
from app.sealed_log.leaves import PrunedAuction, prune_leaf
from harness.in_process import audit, run
from harness.servers import ROOT, engine_for, sql
from tests.support.auctions import example
from tests.support.clearing import cleared
from tests.support.histories import archive, copy_of, live_through, rebuild_log, totals
from tests.support.needs import DATABASES, open_database


@pytest.fixture(scope="module")
def histories(tmp_path_factory):
    made = {}
    with ExitStack() as stack:

        def on(kind):
            if kind not in made:
                folder = tmp_path_factory.mktemp(kind)
                made[kind] = live_through(folder, stack.enter_context(open_database(kind, folder)))
                made[kind].archive = archive(folder / "archive", made[kind].url)
            return made[kind]

        yield on


@pytest.fixture(params=DATABASES)
def history(request, histories):
    return histories(request.param)


@pytest.fixture
def copy(history, tmp_path):
    with copy_of(history.url, tmp_path) as url:
        yield url


@pytest.fixture
def folder(histories, tmp_path):
    return shutil.copytree(histories("sqlite").archive, tmp_path / "archive")


class DatabaseEditor:
    def __init__(self, url):
        self.engine = engine_for(url)

    def _do(self, statement, table, key):
        with self.engine.begin() as connection:
            result = connection.execute(statement.where(*(table.c[k] == v for k, v in key.items())))
            return dict(result.mappings().one()) if result.returns_rows else None

    def get(self, table, **key):
        return self._do(select(table), table, key)

    def remove(self, table, **key):
        self._do(delete(table), table, key)

    def change(self, table, changes, **key):
        self._do(update(table).values(changes), table, key)

    def add_like(self, table, changes, **key):
        row = self.get(table, **key) | changes
        with self.engine.begin() as connection:
            connection.execute(insert(table).values(row))

    def columns_of(self, record):
        return {
            name: getattr(record, name) for name in ("id", "seed", "digest", "outcome", "request")
        }


class ArchiveEditor:
    """Edits each copy of a row, in its own table and among those that are cited."""

    def __init__(self, folder):
        self.folder = folder

    def _rewrite(self, pattern, key, edit):
        for file in self.folder.glob(pattern):
            table = pq.read_table(file)
            rows = [
                new
                for row in table.to_pylist()
                for new in (edit(row) if key.items() <= row.items() else [row])
            ]
            pq.write_table(pa.Table.from_pylist(rows, table.schema), file)

    def get(self, table, **key):
        rows = pq.read_table(self.folder / table.name).to_pylist()
        row = next(row for row in rows if key.items() <= row.items())
        times = {k: clock.from_text(v.isoformat()) for k, v in row.items() if k.endswith("_at")}
        return row | times | ({"content": row["content"].encode()} if "content" in row else {})

    def remove(self, table, **key):
        self._rewrite(f"*{table.name}/*", key, lambda row: [])

    def change(self, table, changes, **key):
        for pattern in (f"*{table.name}/*", *["cited_ads.parquet"] * (table is versions)):
            self._rewrite(pattern, key, lambda row: [row | changes])

    def add_like(self, table, changes, **key):
        self._rewrite(f"{table.name}/*", key, lambda row: [row, row | changes])

    def columns_of(self, record):
        return auctions_and_wins([record])[0].to_pylist()[0]


def forged(editor, name):
    """A sound record of other bids, at the time of the auction `unbilled`."""
    request = example(id=name)
    request["bids"].pop()
    return editor.columns_of(
        cleared(request, editor.get(auctions, id="unbilled")["created_at"]).record
    )


def change_old_ad(editor):
    key = {"kind": "ad", "id": "boot", "version": 1}
    content = editor.get(versions, **key)["content"]
    assert b'"value":1.0' in content
    editor.change(versions, {"content": content.replace(b'"value":1.0', b'"value":1.5')}, **key)


CLICK = {"auction_id": "inline", "type": "click"}
SHOWN = {"auction_id": "shown", "type": "impression"}
FREE = {"predicted_nanoclicks": 0}
# What is done, and the row and the check that must then be named.
EDITS = {
    "auction deleted": (lambda e: e.remove(auctions, id="unbilled"), "auction unbilled", "missing"),
    "auction inserted": (
        lambda e: e.add_like(auctions, forged(e, "extra"), id="unbilled"),
        "auction extra",
        "unsealed",
    ),
    "auction rewritten": (
        lambda e: e.change(auctions, forged(e, "unbilled"), id="unbilled"),
        "auction unbilled",
        "changed",
    ),
    "charge raised": (
        lambda e: e.change(ledger, {"amount_nanos": 1_120_000_001}, **CLICK),
        "entry inline top click",
        "changed",
    ),
    "charge removed": (lambda e: e.remove(ledger, **CLICK), "entry inline top click", "missing"),
    "charge invented": (
        lambda e: e.add_like(
            ledger, {"type": "click", "amount_nanos": 1_120_000_000} | FREE, **SHOWN
        ),
        "entry shown top click",
        "unsealed",
    ),
    "void with no charge": (
        lambda e: e.add_like(ledger, {"type": "void", "amount_nanos": -1} | FREE, **SHOWN),
        "entry shown top void",
        "void",
    ),
    "old version changed": (change_old_ad, "ad boot 1", "changed"),
}


def named(result):
    """Without the time in an entry's name."""
    rows = ((row.split(), check) for row, check in result.found)
    return {(" ".join(w[:2] + w[3:] if w[0] == "entry" else w), check) for w, check in rows}


def test_an_honest_history_raises_no_alarm_and_gives_the_spend_reports_totals(history):
    assert any(Decimal(row["waived"]) for row in history.spend)
    assert history.pruned_proof["index"] == 0
    for source in (["--database-url", history.url], ["--archive", history.archive]):
        result = audit(*source, "--checkpoint", history.checkpoint, "--exact")
        assert (result.found, result.confirmed, result.entries_of_pruned) == (set(), 10, 3)
        assert totals(result.totals) == totals(history.spend)
        assert [(prune["auctions"], prune["flagged"]) for prune in result.prunes] == [(5, False)]
        assert result.log["extends"] == result.log["end_leaf"] == result.log["size"]
        text = run("audit", *source).stdout
        assert "5 auctions, after a billing window of 7 days" in text
        assert history.spend[0]["spend"] in text


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_to_the_database_is_named_and_a_rebuilt_log_fails_a_kept_checkpoint(
    history, copy, tmp_path, edit
):
    do, row, check = EDITS[edit]
    do(DatabaseEditor(copy))
    run("recount", database_url=copy)  # or the running totals would give it away too
    result = audit(database_url=copy)
    assert (row, check) in named(result)
    if row != "ad boot 1":  # whose auctions fail too
        assert {name for name, _ in named(result)} == {row}
    assert audit("--archive", archive(tmp_path / "edited", copy)).found == result.found

    rebuild_log(copy)
    left = {check for _, check in audit(database_url=copy).found}
    assert left == {"charge raised": {"entry"}, "void with no charge": {"void"}}.get(
        edit, {"mismatch"} if row == "ad boot 1" else set()
    )
    for source in (["--database-url", copy], ["--archive", archive(tmp_path / "rebuilt", copy)]):
        assert ("log", "checkpoint") in audit(*source, "--checkpoint", history.checkpoint).found


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_to_an_archive_is_named(folder, edit):
    do, row, check = EDITS[edit]
    do(ArchiveEditor(folder))
    assert (row, check) in named(audit("--archive", folder))


STORED = {"auction_id": "stored-2", "type": "click"}  # of which half was waived
# Wrong entries that a faulty service might write and seal.
MISTAKES = {
    "advertiser": ({"advertiser": "bolt"}, CLICK, ("entry inline top click", "entry")),
    "currency": ({"currency": "EUR"}, CLICK, ("entry inline top click", "entry")),
    "slot": ({"slot": "a b"}, CLICK, ("entry inline a%20b click", "entry")),
    "auction": ({"auction_id": "never"}, CLICK, ("entry never top click", "entry")),
    "campaign": (
        {"campaign": "spring", "sequence": 9},
        STORED,
        ("entry stored-2 top click", "entry"),
    ),
    "day": ({"budget_day": "2020-01-01"}, STORED, ("entry stored-2 top click", "entry")),
    "waived": ({"waived_nanos": 0}, STORED, ("entry stored-2 top click", "entry")),
    "past the budget": (
        {"amount_nanos": 10**9, "waived_nanos": 0},
        STORED,
        ("entry stored-2 top click", "budget"),
    ),
    "cut too far": (
        {"amount_nanos": 0, "waived_nanos": 10**9},
        STORED,
        ("entry stored-2 top click", "budget"),
    ),
    "credit": (
        {"amount_nanos": -1},
        STORED | {"type": "void"},
        ("entry stored-2 top void", "void"),
    ),
    "stale version": (
        {"campaign_version": 2, "recorded_at": clock.now() + clock.DAY},
        STORED | {"auction_id": "stored-4"},
        ("entry stored-4 top click", "budget"),
    ),
    "sequence": ({"sequence": 99}, STORED, ("entry stored-2 top click", "budget")),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_sealed_entry_must_still_follow_from_its_auction(histories, tmp_path, mistake):
    changes, key, expected = MISTAKES[mistake]
    with copy_of(histories("sqlite").url, tmp_path) as url:
        DatabaseEditor(url).change(ledger, changes, **key)
        rebuild_log(url)
        assert expected in named(audit(database_url=url))
        assert expected in named(audit("--archive", archive(tmp_path / "archive", url)))


def test_running_totals_must_equal_the_entries(copy):
    sql(
        copy, "UPDATE balances SET spent_nanos = '0' WHERE campaign = 'winter' AND period = 'total'"
    )
    assert audit(database_url=copy).found == {("balance winter total", "balance")}


def test_the_current_version_must_be_the_newest(copy):
    first = "(SELECT min(revision) FROM versions WHERE id = 'winter')"
    sql(copy, f"UPDATE latest_versions SET revision = {first} WHERE id IN ('winter', 'shoe')")
    sql(copy, "UPDATE latest_versions SET id = 'ghost' WHERE id = 'tent'")
    rows = "campaign winter", "ad shoe", "ad tent", "ad ghost"
    assert audit(database_url=copy).found == {(row, "current") for row in rows}


@pytest.mark.parametrize("disguise", ["none", "backdated", "inherited", "postdated"])
def test_a_deletion_passed_off_as_a_prune_is_flagged(history, copy, tmp_path, disguise):
    now, long_ago = clock.now(), clock.now() - 9 * clock.DAY
    with engine_for(copy).begin() as connection:
        (leaf,) = tree.find_leaves(connection, ["unbilled"])
        gone = PrunedAuction(leaf.index, "unbilled", long_ago)
        pruned_at = now + 8 * clock.DAY if disguise == "postdated" else now
        sealing.append(connection, sealing.lock(connection), [prune_leaf(pruned_at, [gone])])
    sql(copy, "DELETE FROM auctions WHERE id = 'unbilled'")
    if disguise == "backdated":
        sql(copy, "UPDATE log_blocks SET sealed_at = :t WHERE start > 0", t=long_ago)
    elif disguise == "inherited":
        sql(copy, "UPDATE log_blocks SET inherited = true")
    expected = (
        ("leaves", "log") if disguise == "inherited" else ("auction unbilled", "pruned_early")
    )
    for source in (["--database-url", copy], ["--archive", archive(tmp_path / "archive", copy)]):
        result = audit(*source, "--checkpoint", history.checkpoint)
        assert result.found == {expected}
        assert [prune["flagged"] for prune in result.prunes] == [False, disguise != "inherited"]
    edit_manifest(tmp_path / "archive", event_window_days=0)
    assert audit("--archive", tmp_path / "archive").found == {expected}


@pytest.mark.parametrize(
    ("statement", "check"),
    [
        ("DELETE FROM log_blocks WHERE start = 0", "log"),
        ("UPDATE log_blocks SET leaves = replace(leaves, 'auction old-4', 'auction old-9')", "log"),
        ("UPDATE log_blocks SET leaves = leaves || '\nprune x' WHERE start = 0", "log"),
        ("UPDATE log_blocks SET leaves = 'entry ' WHERE start = 0", "log"),
        ("INSERT INTO log_queue (leaves) VALUES ('auction ghost 00')", "missing"),
    ],
)
def test_an_edit_to_the_log_itself_is_found(copy, statement, check):
    sql(copy, statement)
    assert check in {check for _, check in audit(database_url=copy).found}


def test_values_of_the_wrong_type_are_findings_and_no_crash(histories, tmp_path):
    with copy_of(histories("sqlite").url, tmp_path) as url:
        sql(url, "UPDATE ledger SET occurred_at = 'noon' WHERE auction_id = 'inline'")
        sql(url, "UPDATE ledger SET sequence = 'x' WHERE auction_id = 'stored-4'")
        sql(url, "UPDATE auctions SET created_at = 'noon', request = x'ff' WHERE id = 'shown'")
        sql(url, "UPDATE versions SET content = 5, created_at = 'x' WHERE id = 'summer'")
        rows = {"entry inline top click", "entry stored-4 top click", "auction shown"}
        for source in (["--database-url", url], ["--archive", archive(tmp_path / "archive", url)]):
            assert rows | {"campaign summer 1"} <= {row for row, _ in named(audit(*source))}
        sql(url, "UPDATE ledger SET auction_created_at = 'x' WHERE auction_id = 'shown'")
        assert ("entry shown x top impression", "unsealed") in audit(database_url=url).found


def test_an_audit_by_id_or_period_checks_leaves_too(copy):
    editor = DatabaseEditor(copy)
    EDITS["auction rewritten"][0](editor)
    EDITS["auction inserted"][0](editor)
    expected = {("auction unbilled", "changed"), ("auction extra", "unsealed")}
    yesterday = clock.to_text(clock.now() - clock.DAY)
    assert audit("unbilled", "extra", "old-0", database_url=copy).found == expected
    assert audit("--from", yesterday, database_url=copy).found == expected
    assert audit("old-0", "stored-1", database_url=copy).confirmed == 2
    assert audit("--to", yesterday, database_url=copy).entries_of_pruned == 3


def edit_manifest(folder, **changes):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | changes))


def last(folder, table):
    return max(folder.glob(f"{table}/*"))


FILE_EDITS = {
    "row twice": (lambda f: ArchiveEditor(f).add_like(ledger, {}, **CLICK), "twice"),
    "file twice": (lambda f: shutil.copy(last(f, "ledger"), f / "ledger/more.parquet"), "archive"),
    "file lost": (lambda f: last(f, "ledger").unlink(), "missing"),
    "file cut": (lambda f: last(f, "ledger").write_bytes(b"PAR1"), "archive"),
    "leaves lost": (lambda f: last(f, "leaves").unlink(), "log"),
    "hashes lost": (lambda f: last(f, "hashes").unlink(), "log"),
    "parts dropped": (lambda f: edit_manifest(f, parts=2, end_leaf=1), "log"),
    "win": (
        lambda f: ArchiveEditor(f).change(SimpleNamespace(name="wins"), {"price_micros": 1}),
        "archive",
    ),
    "opening": (
        lambda f: ArchiveEditor(f).change(SimpleNamespace(name="balances"), {"spent_nanos": 7}),
        "balance",
    ),
    "cited auction": (
        lambda f: ArchiveEditor(f).change(SimpleNamespace(name="cited_auctions"), {"seed": 7}),
        "changed",
    ),
}


@pytest.mark.parametrize("edit", FILE_EDITS)
def test_an_edit_to_an_archives_files_is_found(folder, edit):
    do, check = FILE_EDITS[edit]
    do(folder)
    assert check in {check for _, check in audit("--archive", folder).found}


@pytest.mark.parametrize(
    ("copy_at", "reported"),
    [
        ("wins/00000000.parquet.bak", None),
        ("wins/.00000000.parquet", None),
        ("wins/0.parquet", None),
        ("wins/00000001.parquet", None),
        ("wins.parquet", None),
        ("wins/old/00000000.parquet", "wins/old/"),
        ("wins copy/00000000.parquet", "wins copy/"),
    ],
)
def test_a_file_that_belongs_to_no_part_is_found_wherever_it_is(tmp_path, copy_at, reported):
    folder = shutil.copytree(ROOT / "tests/released/1.1-archive", tmp_path / "archive")
    (folder / copy_at).parent.mkdir(exist_ok=True)
    shutil.copy(folder / "wins/00000000.parquet", folder / copy_at)
    found = audit("--archive", folder, event_window_days=1e-7).found
    assert found == {(f"file {reported or copy_at}", "archive")}


def test_a_part_of_an_archive_with_many_ads_takes_only_those_that_it_needs(folder, monkeypatch):
    monkeypatch.setattr(reading, "_FEW_ADS", 0)
    result = audit("--archive", folder)
    assert (result.found, result.confirmed) == (set(), 10)


def test_duckdb_gets_the_spend_reports_totals_with_the_manuals_query(history):
    query = (ROOT / "docs/how-to/archive.md").read_text().split("```sql\n")[1].partition("```")[0]
    result = duckdb.sql(query.replace("'day/", f"'{history.archive}/"))
    rows = [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]
    exact = [
        row | {name: Decimal(row[name]) for name in ("spend", "waived")} for row in history.spend
    ]
    assert totals(rows) == totals(exact)


def test_an_export_and_an_archive_compare_as_their_database_does(history, tmp_path):
    (export := tmp_path / "export").write_text(run("export", database_url=history.url).stdout)
    expected = json.loads(run("compare", "--json", database_url=history.url).stdout)
    assert expected["USD"]["gsp"]["auctions"] == audit("--file", export).confirmed == 10
    for source in (["--file", export], ["--archive", history.archive.as_uri()]):
        assert json.loads(run("compare", "--json", *source).stdout) == expected
        assert run("compare", "--json", "--to", "2020-01-01", *source).stdout == "{}\n"
