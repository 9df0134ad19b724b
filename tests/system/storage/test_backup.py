"""A backup taken under traffic restores whole, and one that fails leaves nothing behind."""

import resource
import shutil
import subprocess
from contextlib import contextmanager

import pytest
from sqlalchemy import make_url

from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from harness.servers import (
    CLEARSLOT,
    Server,
    clearslot,
    environment,
    scratch_database,
    sql,
    wait_until,
)
from tests.support.load import Load
from tests.support.needs import require


@contextmanager
def restored(file, kind, folder):
    """By the manual's steps."""
    with scratch_database(kind, folder) as url:
        if kind == "sqlite":
            shutil.copy(file, make_url(url).database)
        else:
            command = ["pg_restore", "--no-owner", "--single-transaction", f"--dbname={url}", file]
            subprocess.run(command, check=True)
        yield url


def test_a_backup_under_traffic_restores_all_that_was_answered_before_it(tmp_path, database):
    kind, file = make_url(database).drivername, tmp_path / "it's a backup"
    require(kind == "sqlite" or shutil.which("pg_dump"), "no pg_dump on PATH")
    with Server(tmp_path, database) as server, Load(server, callers=1) as load:

        def back_up_while_a_click_is_charged():
            """A backup is so brief that one slow commit can outlast it."""
            file.unlink(missing_ok=True)
            charged, answered = list(load.charged), dict(load.answered)
            done = server.command("backup", file)
            assert done.returncode == 0, done.stderr
            return len(load.charged) > len(charged) and (charged, answered)

        charged, answered = wait_until(back_up_while_a_click_is_charged)
    assert (load.refused, file.stat().st_mode & 0o777) == ([], 0o600)
    with restored(file, kind, tmp_path) as url, Server(tmp_path, url) as server:
        assert answered.items() <= dict(server.sql("SELECT id, digest FROM auctions")).items()
        assert set(charged) <= {name for (name,) in server.sql("SELECT auction_id FROM ledger")}
        assert server.report(charged[-1], "top", "click") == ["duplicate"]
        assert server.report(charged[0], "side", "click") == ["charged"]
        assert server.command("audit").returncode == 0


@pytest.fixture
def released(sqlite):
    with Database(Settings(database_url=sqlite)) as database:
        migrate(database, "0002")
    return sqlite


def test_a_database_is_backed_up_without_being_upgraded(tmp_path, released):
    assert clearslot("backup", tmp_path / "copy", database_url=released).returncode == 0
    for url in (released, f"sqlite:///{tmp_path}/copy"):
        assert sql(url, "SELECT version_num FROM alembic_version") == [("0002",)]


def test_a_mistake_is_named_and_changes_no_file(tmp_path, released):
    (tmp_path / "taken").write_text("yesterday's")
    before = set(tmp_path.iterdir())
    for file, url, words in (
        ("taken", released, "exists already"),
        ("no/folder", released, "There is no folder"),
        ("copy", "sqlite:///missing.db", "There is no database"),
    ):
        done = clearslot("backup", file, database_url=url, cwd=tmp_path)
        assert (done.returncode, done.stderr.count("\n"), words in done.stderr) == (2, 1, True)
    assert (set(tmp_path.iterdir()), (tmp_path / "taken").read_text()) == (before, "yesterday's")


def test_a_backup_that_fills_the_disk_leaves_no_file(tmp_path, database):
    sql(database, "CREATE TABLE filler (noise TEXT)")
    sql(database, "INSERT INTO filler VALUES (:noise)", noise=str([n**7 for n in range(20_000)]))
    (folder := tmp_path / "backups").mkdir()
    done = subprocess.run(
        [*CLEARSLOT, "backup", folder / "copy"],
        env=environment(database_url=database),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, 2**16)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, list(folder.iterdir())) == (2, [])
    assert "No backup was written" in done.stderr


def test_a_missing_pg_dump_is_named(tmp_path, postgresql, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    done = clearslot("backup", tmp_path / "copy", database_url=postgresql)
    assert (done.returncode, "pg_dump, which is not on PATH" in done.stderr) == (2, True)
