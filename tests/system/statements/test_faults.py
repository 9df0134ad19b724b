"""Closes under traffic, races and kills. Each entry and credit must be on exactly one statement."""

import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from decimal import Decimal
from itertools import count
from random import Random
from threading import Event

import httpx

from app.core import clock
from clearslot import Client, ClientError
from harness.in_process import audit
from harness.servers import Server, environment, sql, wait_until
from tests.support.statements import lone_bid

# Dies inside the close's transaction, when its statements and its period have been inserted.
DIES_BEFORE_ITS_COMMIT = """
import os, signal
from app.cli import main
from app.sealed_log import sealing
append = sealing.append
def append_and_die(connection, peaks, leaves):
    append(connection, peaks, leaves)
    if leaves[-1].startswith("period "):
        os.kill(os.getpid(), signal.SIGKILL)
sealing.append = append_and_die
main()
"""


class Traffic:
    """Clicks, some of them dated back or ahead, with voids and credits. It stops by itself."""

    def __init__(self, urls):
        self.urls, self.stop = urls, Event()
        self.answered = []  # each click's auction and time, in the order of the answers

    def run(self, seed):
        random, deadline = Random(seed), time.monotonic() + 600
        with ExitStack() as stack:
            clients = [stack.enter_context(Client(url, retries=0)) for url in self.urls]
            for n in count():
                if self.stop.wait(0.02) or time.monotonic() > deadline:
                    return
                with suppress(ClientError):  # its replica has been killed
                    self._page(random.choice(clients), random, f"page-{seed}-{n}")

    def _page(self, client, random, name):
        terms = {"advertiser": random.choice("abc"), "currency": random.choice(["USD", "JPY"])}
        client.clear(lone_bid(name, price=random.randrange(1, 10**6) / 10**6, **terms))
        moment = clock.now() + random.choice([0, 0, -3, 1]) * clock.SECOND
        event = {"auction": name, "slot": "top", "occurred_at": clock.to_text(moment)}
        client.report([event | {"type": "click"}])
        self.answered.append((name, moment))
        if random.random() < 0.3:
            client.report([event | {"type": "void"}])
        if random.random() < 0.2:
            client.put_credit(name, terms | {"amount": "0.0123", "reason": "Sorry"})

    def wait_for_more(self):
        target = len(self.answered) + 20
        wait_until(lambda: len(self.answered) >= target)


def put(server, name, until):
    with suppress(httpx.TransportError):
        body = {"until": clock.to_text(until)}
        return httpx.put(f"{server.url}/v1/periods/{name}", json=body, timeout=60).status_code


def test_each_entry_and_credit_is_on_exactly_one_statement(tmp_path, database):
    with ExitStack() as stack:
        # SQLite takes one server, so there the killed command is the only other process.
        replicas = 1 if database.startswith("sqlite") else 2
        servers = [stack.enter_context(Server(tmp_path, database)) for _ in range(replicas)]
        pool = stack.enter_context(ThreadPoolExecutor(7))
        traffic, owed = Traffic([server.url for server in servers]), []
        callers = [pool.submit(traffic.run, seed) for seed in range(3)]
        stack.callback(traffic.stop.set)

        def begin():
            """The next period's end. Notes the clicks that it, or an earlier one, must take."""
            traffic.wait_for_more()
            until = clock.now()
            owed.append({name for name, moment in traffic.answered[:] if moment < until})
            return until

        until = begin()
        racing = [pool.submit(put, servers[n % replicas], "p0", until) for n in range(4)]
        assert sorted(each.result() for each in racing) == [200, 200, 200, 201]

        until = begin()
        racing = [pool.submit(put, servers[n % replicas], f"p1-{n}", until) for n in range(2)]
        assert sorted(each.result() for each in racing) == [201, 422]

        until, before = begin(), sql(database, "SELECT count(*) FROM statements")
        command = "close", "p2", "--until", clock.to_text(until)
        killed = subprocess.run(
            [sys.executable, "-c", DIES_BEFORE_ITS_COMMIT, *command],
            env=environment(database_url=database),
        )
        assert killed.returncode == -signal.SIGKILL
        assert sql(database, "SELECT count(*) FROM statements") == before
        assert put(servers[0], "p2", until) == 201

        for n, pause in enumerate((0.02, 0.06)):  # each replica in turn, at about its close
            until, victim = begin(), servers[n % replicas]
            closing = pool.submit(put, victim, f"p{3 + n}", until)
            time.sleep(pause)
            victim.kill()
            servers[n % replicas] = stack.enter_context(
                Server(tmp_path, database, port=victim.port)
            )
            statuses = closing.result(), put(servers[-1], f"p{3 + n}", until)
            assert statuses in ((201, 200), (None, 200), (None, 201))

        traffic.stop.set()
        for caller in callers:
            caller.result()
        time.sleep(1)  # until the clicks that are dated ahead have occurred
        assert put(servers[0], "last", clock.now()) == 201

        books = stack.enter_context(Client(servers[-1].url))
        found = books.list_statements(limit=1000).items
        assert [each.number for each in found] == [*range(1, len(found) + 1)]
        periods = [each.id for each in books.list_periods().items]
        entries, taken_by = Counter(), {}
        for each in found:
            pages = books.pages(books.list_entries, statement=each.number, limit=1000)
            listed = [entry for page in pages for entry in page.items]
            entries.update((entry.auction, entry.type) for entry in listed)
            taken_by |= {e.auction: periods.index(each.period) for e in listed if e.type == "click"}
            credited = [Decimal(line.amount) for line in each.lines if line.credit]
            assert sum([Decimal(entry.amount) for entry in listed] + credited) == Decimal(
                each.total
            )
    assert entries == Counter(map(tuple, sql(database, "SELECT auction_id, type FROM ledger")))
    lines = [line for each in found for line in each.lines]
    credits = sorted(line.credit for line in lines if line.credit)
    assert credits == sorted(name for (name,) in sql(database, "SELECT id FROM credits")) != []
    assert any(line.kind == "late" for line in lines)
    assert any(line.voids for line in lines)
    assert all(taken_by[name] <= n for n, names in enumerate(owed) for name in names)
    result = audit(database_url=database)
    assert (result.found, [each["worked_out"] for each in result.periods]) == (set(), [True] * 6)
