"""Nothing answered is lost, and nothing is charged twice, whatever fails."""

import json
import resource
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from random import Random

import pytest
from sqlalchemy import make_url

from harness.servers import Server, wait_until
from harness.synthetic import synthetic_auction
from tests.support.auctions import auction, cpm, example, unique
from tests.support.load import Load
from tests.support.proxy import Proxy


def test_sigkill_under_load_loses_nothing(tmp_path, database):
    with Server(tmp_path, database) as server, Load(server) as load:
        server.kill()
    with Server(tmp_path, database) as restarted:
        load.assert_nothing_lost(restarted)


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_losing_postgresql_under_load_loses_nothing_and_service_resumes(
    tmp_path, postgresql, fault
):
    url = make_url(postgresql)
    with Proxy(url.host, url.port or 5432) as proxy:
        through = url.set(host="127.0.0.1", port=proxy.port).render_as_string(hide_password=False)
        with Server(tmp_path, through) as server:
            with Load(server) as load:
                getattr(proxy, fault)()
                wait_until(lambda: len(load.refused) >= 8)
                assert [server.get(path).status_code for path in ("/readyz", "/healthz")] == [
                    503,
                    200,
                ]
                proxy.restore()
                load.wait_for_more()
            wait_until(lambda: all(server.get("/readyz").is_success for _ in range(5)))
            load.assert_nothing_lost(server)


def test_a_locked_sqlite_file_under_load_loses_nothing_and_service_resumes(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        with Load(server) as load:
            with closing(sqlite3.connect(make_url(sqlite).database, timeout=30)) as intruder:
                intruder.execute("BEGIN EXCLUSIVE")
                wait_until(lambda: len(load.refused) >= 8)
                assert server.get("/readyz").status_code == 503
            load.wait_for_more()
        load.assert_nothing_lost(server)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_under_load_loses_nothing_and_service_resumes(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        with Load(server) as load:
            limits = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
            wait_until(lambda: len(load.refused) >= 8)
            assert server.get("/readyz").status_code == 503
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)
            load.wait_for_more()
        load.assert_nothing_lost(server)


def test_replicas_that_start_together_store_and_bill_one_of_each(tmp_path, postgresql):
    replicas = [Server(tmp_path, postgresql) for _ in range(2)]
    with ExitStack() as stack, ThreadPoolExecutor(4) as pool:
        for replica in replicas:
            stack.callback(replica.kill)
        for replica in replicas:
            stack.enter_context(replica)
        for _ in range(40):
            tie = auction(*(cpm(n, 5) for n in range(9)), id=unique())
            answers = list(
                pool.map(lambda r, tie=tie: r.post("/v1/auctions", json=tie), replicas * 2)
            )
            assert sorted(answer.status_code for answer in answers) == [200, 200, 200, 201]
            assert len({answer.content for answer in answers}) == 1
            billed = pool.map(
                lambda r, tie=tie: r.report(tie["id"], "s1", "impression")[0], replicas * 2
            )
            assert sorted(billed) == ["charged", "duplicate", "duplicate", "duplicate"]
        counts = "SELECT (SELECT count(*) FROM auctions), sum(amount_nanos) FROM ledger"
        assert replicas[0].sql(counts) == [(40, 40 * 5_000_000)]
        pages = [replicas[0].get("/v1/auctions", params={"winner": n}).json() for n in range(9)]
        assert sum(len(page["items"]) for page in pages) == 40


def half_sent(server, body):
    """A connection whose request is in flight: the server has asked for its body."""
    line = socket.create_connection(("127.0.0.1", server.port), timeout=30)
    head = f"POST /v1/auctions HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n"
    line.sendall(head.encode() + b"Expect: 100-continue\r\n\r\n")
    assert line.recv(100).startswith(b"HTTP/1.1 100")
    return line


def test_sigterm_finishes_what_is_in_flight(own_server):
    def is_closed():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", own_server.port)) != 0

    body = json.dumps(example(id="last")).encode()
    with half_sent(own_server, body) as line:
        own_server.process.terminate()
        wait_until(is_closed)
        line.sendall(body)
        assert line.recv(100).startswith(b"HTTP/1.1 201")
    assert own_server.process.wait(30) == 0
    assert own_server.sql("SELECT id FROM auctions") == [("last",)]


def test_overload_is_shed_and_health_checks_are_not(tmp_path, sqlite):
    with Server(tmp_path, sqlite, max_in_flight=3) as server:
        with ExitStack() as stack:
            for _ in range(3):
                stack.enter_context(half_sent(server, b"{}"))
            response = server.post("/v1/auctions", json=example())
            assert (response.status_code, response.headers["retry-after"]) == (503, "1")
            assert server.metric('refusals_total{reason="overloaded"}') == 1
            assert [server.get(path).status_code for path in ("/readyz", "/healthz")] == [200, 200]
        wait_until(lambda: server.post("/v1/auctions", json=example()).status_code == 201)


def test_small_auctions_overtake_a_huge_one(api):
    request = synthetic_auction(Random(0), 10_000, 40)
    request["bids"] = json.loads(json.dumps(request["bids"]), parse_float=str)  # slow to read
    body = json.dumps(request).encode()
    with half_sent(api, body) as line:
        line.sendall(body)
        for _ in range(20):
            api.clear(example())
        line.setblocking(False)
        with pytest.raises(BlockingIOError):
            line.recv(1)
        line.settimeout(120)
        assert line.recv(100).startswith(b"HTTP/1.1 201")


def test_metrics_add_up_over_several_workers(tmp_path, postgresql):
    needs_exact = auction(cpm("a", 1e9), cpm("b", 999_999_999.999999), floors=(0,))
    with Server(tmp_path, postgresql, workers=2) as server:
        server.http.headers["Connection"] = "close"  # so that the workers share the requests
        sent = 0

        def both_workers_served():
            nonlocal sent
            with ThreadPoolExecutor(8) as pool:
                sent += len(
                    list(pool.map(server.clear, [auction(cpm("a", 2), floors=(1, 9))] * 16))
                )
            return len({line["pid"] for line in server.log_lines() if "auction_id" in line}) == 2

        wait_until(both_workers_served)
        server.clear(needs_exact)
        server.post("/v1/auctions", content=b"{")
        wait_until(lambda: server.metric("refusals_total"))  # which is counted after its answer
        for _ in range(4):
            assert server.metric("auctions_total") == server.metric("slots_sold_total") == sent + 1
            assert server.metric("slots_offered_total") == 2 * sent + 1
            assert server.metric('stage_seconds_count{stage="store"}') == sent + 1
            assert server.metric("exact_fallbacks_total") == server.metric("refusals_total") == 1


def test_the_log_says_serving_only_once_a_request_is_answered(tmp_path, sqlite):
    server = Server(tmp_path, sqlite)
    try:
        wait_until(lambda: '"serving"' in server.log(), 300)
        assert server.get("/readyz").status_code == 200
    finally:
        server.kill()
