"""The database goes back in time: under a running worker, or by the manual's restore."""

import asyncio
import shutil
import sqlite3
import subprocess
from contextlib import ExitStack, closing, contextmanager

import pytest
from sqlalchemy import make_url

from app.budgets.cache import CampaignTrackers
from app.campaigns.cache import VersionCaches
from app.campaigns.spreadsheets.importing import import_sheet
from app.campaigns.spreadsheets.options import ImportOptions
from app.core import clock
from app.core.errors import ConflictError
from app.core.settings import Settings
from app.sealed_log import rollback, sealing, signing
from app.sealed_log.rollback import RollbackWatch
from app.web.worker import Worker
from clearslot.proofs import read_checkpoint
from harness.in_process import audit, opened, run
from harness.servers import Server, clearslot, sql, wait_until
from tests.support.auctions import unique
from tests.support.budgets import campaign, nanos, open_books
from tests.support.cluster import own_cluster
from tests.support.histories import among_stored_ads, archive, happen, stock
from tests.support.needs import require


def back_up(url, file):
    require(url.startswith("sqlite") or shutil.which("pg_dump"), "no pg_dump on PATH")
    assert run("backup", file, database_url=url).returncode == 0
    return file


def restore_over(url, file):
    if url.startswith("sqlite"):
        with (
            closing(sqlite3.connect(file)) as source,
            closing(sqlite3.connect(make_url(url).database)) as target,
        ):
            source.backup(target)
    else:
        command = ["pg_restore", "--clean", "--single-transaction", f"--dbname={url}", file]
        wait_until(lambda: subprocess.run(command).returncode == 0)  # it may lose a deadlock


def winner(server):
    """The ad that wins a new auction, and what became of a click on it."""
    auction = among_stored_ads(name := unique())

    def answered():
        """One restore resets the caches more than once, and an auction that meets one gets 503."""
        response = server.post("/v1/auctions", json=auction)
        return response.status_code != 503 and response

    response = wait_until(answered)
    assert response.status_code == 201, response.text
    return response.json()["slots"][0]["winner"]["ad"], *server.report(name, "top", "click")


def edit(server, path, **fields):
    assert server.http.patch(f"/v1/{path}", json=fields).status_code == 200


def test_a_server_bills_pauses_and_signs_rightly_after_a_restore(tmp_path, database):
    signing.make_key(key := tmp_path / "key")
    with Server(tmp_path, database, signing_key_file=key) as server:

        def checkpoint():
            run("log", "seal", database_url=database)
            note = wait_until(lambda: (got := server.get("/v1/log/checkpoint")).is_success and got)
            return read_checkpoint(note.text, public_key=signing.public_key(key))

        stock(server, total_budget=1)
        backup = back_up(database, tmp_path / "backup")
        for value in (3, 4):
            edit(server, "ads/shoe", value=value)
            edit(server, "campaigns/winter", daily_budget=100 * value)
        assert [winner(server) for _ in range(2)] == [("shoe", "charged"), ("boot", "charged")]
        before = checkpoint()

        restore_over(database, backup)
        after = checkpoint()
        assert (after.size < before.size, after.origin != before.origin) == (True, True)
        edit(server, "campaigns/winter", status="paused")
        assert winner(server) == ("boot", "charged")
        edit(server, "campaigns/winter", status="active")
        assert winner(server) == ("shoe", "charged")  # its budget is unspent again
        assert checkpoint().origin == after.origin
    assert audit(database_url=database).found == set()


def test_a_server_follows_a_failover_to_a_replica_that_lagged(tmp_path):
    with own_cluster() as cluster, ExitStack() as stack:
        with cluster.serving():
            server = stack.enter_context(Server(tmp_path, cluster.url))
            stock(server, total_budget=1)
            cluster.copy("replica")
            edit(server, "campaigns/winter", daily_budget=100)
            assert [winner(server) for _ in range(2)] == [("shoe", "charged"), ("boot", "charged")]
        with cluster.serving("replica"):
            wait_until(lambda: "start afresh" in server.log())
            assert winner(server) == ("shoe", "charged")
            assert audit(database_url=cluster.url).found == set()


@contextmanager
def in_worker(books, url):
    """Runs coroutines in a worker. It stands still between them, and so misses what happens."""

    async def start():
        worker = Worker(Settings(database_url=url), books.database)
        await worker.component(RollbackWatch).checkpoint()
        worker.component(CampaignTrackers)
        return worker

    with asyncio.Runner() as runner, closing(runner.run(start())) as worker:
        yield worker, runner.run


async def reaches(worker, name, **expected):
    async with asyncio.timeout(60):
        while True:
            (state,) = await worker.component(CampaignTrackers).load([name], clock.now())
            if all(getattr(state, field) == value for field, value in expected.items()):
                return
            await asyncio.sleep(0.02)


