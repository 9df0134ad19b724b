"""No false alarm from upgrades, prunes, crashes, traffic or midnight. And archives on a cluster."""

import itertools
import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from unittest.mock import patch

import httpx
import msgspec
import pytest
from distributed import Client

from app.archives import writing
from app.core import clock
from app.core.clock import DAY, HOUR, MINUTE, SECOND
from app.core.settings import Settings
from app.sealed_log import sealing, tree
from app.service import demo
from app.storage.database import Database
from app.storage.schema import migrate
from harness.clusters import cluster
from harness.in_process import audit, opened, run
from harness.servers import CLEARSLOT, ROOT, Server, environment, sql, wait_until
from tests.support.auctions import example
from tests.support.clearing import cleared, fill
from tests.support.histories import among_stored_ads, archive, happen, stock, totals

MIDNIGHT = clock.now() // DAY * DAY - 20 * DAY


def day(number):
    return clock.to_text(MIDNIGHT + number * DAY)


def insert_rows(url, tables):
    for table, rows in tables.items():
        for row in rows:
            row = row | {name: row[name].encode() for name in ("outcome", "request") if name in row}
            values = ", ".join(f":{name}" for name in row)
            sql(url, f"INSERT INTO {table} ({', '.join(row)}) VALUES ({values})", **row)


@pytest.fixture
def released():
    return json.loads((ROOT / "tests/released/1.0-database.json").read_text())


def test_an_upgraded_database_is_sealed_whole_and_can_be_pruned(tmp_path, database, released):
    tables = {name: released["tables"][name] for name in ("auctions", "ledger", "wins")}
    orphan = tables["ledger"][0] | {"auction_id": "pruned-by-the-old-release"}
    tables["ledger"] = [*tables["ledger"], orphan]
    rows = len(tables["auctions"]) + len(tables["ledger"])
    with Database(Settings(database_url=database)) as store:
        migrate(store, released["revision"])
    insert_rows(database, tables)
    run("migrate", database_url=database)

    before = audit(database_url=database)
    assert (before.found, before.log["waiting"], before.entries_of_pruned) == (set(), rows, 1)
    fill(database, [cleared(example(id="new"))])
    with Server(tmp_path, database) as server:
        wait_until(lambda: server.get("/v1/log/checkpoint").text.split()[1] == str(rows + 1))
        assert server.get("/v1/auctions/new/proof").json()["index"] == 0  # ahead of the backlog
        assert server.get(f"/v1/auctions/{tables['auctions'][0]['id']}/proof").status_code == 200
    for source in (["--database-url", database], ["--archive", archive(tmp_path / "a", database)]):
        after = audit(*source)
        assert (after.found, after.totals, after.entries_of_pruned) == (set(), before.totals, 1)

    # They were sealed a moment ago, but are older than the log.
    later = max(clock.now(), *(row["created_at"] for row in tables["auctions"])) + 7 * DAY
    sql(database, "UPDATE log_blocks SET sealed_at = :later", later=later)
    with patch.object(clock, "now", lambda: later + HOUR):
        done = run("prune", "--before", "2999-01-01", "--yes", database_url=database)
        assert done.stdout == f"Deleted {len(tables['auctions'])} auctions.\n"
        after = audit(database_url=database)
    assert (after.found, after.entries_of_pruned) == (set(), len(tables["ledger"]))


def test_a_longer_billing_window_of_an_earlier_release_raises_no_alarm(
    tmp_path, database, released
):
    entry = released["tables"]["ledger"][0] | {"auction_id": "pruned-by-the-old-release"}
    entry["auction_created_at"] = entry["recorded_at"] - 11 * DAY - HOUR
    with Database(Settings(database_url=database)) as store:
        migrate(store, released["revision"])
    insert_rows(database, {"ledger": [entry]})
    run("migrate", database_url=database)
    for source in (["--database-url", database], ["--archive", archive(tmp_path / "a", database)]):
        result = audit(*source)
        assert (result.found, [each["days"] for each in result.billing_windows]) == (set(), [7, 12])


