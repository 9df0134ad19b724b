"""Migrations build the tables, and refuse a database that is not theirs."""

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
from harness.servers import clearslot, engine_for, sql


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
