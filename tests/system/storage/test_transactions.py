"""What `Database` promises of a transaction, whatever the server's defaults."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from sqlalchemy import exc, make_url, text

from app.core.settings import Settings
from app.storage.database import Database, DatabaseError
from app.storage.schema import migrate
from app.storage.writer import Writer
from harness.servers import sql, wait_until
from tests.support.pgbouncer import pgbouncer
from tests.support.postgresql import (
    end_sessions,
    holding,
    sessions,
    set_default,
    through,
    waiting_for_locks,
)
from tests.support.proxy import Proxy

COUNT, INSERT = "SELECT count(*) FROM notes", "INSERT INTO notes VALUES (1)"
SETTINGS = """SELECT current_setting('synchronous_commit'), current_setting('statement_timeout'),
    current_setting('idle_in_transaction_session_timeout'), current_setting('transaction_isolation')
"""
# A time-out to outlast. It also binds a login and the test's own queries, which a busy machine may
# hold up for a few seconds.
LIMIT_SECONDS = 4


def opened(url, **settings):
    return Database(Settings(database_url=url, **settings))


def run(statement):
    def work(connection):
        result = connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None

    return work


def with_notes(url):
    sql(url, "CREATE TABLE notes (n INTEGER)")
    return url


@pytest.mark.parametrize("forgets", [0, 1], ids=["sessions kept", "sessions reset"])
def test_settings_hold_behind_pgbouncer_and_leak_to_no_one(postgresql, forgets):
    set_default(postgresql, "synchronous_commit = off")
    set_default(postgresql, "default_transaction_isolation = 'repeatable read'")
    before = sql(postgresql, SETTINGS)
    with (
        pgbouncer(postgresql, default_pool_size=1, server_reset_query_always=forgets) as bouncer,
        opened(bouncer.url) as database,
    ):
        for _ in range(2):
            assert database.write(run(SETTINGS)) == [("on", "5s", "15s", "read committed")]
            assert database.read(run(SETTINGS), 120)[0][1:] == ("2min", "15s", "read committed")
            assert sql(bouncer.url, SETTINGS) == before


def test_a_stricter_synchronous_commit_is_kept(postgresql):
    set_default(postgresql, "synchronous_commit = remote_apply")
    with opened(postgresql) as database:
        assert database.write(run(SETTINGS))[0][0] == "remote_apply"


def test_sqlite_commits_are_synchronous(sqlite):
    with opened(sqlite) as database:
        modes = [database.write(run(f"PRAGMA {name}")) for name in ("journal_mode", "synchronous")]
    assert modes == [[("wal",)], [(2,)]]  # FULL


def test_two_migrations_at_once_under_repeatable_read(postgresql):
    set_default(postgresql, "default_transaction_isolation = 'repeatable read'")
    with opened(postgresql) as database, ThreadPoolExecutor(2) as pool:
        lock = f"SELECT pg_advisory_xact_lock({int.from_bytes(b'clearslt')})"
        with holding(postgresql, lock):
            both = [pool.submit(migrate, database) for _ in range(2)]
            wait_until(lambda: waiting_for_locks(postgresql) == 2)
        reached = [(migration.result(),) for migration in both]
    assert reached == 2 * sql(postgresql, "SELECT version_num FROM alembic_version")


@pytest.mark.parametrize("limit", ["the server's", "the watchdog's"])
def test_a_query_that_timed_out_is_gone_from_the_server(postgresql, limit):
    def work(connection):
        if limit == "the watchdog's":
            run("SET LOCAL statement_timeout = 0")(connection)
        return run(COUNT)(connection)

    with (
        opened(with_notes(postgresql), database_timeout_seconds=1) as database,
        holding(postgresql, "LOCK TABLE notes"),
    ):
        with pytest.raises(DatabaseError):
            database.read(work)
        wait_until(lambda: waiting_for_locks(postgresql) == 0)


@pytest.mark.parametrize("kind", ["read", "write"])
def test_an_endless_query_is_stopped_and_leaves_nothing(database, kind):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"

    def work(connection):
        if kind == "write":
            run(INSERT)(connection)
        run(endless)(connection)

    with ThreadPoolExecutor(1) as pool, opened(with_notes(database)) as store:
        assert isinstance(pool.submit(getattr(store, kind), work, 0.1).exception(30), DatabaseError)
        store.write(run(INSERT))
        assert store.read(run(COUNT)) == [(1,)]


def test_a_migration_outlasts_the_databases_own_time_outs(postgresql):
    limits = (
        "SELECT name FROM pg_settings WHERE name ~ '^(lock|statement|transaction|idle.*)_timeout'"
    )
    with opened(postgresql) as database:
        migrate(database, "0001")
    with ThreadPoolExecutor(1) as pool, opened(postgresql) as database:
        with holding(postgresql, "LOCK TABLE alembic_version"):
            for (name,) in sql(postgresql, limits):
                set_default(postgresql, f"{name} = '{LIMIT_SECONDS}s'")
            migration = pool.submit(migrate, database)
            waited = f"wait_event_type = 'Lock' AND now() - query_start > '{LIMIT_SECONDS + 0.5}s'"
            wait_until(lambda: migration.done() or sessions(postgresql, waited))
        assert migration.result() > "0001"


def test_stuck_queries_leave_the_writer_its_connection(postgresql):
    async def write(database):
        with closing(Writer(database)) as writer:
            return await writer.write(lambda connection, _: run("SELECT 7")(connection), [None])

    with opened(with_notes(postgresql)) as database, ThreadPoolExecutor(14) as pool:
        with holding(postgresql, "LOCK TABLE notes"):
            readers = [pool.submit(database.read, run(COUNT), 60) for _ in range(14)]
            wait_until(lambda: waiting_for_locks(postgresql) >= 9)
            assert asyncio.run(write(database)) == [(7,)]
            assert len(sessions(postgresql)) - 1 == 10
        assert [reader.result() for reader in readers] == [[(0,)]] * 14


def test_a_connection_that_died_while_idle_fails_no_one(postgresql):
    with opened(with_notes(postgresql)) as database:
        database.write(run(INSERT))
        end_sessions(postgresql)
        wait_until(lambda: not sessions(postgresql))
        database.write(run(INSERT))
        assert database.read(run(COUNT)) == [(2,)]


def test_a_commit_whose_answer_is_lost_is_not_confirmed_or_repeated(postgresql):
    def work(connection):
        run(INSERT)(connection)
        proxy.answers_to_lose = 1

    url = make_url(with_notes(postgresql))
    with (
        Proxy(url.host, url.port or 5432) as proxy,
        opened(through(proxy, postgresql)) as database,
    ):
        with pytest.raises(DatabaseError):
            database.write(work)
        assert database.read(run(COUNT)) == [(1,)]


def test_a_commit_that_became_a_rollback_is_not_confirmed(postgresql):
    def work(connection):
        run(INSERT)(connection)
        with suppress(exc.DBAPIError):
            run("SELECT 1 / 0")(connection)

    with opened(with_notes(postgresql)) as database, pytest.raises(DatabaseError):
        database.write(work)


def test_a_failed_transaction_leaves_nothing_for_the_next(database):
    def work(connection):
        run(INSERT)(connection)
        connection.execution_options(stream_results=True)
        raise KeyError

    with opened(with_notes(database)) as store:
        with pytest.raises(KeyError):
            store.write(work)
        assert store.write(lambda connection: connection.get_execution_options()) == {}
        store.write(run(INSERT))
    assert sql(database, COUNT) == [(1,)]


def test_writes_to_sqlite_take_turns_on_one_connection(sqlite):
    """A chore that writes in a loop must let a caller in after one transaction, every time."""
    turns, used = [], set()

    def write_in_a_loop(name):
        def work(connection):
            used.add(connection.connection.driver_connection)
            turns.append(name)
            # A turn lasts until the other thread has asked for the next, however slow that one is.
            wait_until(lambda: database._writing._waiting or len(turns) == 40)

        for _ in range(20):
            database.write(work)

    with opened(sqlite) as database, ThreadPoolExecutor(1) as pool:
        chore = pool.submit(write_in_a_loop, "chore")
        wait_until(lambda: turns)
        write_in_a_loop("caller")
        chore.result()
    assert len(used) == 1
    assert turns == ["chore", "caller"] * 20


def test_a_snapshot_sees_one_moment_and_writes_nothing(database):
    with opened(with_notes(database)) as store:
        with store.snapshot() as snapshot:
            store.write(run(INSERT))
            assert run(COUNT)(snapshot) == [(0,)]
        with pytest.raises(DatabaseError) as refusal, store.snapshot() as snapshot:
            run(INSERT)(snapshot)
        assert "readonly" in refusal.value.cause.replace("-", "")
        assert store.read(run(COUNT)) == [(1,)]


def test_a_snapshot_outlasts_every_time_out_behind_pgbouncer(postgresql):
    with_notes(postgresql)
    set_default(postgresql, f"statement_timeout = '{LIMIT_SECONDS}s'")
    set_default(postgresql, f"idle_in_transaction_session_timeout = '{LIMIT_SECONDS}s'")
    with (
        pgbouncer(postgresql) as bouncer,
        opened(bouncer.url, database_timeout_seconds=LIMIT_SECONDS) as database,
        database.snapshot() as snapshot,
    ):
        sql(bouncer.url, INSERT)
        run(f"SELECT pg_sleep({LIMIT_SECONDS + 0.1})")(snapshot)
        time.sleep(LIMIT_SECONDS + 0.5)
        streamed = snapshot.execute(text(COUNT).execution_options(yield_per=10))
        assert streamed.all() == [(0,)]