def test_what_an_old_replica_wrote_during_an_upgrade_can_be_adopted(database, released):
    run("migrate", database_url=database)
    tables = {name: released["tables"][name] for name in ("auctions", "ledger")}
    insert_rows(database, tables)
    assert "unsealed" in {check for _, check in audit(database_url=database).found}
    adopt = partial(run, "log", "adopt", "--from", "2020-01-01", "--to", "2999-01-01", "-y")
    assert (
        adopt(database_url=database).stdout == f"Adopted {sum(map(len, tables.values()))} rows.\n"
    )
    assert adopt(database_url=database).stdout == "Adopted 0 rows.\n"
    assert audit(database_url=database).found == set()


def test_prune_keeps_the_ledger_and_all_that_can_be_billed(tmp_path, database):
    now = clock.now()
    with opened(database) as store:
        old = happen(store, now - 10 * DAY, [f"old-{n}" for n in range(450)], [("old-0", "click")])
        happen(store, now - 6 * DAY, ["recent"])
    fill(database, [cleared(example(id="sealed-late"), now - 11 * DAY)])
    with Server(tmp_path, database) as server:
        assert server.report("old-0", "top", "click") == ["duplicate"]
        assert server.report("old-1", "top", "click", occurred_at=old[1].created_at) == ["expired"]

        assert server.command("prune", "--before", "2999-01-01").returncode == 2
        assert server.sql("SELECT count(*) FROM auctions") == [(452,)]
        done = server.command("prune", "--before", "2999-01-01", stdin=b"y\n")
        assert "Deleted 450 auctions" in done.stdout
        assert "can still be billed" in done.stderr
        assert "Keeping 1 auctions that have not been in the sealed log" in done.stderr
        left = server.sql("SELECT DISTINCT auction_id FROM wins ORDER BY 1")
        assert left == [("recent",), ("sealed-late",)]
        assert server.get("/v1/auctions/old-7/proof").status_code == 404
        assert server.get(f"/v1/auctions/old-7/proof?digest={old[7].digest}").status_code == 200

        server.clear(example(id="old-0"))  # a pruned id is free again, for a new win
        for made in ("recent", "old-0"):
            assert server.report(made, "top", "click") == ["charged"]
    for period in ([], ["--from", clock.to_text(now)]):
        result = audit(*period, database_url=database)
        assert (result.found, [prune["auctions"] for prune in result.prunes]) == (set(), [450])
    assert audit(database_url=database).totals[0]["spend"] == "3.36"
    today = archive(tmp_path / "today", database, "--from", clock.to_text(now))
    assert audit("--archive", today).found == set()
    assert audit("--archive", today, event_window_days=30).prunes[0]["flagged"]


def test_a_retry_that_meets_a_prune_is_stored_as_a_new_auction(tmp_path, postgresql):
    with Server(tmp_path, postgresql) as server:
        request = example(id="again")
        old = server.clear(request)["digest"]
        # The old record goes just after it has turned the new one away.
        server.sql(
            "CREATE FUNCTION prune() RETURNS trigger LANGUAGE plpgsql"
            f" AS $$BEGIN DELETE FROM auctions WHERE digest = '{old}'; RETURN NULL; END$$;"
            "CREATE TRIGGER prune AFTER INSERT ON auctions EXECUTE FUNCTION prune()"
        )
        new = server.clear(request)["digest"]
        assert (new != old, server.sql("SELECT digest FROM auctions")) == (True, [(new,)])


def test_an_archive_leaves_out_a_reused_id_that_is_not_sealed_yet(tmp_path, sqlite):
    with opened(sqlite) as store:
        happen(store, MIDNIGHT, ["again"], [("again", "click")])
    run("prune", "--before", day(1), "--yes", database_url=sqlite)
    fill(sqlite, [cleared(example(id="again"))])
    with patch.object(sealing, "seal_all_if_writable"):  # as if it came just before the snapshot
        done = run("archive", tmp_path / "archive", database_url=sqlite)
    assert "Left out 1 rows" in done.stderr
    for source, auctions in ((["--archive", tmp_path / "archive"], 0), ([], 1)):
        result = audit(*source, database_url=sqlite)
        assert (result.found, result.confirmed, result.entries_of_pruned) == (set(), auctions, 1)


