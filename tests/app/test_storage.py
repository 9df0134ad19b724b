"""Migrations, and the promise that what a release stored opens in every later one."""

import json
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import inspect

import app.service.features  # noqa: F401 (each feature brings its tables)
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate, require_current
from app.storage.tables import metadata
from tests.support.servers import Server, clearslot, engine_for, sql

RELEASED = Path(__file__).parents[1] / "released"


def test_the_migrations_build_the_tables_that_queries_expect(database):
    for _ in range(2):
        assert "is up to date" in clearslot("migrate", database_url=database).stdout
    with engine_for(database).connect() as connection:
        context = MigrationContext.configure(connection, opts={"compare_type": False})
        assert compare_metadata(context, metadata) == []


def test_a_newer_database_is_refused_and_an_older_one_is_sent_to_migrate(database):
    clearslot("migrate", database_url=database)
    sql(database, "UPDATE alembic_version SET version_num = '9999'")
    for command in ("serve", "migrate", "audit"):
        done = clearslot(command, database_url=database)
        assert done.returncode == 2
        assert "newer than this program" in done.stderr
    sql(database, "UPDATE alembic_version SET version_num = '0001'")
    assert "Run `clearslot migrate`" in clearslot("export", database_url=database).stderr


@pytest.mark.parametrize("revisions", [["9f3a51c07be2"], ["0001"], []])
def test_another_programs_migrations_are_refused_and_left_alone(database, revisions):
    sql(database, "CREATE TABLE alembic_version (version_num VARCHAR(32))")
    sql(database, "CREATE TABLE auctions (id INTEGER, lot TEXT)")
    for revision in revisions:
        sql(database, "INSERT INTO alembic_version VALUES (:revision)", revision=revision)
    with Database(Settings(database_url=database)) as store:
        for check in (migrate, require_current):
            with pytest.raises(ClearslotError, match="another program's alembic_version"):
                check(store)
    assert [row[0] for row in sql(database, "SELECT * FROM alembic_version")] == revisions
    assert sorted(inspect(engine_for(database)).get_table_names()) == [
        "alembic_version",
        "auctions",
    ]


def test_the_first_releases_database_opens_whole(tmp_path, database):
    """Its rows go into the schema of that release, and today's program takes it from there."""
    released = json.loads((RELEASED / "1.0-database.json").read_text())
    with Database(Settings(database_url=database)) as store:
        migrate(store, released["revision"])
    for table, rows in released["tables"].items():
        for row in rows:
            row |= {name: row[name].encode() for name in ("outcome", "request") if name in row}
            values = ", ".join(f":{name}" for name in row)
            sql(database, f"INSERT INTO {table} ({', '.join(row)}) VALUES ({values})", **row)
    with Server(tmp_path, database) as server:
        server.http.headers["Authorization"] = f"Bearer {released['test_key']}"
        for path, answer in released["answers"].items():
            for row in answer.get("rows", ()):
                row["waived"] = "0.00"  # a field added since
            assert server.get(path).json() == answer
        assert server.command("audit", "--exact").returncode == 0


def test_the_first_releases_export_is_confirmed():
    done = clearslot("audit", "--exact", "--file", RELEASED / "1.0-export.jsonl")
    assert (done.returncode, done.stdout[:24]) == (0, "16 audited: 16 confirmed")