def test_a_lost_charge_is_forgotten_though_it_was_never_sealed(tmp_path, database):
    with open_books(database) as books, in_worker(books, database) as (worker, wait):
        content = books.save(campaign(total=10))
        backup = back_up(database, tmp_path / "backup")
        books.click(books.win(content, 7))
        wait(reaches(worker, content.id, left=nanos(3)))
        origin = sql(database, "SELECT origin FROM log_head")
        restore_over(database, backup)
        books.click(books.win(content, 2))  # the same number of entries as before
        wait(reaches(worker, content.id, left=nanos(8)))
        assert sql(database, "SELECT origin FROM log_head") == origin  # no leaf was lost


@pytest.fixture
def same_copy(monkeypatch):
    """Nothing but its rows shows the restore, as when a whole machine goes back to a snapshot."""
    monkeypatch.setattr(rollback, "copy_id", lambda *_: "")


@pytest.mark.parametrize("new_versions", [1, 3])
def test_other_versions_under_the_same_numbers_are_noticed(
    tmp_path, database, same_copy, new_versions
):
    with open_books(database) as books, in_worker(books, database) as (worker, wait):
        first = books.save(campaign())
        backup = back_up(database, tmp_path / "backup")
        books.change(first, total=5)
        wait(worker.component(VersionCaches).catch_up())
        wait(reaches(worker, first.id, version=2))
        restore_over(database, backup)
        books.change(first, status="paused")
        for _ in range(new_versions - 1):
            books.save(campaign())
        wait(reaches(worker, first.id, version=2, exclusion="paused"))


def test_an_import_does_not_build_on_versions_that_were_lost(tmp_path, sqlite):
    def on_progress(stage, *_):
        if stage == "Storing":
            restore_over(sqlite, backup)

    with open_books(sqlite) as books:
        backup = back_up(sqlite, tmp_path / "backup")
        sheet = f"ad,campaign,pricing,value\nshoe,{books.save(campaign()).id},cpc,1\n".encode()
        with pytest.raises(ConflictError, match="restored"):
            import_sheet(books.database, Settings(), sheet, ImportOptions(), on_progress)
    assert sql(sqlite, "SELECT * FROM versions") == []


@pytest.mark.parametrize("new_leaves", [0, 70, 200])
def test_no_worker_gives_a_second_root_under_one_origin(tmp_path, database, same_copy, new_leaves):
    def seal(count):
        leaves = [f"auction {unique()} 0" for _ in range(count)]
        books.database.write(lambda connection: sealing.enqueue(connection, leaves))
        sealing.seal_all(books.database)

    with (
        open_books(database) as books,
        in_worker(books, database) as first,
        in_worker(books, database) as second,
    ):

        def checkpoints():
            return {wait(w.component(RollbackWatch).checkpoint()) for w, wait in (first, second)}

        (empty,) = checkpoints()
        seal(3)
        backup = back_up(database, tmp_path / "backup")
        seal(70)
        (grown,) = checkpoints()
        assert (grown.origin, first[0].resets) == (empty.origin, 0)
        origins = {grown.origin}
        for _ in range(2):  # the same backup again brings back the first origin
            restore_over(database, backup)
            seal(new_leaves)
            (latest,) = checkpoints()
            assert (latest.origin in origins, latest.size) == (False, 3 + new_leaves)
            origins.add(latest.origin)
        assert min(first[0].resets, second[0].resets) >= 2


def test_an_auditor_learns_of_a_restore_and_keeps_what_came_before_it(tmp_path, database):
    def checkpoint(name):
        (tmp_path / name).write_text(clearslot("log", "checkpoint", database_url=database).stdout)
        return tmp_path / name

    with opened(database) as store:
        happen(store, clock.now(), ["kept"])
        early, backup = checkpoint("early"), back_up(database, tmp_path / "backup")
        happen(store, clock.now(), ["lost"])
        late = checkpoint("late")
        restore_over(database, backup)
        assert run("log", "rename", database_url=database).returncode == 0
        happen(store, clock.now(), ["new", "newer"])
    assert checkpoint("now").read_text().split()[0] != late.read_text().split()[0]
    for source in (["--database-url", database], ["--archive", archive(tmp_path / "a", database)]):
        assert audit(*source, "--checkpoint", early).found == set()
        (finding,) = audit(*source, "--checkpoint", late).findings
        assert "not those of the checkpoint. Its origin says that it was restored" in str(finding)

    # The number of rows from before the log is part of its name, and no restore changes it.
    sql(database, "UPDATE log_head SET origin = origin || '/after-9'")
    assert "different logs" in str(audit("--checkpoint", early, database_url=database).findings)
    renamed = run("log", "rename", database_url=database).stdout
    assert (renamed.count("/restored-"), renamed.endswith("/after-9.\n")) == (1, True)