@contextmanager
def traffic(servers):
    """Auctions, clicks and voids at each server, until the block ends. Gives the ids answered."""
    answered, numbers, stop = [], itertools.count(), threading.Event()

    def call(server):
        while not stop.wait(0.01):
            name = f"load-{(number := next(numbers))}"
            with suppress(httpx.TransportError):
                if server.post("/v1/auctions", json=among_stored_ads(name)).status_code == 201:
                    answered.append(name)
                kinds = ("impression", "click", "void")[: number % 3 + 1]
                events = [{"auction": name, "slot": "top", "type": kind} for kind in kinds]
                server.post("/v1/events", json={"events": events})

    with ThreadPoolExecutor(2 * len(servers)) as pool:
        calls = [pool.submit(call, server) for server in 2 * servers]
        try:
            yield answered
        finally:
            stop.set()
    for each in calls:
        each.result()


def wait_for_more(answered, count):
    goal = len(answered) + count
    wait_until(lambda: len(answered) >= goal)


def test_an_audit_and_an_archive_made_under_traffic_raise_no_alarm(own_server, tmp_path):
    url = own_server.database_url
    stock(own_server, total_budget=8.5)
    with traffic([own_server]) as answered:
        wait_for_more(answered, 30)
        (kept := tmp_path / "checkpoint").write_text(own_server.get("/v1/log/checkpoint").text)
        middle = clock.to_text(clock.now())
        wait_for_more(answered, 10)
        for period in ([], ["--from", middle], ["--to", middle]):
            result = audit(*period, "--checkpoint", kept, database_url=url)
            assert (result.found, result.confirmed > 0) == (set(), True)
        made = run("archive", tmp_path / "archive", "--part-kib", 200, database_url=url)
        assert made.returncode == 0
    result = audit("--archive", tmp_path / "archive", "--checkpoint", kept)
    assert (result.found, result.confirmed >= 40) == (set(), True)


def test_two_replicas_killed_under_load_leave_a_whole_log(tmp_path, postgresql):
    with Server(tmp_path, postgresql) as first, Server(tmp_path, postgresql) as second:
        stock(first, total_budget=20.5)
        with traffic([first, second]) as answered:
            for server in (first, second):
                wait_for_more(answered, 60)
                wait_until(lambda server=server: server.metric("sealed_leaves_total"))
                (kept := tmp_path / "checkpoint").write_text(server.get("/v1/log/checkpoint").text)
                server.kill()
    assert audit("--checkpoint", kept, database_url=postgresql).found == set()
    with Server(tmp_path, postgresql) as third:
        wait_until(lambda: not third.sql("SELECT 1 FROM log_queue"))
        reported = third.get("/v1/reports/spend").json()["rows"]
    result = audit("--checkpoint", kept, database_url=postgresql)
    assert (result.found, totals(result.totals)) == (set(), totals(reported))
    tables = ("auctions", "ledger", "versions")
    rows = sum(sql(postgresql, f"SELECT count(*) FROM {table}")[0][0] for table in tables)
    assert (result.log["size"], result.confirmed >= len(answered)) == (rows, True)


def test_edits_pauses_kills_and_a_prune_under_traffic_raise_no_alarm(tmp_path, postgresql):
    with opened(postgresql) as store:
        happen(store, MIDNIGHT, ["old-0", "old-1"], [("old-0", "click")])
    edits = [
        ("campaigns/winter", {"status": "paused"}),
        ("ads/boot", {"value": 0.8}),
        ("campaigns/winter", {"status": "active", "total_budget": None}),
        ("ads/tent", {"status": "paused"}),
        ("campaigns/spring", {"daily_budget": 0}),
        ("campaigns/winter", {"ends_at": clock.to_text(clock.now())}),
    ]
    with Server(tmp_path, postgresql) as first, Server(tmp_path, postgresql) as second:
        stock(first, total_budget=5.5)
        with traffic([first, second]) as answered:
            for path, change in edits:
                wait_for_more(answered, 20)
                assert second.http.patch(f"/v1/{path}", json=change).status_code == 200
                if path == "ads/tent":
                    middle = clock.to_text(clock.now())
                    first.kill()
                    pruning = run("prune", "--before", "2999-01-01", "-y", database_url=postgresql)
                    assert "Deleted 2" in pruning.stdout
            wait_for_more(answered, 20)
            second.kill()
    for number, period in enumerate(([], ["--from", middle])):
        assert audit(*period, database_url=postgresql).found == set()
        result = audit("--archive", archive(tmp_path / str(number), postgresql, *period))
        assert (result.found, result.confirmed >= 60) == (set(), True)


