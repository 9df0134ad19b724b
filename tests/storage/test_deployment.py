"""Addresses and databases that must work, or be refused at the start."""

import sqlite3
from urllib.parse import quote

import psycopg
import pytest
from sqlalchemy import make_url

from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.storage.database import Database, DatabaseError
from harness.servers import free_port, scratch_database
from tests.support.pgbouncer import pgbouncer
from tests.support.postgresql import administer, set_default


def ask(url, query):
    with Database(Settings(database_url=url)) as database:
        return database.write(lambda connection: connection.exec_driver_sql(query).scalar())


def test_addresses_that_psql_or_sqlalchemy_take_reach_the_database(postgresql):
    with pgbouncer(postgresql) as (port, folder):
        here, nowhere = f"127.0.0.1:{port}", f"127.0.0.1:{free_port()}"
        for url in (
            f"postgresql://ads@{nowhere},{here}/ads",
            f"postgres://ads@{quote(folder, safe='')}:{port}/ads",
            f"postgresql:///ads?host={folder}&port={port}&user=ads",
            f"postgresql://{here}/ads?user=ads@example&application_name=a%20b",
            f"host={folder} port={port} dbname=ads user=ads",
            f"postgresql+psycopg2://ads@{here}/ads",
            f"postgresql://ads@/ads?host={nowhere}&host={here}",
            f"postgresql://ads:p/a?s#s%@{here}/ads",
            f"postgresql://ads:12/34@{here}/ads",
        ):
            assert ask(url, "SELECT current_database()") == make_url(postgresql).database, url


def test_of_several_hosts_the_one_that_takes_writes_is_used(postgresql, tmp_path):
    with scratch_database("postgresql", tmp_path) as standby:
        set_default(standby, "default_transaction_read_only = on")
        with pgbouncer(standby) as first, pgbouncer(postgresql) as second:
            url = f"postgresql://ads@127.0.0.1:{first.port},127.0.0.1:{second.port}/ads"
            assert ask(url, "SELECT current_database()") == make_url(postgresql).database


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ads:hunter2@127.0.0.1:{port},127.0.0.1:{port}/ads",
        "postgresql://ads:x@hunter2@127.0.0.1:{port}/ads",
        "postgresql://ads:1/hunter2@127.0.0.1:{port}/ads",
        "postgresql://127.0.0.1:{port}/ads?password=hunter2&colour=red",
        "host=127.0.0.1 port={port} password='hunter2",
    ],
)
def test_an_address_that_fails_does_not_show_its_password(url):
    with pytest.raises(ClearslotError) as refusal:
        ask(url.format(port=free_port()), "SELECT 1")
    assert "hunter2" not in getattr(refusal.value, "cause", str(refusal.value))


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_a_database_that_is_not_utf8_is_refused_with_the_cure(postgresql, encoding):
    name = make_url(postgresql).database
    administer(f"DROP DATABASE {name}")
    administer(f"CREATE DATABASE {name} ENCODING {encoding} LOCALE 'C' TEMPLATE template0")
    with pytest.raises(DatabaseError) as refusal:
        ask(postgresql, "SELECT 1")
    assert f"its encoding is {encoding}" in refusal.value.cause
    assert "createdb --encoding=UTF8" in refusal.value.cause


def test_the_clients_encoding_is_utf8_whatever_the_environment_says(postgresql, monkeypatch):
    monkeypatch.setenv("PGCLIENTENCODING", "LATIN1")
    assert ask(postgresql, "SELECT '広告'") == "広告"


def test_an_old_sqlite_is_refused_before_a_file_is_made(sqlite, tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(ClearslotError, match=r"needs 3\.35 or later"):
        ask(sqlite, "SELECT 1")
    assert list(tmp_path.iterdir()) == []


def test_a_sqlite_without_json_functions_is_refused(sqlite, monkeypatch):
    without = sqlite3.connect(":memory:")
    without.set_authorizer(lambda action, *_: action == sqlite3.SQLITE_FUNCTION)  # 1 denies
    monkeypatch.setattr(sqlite3, "connect", lambda _: without)
    with pytest.raises(ClearslotError, match="with its JSON functions"):
        ask(sqlite, "SELECT 1")


def test_an_old_postgresql_is_refused(postgresql, monkeypatch):
    monkeypatch.setattr(psycopg.ConnectionInfo, "server_version", 120_022)
    with pytest.raises(DatabaseError) as refusal:
        ask(postgresql, "SELECT 1")
    assert "it is PostgreSQL 12. Upgrade it to 13 or later." in refusal.value.cause
