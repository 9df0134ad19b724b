"""A server on a PostgreSQL that is locked, read-only or silent, direct and behind PgBouncer."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest
from sqlalchemy import make_url

from harness.servers import Server, wait_until
from tests.support.auctions import example, unique
from tests.support.cluster import own_cluster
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

# Notes the time that Uvicorn is told to give requests in flight, and gives them a second instead.
WITH_A_SHORT_DRAIN = """
import pathlib, uvicorn
from app.cli import main

configure = uvicorn.Config.__init__

def shorten(config, *arguments, **options):
    configure(config, *arguments, **options)
    pathlib.Path("drain").write_text(str(config.timeout_graceful_shutdown))
    config.timeout_graceful_shutdown = 1

uvicorn.Config.__init__ = shorten
main()
"""


@pytest.fixture(params=["direct", "pgbouncer"])
def url(request, postgresql):
    if request.param == "direct":
        yield postgresql
    else:
        with pgbouncer(postgresql) as bouncer:
            yield bouncer.url


def store(server):
    return server.post("/v1/auctions", json=example(id=unique()))


def assert_refuses(server):
    """The fault lasts until these have been answered, so they did not wait it out."""
    server.http.timeout = 60  # less than a report's time-out, which must not be the one that holds
    for answer in (store(server), server.get("/readyz")):
        assert (answer.status_code, answer.headers.get("retry-after")) == (503, "1")
    assert server.get("/healthz").status_code == 200


def assert_resumes(server):
    wait_until(lambda: server.get("/readyz").status_code == 200)
    wait_until(lambda: store(server).status_code == 201)
    wait_until(lambda: server.get("/v1/auctions").status_code == 200)


def test_a_locked_table_costs_ten_connections_at_most(tmp_path, postgresql, url):
    with Server(tmp_path, url, database_timeout_seconds=1) as server:

        def call(number):
            calls = (lambda: store(server), lambda: server.get("/v1/auctions"))
            return {calls[number % 2]().status_code for _ in range(4)}

        with ThreadPoolExecutor(12) as pool, holding(postgresql, "LOCK TABLE auctions"):
            callers = [pool.submit(call, number) for number in range(12)]
            while not all(caller.done() for caller in callers):
                assert len(sessions(postgresql)) - 1 <= 10
                time.sleep(0.2)
            assert [caller.result() for caller in callers] == [{503}] * 12
            assert_refuses(server)
        assert_resumes(server)


def test_a_read_only_spell_is_not_ready_and_then_passes(tmp_path, postgresql, url):
    with Server(tmp_path, url) as server:
        set_default(postgresql, "default_transaction_read_only = on")
        end_sessions(postgresql)
        wait_until(lambda: server.get("/v1/auctions").status_code == 200)
        for _ in range(3):
            assert_refuses(server)
        assert "read-only transaction" in server.log()
        set_default(postgresql, "default_transaction_read_only = off")
        assert_resumes(server)


def test_a_server_whose_files_cannot_grow_is_not_ready(tmp_path):
    with own_cluster() as cluster, cluster.serving(), Server(tmp_path, cluster.url) as server:
        cluster.limit_file_size(0)
        assert server.get("/readyz").status_code == 503
        assert "File too large" in server.log()
        cluster.limit_file_size("unlimited")
        assert_resumes(server)


def test_a_ban_on_temporary_files_is_no_full_disk(tmp_path, postgresql):
    set_default(postgresql, "temp_file_limit = 0")
    with Server(tmp_path, postgresql) as server:
        assert server.get("/readyz").status_code == 200


@pytest.mark.parametrize("then", ["recovery", "sigterm"])
def test_silence_after_the_login_holds_up_neither_recovery_nor_exit(tmp_path, postgresql, then):
    target = make_url(postgresql)
    with (
        Proxy(target.host, target.port or 5432) as proxy,
        Server(tmp_path, through(proxy, postgresql), database_timeout_seconds=1) as server,
    ):
        proxy.silence_after_login()
        assert_refuses(server)
        with ThreadPoolExecutor(8) as pool:
            assert set(pool.map(lambda _: store(server).status_code, range(8))) == {503}
        assert proxy.logins_silenced
        if then == "recovery":
            proxy.restore()
            assert_resumes(server)
        else:
            server.process.terminate()
            assert server.process.wait(60) == 0


def test_sigterm_gives_a_stuck_request_thirty_seconds(tmp_path, postgresql):
    with (
        ThreadPoolExecutor(1) as pool,
        Server(tmp_path, postgresql, [sys.executable, "-c", WITH_A_SHORT_DRAIN, "serve"]) as server,
        holding(postgresql, "LOCK TABLE ledger"),
    ):
        report = pool.submit(server.get, "/v1/ledger")
        wait_until(lambda: sessions(postgresql, "wait_event_type = 'Lock' AND query ~* 'order by'"))
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert (tmp_path / "drain").read_text() == "30"
        assert "timeout graceful shutdown exceeded" in server.log()
        with suppress(httpx.TransportError):
            assert report.result().is_server_error
        wait_until(lambda: waiting_for_locks(postgresql) == 0)