def test_days_of_edits_and_pacing_raise_no_alarm(tmp_path, sqlite):
    demo.fill(Settings(database_url=sqlite), 300)
    period = "--from", clock.to_text(clock.now() - 2 * DAY)
    assert audit(database_url=sqlite).found == set()
    assert audit("--archive", archive(tmp_path / "a", sqlite, *period)).found == set()


def three_days(store):
    """Each has a click after its midnight, a late report, and a void of the day before's charge."""
    for n in range(3):
        evening = MIDNIGHT + (n + 1) * DAY - MINUTE
        names = [f"day-{n}-{k}" for k in range(4)]
        voids = [(f"day-{n - 1}-0", "void")] if n else []
        happen(store, evening - 12 * HOUR, names[:1], [(names[0], "click"), *voids])
        happen(store, evening, names[1:], [(name, "impression") for name in names])
        happen(store, evening + 2 * MINUTE, (), [(names[1], "click")])
        happen(store, evening + 3 * MINUTE, (), [(names[2], "click")], evening + SECOND)


def test_daily_archives_miss_nothing_between_them(tmp_path, database):
    with opened(database) as store:
        three_days(store)
        size = store.read(tree.checkpoint).size
    (kept := tmp_path / "checkpoint").write_text(checkpoint_of(database))
    reached, results = 0, []
    with Server(tmp_path, database) as server:
        for n in range(5):
            period = "--from", day(n), "--to", day(n + 1)
            folder = archive(tmp_path / f"day-{n}", database, *period)
            results.append(result := audit("--archive", folder, "--checkpoint", kept))
            assert (result.found, result.log["first_leaf"] <= reached) == (set(), True)
            reached = result.log["end_leaf"]
            report = server.get("/v1/reports/spend", params={"from": day(n), "to": day(n + 1)})
            assert totals(result.totals) == totals(report.json()["rows"])
            assert audit(*period, database_url=database).totals == result.totals
    assert (reached, [result.confirmed for result in results]) == (size, [4, 4, 4, 0, 0])
    assert 0 < results[1].log["first_leaf"] < results[1].log["end_leaf"] < size

    sql(database, "DELETE FROM auctions WHERE id = 'day-0-1'")  # only its click is of the next day
    folder = archive(tmp_path / "lacking", database, "--from", day(1), "--to", day(2))
    assert ("auction day-0-1", "missing") in audit("--archive", folder).found


def checkpoint_of(url, **settings):
    done = subprocess.run(
        [*CLEARSLOT, "log", "checkpoint"],
        capture_output=True,
        env=environment(database_url=url, **settings),
    )
    return done.stdout.decode()


def test_a_checkpoint_from_before_or_after_an_archive_is_tied_to_it(tmp_path, sqlite):
    public = run("log", "key", key_file := tmp_path / "key").stdout
    (tmp_path / "public").write_text(public)
    with opened(sqlite) as store:
        happen(store, MIDNIGHT - DAY, ["first"])
        signed = checkpoint_of(sqlite, signing_key_file=key_file)
        (before := tmp_path / "before").write_text(signed, "utf-16", newline="\r\n")
        happen(store, MIDNIGHT - DAY, ["second"])
        three_days(store)
        period = "--from", day(1), "--to", day(2)
        near = archive(tmp_path / "near", sqlite, *period)
        with patch.object(writing, "_NEARBY_LEAVES", 2):
            far = archive(tmp_path / "far", sqlite, *period)
        size = store.read(tree.checkpoint).size
        happen(store, MIDNIGHT + 9 * DAY, ["last"])
        (after := tmp_path / "after").write_text(checkpoint_of(sqlite))
        for name, sizes in (("to-far", (1, size)), ("to-after", (size, size + 1))):
            hashes = store.read(lambda c, sizes=sizes: tree.StoredTree(c).consistency(*sizes))
            (tmp_path / name).write_bytes(msgspec.json.encode({"hashes": hashes}))

    for key in (public.strip(), tmp_path / "public"):
        assert audit("--archive", near, "--checkpoint", before, "--public-key", key).found == set()
    for arguments, words in (
        ((near, "--checkpoint", after, "--public-key", public), "no valid signature"),
        ((near, "--public-key", public), "no valid signature"),
        ((near, "--checkpoint", key_file), "not a checkpoint"),
        ((far, "--checkpoint", before), f"consistency?from=1&to={size}"),
    ):
        done = run("audit", "--archive", *arguments)
        assert (done.returncode, words in done.stderr) == (2, True)
    assert audit("--archive", far, "--checkpoint", after).found == {("log", "checkpoint")}
    for kept, proof, status in (
        (before, "to-far", 0),
        (after, "to-after", 0),
        (after, "to-far", 1),
    ):
        tied = "--checkpoint", kept, "--consistency", tmp_path / proof
        assert audit("--archive", far, *tied).status == status


def test_an_interrupted_archive_is_not_taken_for_a_whole_one(tmp_path, sqlite):
    fill(sqlite, [cleared(example(id=f"a{n}")) for n in range(500)])
    command = [*CLEARSLOT, "archive", tmp_path / "cut", "--part-kib", "1"]
    with subprocess.Popen(command, env=environment(database_url=sqlite)) as making:
        wait_until((tmp_path / "cut/leaves/00000002.parquet").exists)
        making.kill()
    for arguments, words in (
        (("audit", "--archive", tmp_path / "cut"), "interrupted"),
        (("compare", "--archive", tmp_path / "cut"), "interrupted"),
        (("archive", tmp_path / "cut"), "not empty"),
        (("audit", "--file", tmp_path / "cut"), "--archive"),
        (("audit", "--scheduler", "tcp://127.0.0.1:1"), "needs an --archive"),
    ):
        done = run(*arguments, database_url=sqlite)
        assert (done.returncode, words in done.stderr) == (2, True)


@pytest.mark.parametrize(("module", "extra"), [("pyarrow", "archive"), ("distributed", "cluster")])
def test_a_missing_extra_is_named_in_one_line(tmp_path, sqlite, module, extra):
    fill(sqlite, [cleared(example())])
    program = f"import sys; sys.modules[{module!r}] = None; from app.cli import main; main()"
    arguments = "audit", "--archive", archive(tmp_path / "a", sqlite), "--scheduler", "127.0.0.1:1"
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True)
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
    assert f"pip install 'clearslot[{extra}]'".encode() in done.stderr


def test_a_cluster_finds_what_one_machine_does_also_when_a_worker_is_killed(tmp_path, sqlite):
    with opened(sqlite) as store:
        for hour in range(6):
            names = [f"a-{hour}-{n}" for n in range(50)]
            happen(store, MIDNIGHT + hour * HOUR, names, [(name, "click") for name in names[::3]])
    sql(sqlite, "DELETE FROM auctions WHERE id IN ('a-0-1', 'a-5-49')")
    sql(sqlite, "UPDATE auctions SET seed = 5 WHERE id = 'a-3-7'")
    source = "--archive", archive(tmp_path / "archive", sqlite)
    alone = run("audit", "--json", *source)
    assert len(json.loads(alone.stdout)["findings"]) == 2

    with cluster(tmp_path, workers=2) as (address, workers), ExitStack() as stack:
        on_cluster = *source, "--json", "--scheduler", address
        assert run("audit", *on_cluster) == alone
        assert run("compare", *on_cluster) == run("compare", "--json", *source)

        watcher = stack.enter_context(Client(address, set_as_default=False))
        workers[0].send_signal(signal.SIGSTOP)  # so that it surely has tasks when it is killed
        auditing = stack.enter_context(
            subprocess.Popen([*CLEARSLOT, "audit", *on_cluster], stdout=subprocess.PIPE, text=True)
        )
        wait_until(lambda: watcher.processing()[workers[0].address])
        workers[0].kill()
        assert (auditing.communicate()[0], auditing.returncode) == (alone.stdout, 1)
