"""Steady traffic on a server, which remembers what was answered."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx

from harness.servers import wait_until
from tests.support.auctions import example, unique


class Load:
    """Callers who clear an auction and click on it, for five minutes at most."""

    def __init__(self, server, callers=8):
        self.server, self._count = server, callers
        self.sent, self.answered, self.charged, self.refused = [], {}, [], []
        self._stop, self._deadline = threading.Event(), time.monotonic() + 300
        self._pool = ThreadPoolExecutor(callers)

    def __enter__(self):
        self._callers = [self._pool.submit(self._call) for _ in range(self._count)]
        self.wait_for_more()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for caller in self._callers:
            caller.result()

    def wait_for_more(self):
        target = len(self.charged) + 60
        wait_until(lambda: len(self.charged) >= target)

    def _call(self):
        with httpx.Client(base_url=self.server.url, timeout=30) as http:
            while not self._stop.is_set() and time.monotonic() < self._deadline:
                self.sent.append(name := unique())
                try:
                    response = http.post("/v1/auctions", json=example(id=name))
                    self.answered[name] = response.raise_for_status().json()["digest"]
                    click = {"auction": name, "slot": "top", "type": "click"}
                    http.post("/v1/events", json={"events": [click]}).raise_for_status()
                    self.charged.append(name)
                except httpx.HTTPError as error:
                    if isinstance(error, httpx.HTTPStatusError):
                        self.refused.append(error.response)
                    time.sleep(0.05)

    def assert_nothing_lost(self, server):
        assert {(r.status_code, r.headers["retry-after"]) for r in self.refused} <= {(503, "1")}
        assert self.answered.items() <= dict(server.sql("SELECT id, digest FROM auctions")).items()
        assert set(self.charged) <= {
            name for (name,) in server.sql("SELECT auction_id FROM ledger")
        }
        # The ad server now retries everything, answered or not.
        for name in self.sent:
            if name not in self.charged:
                assert server.post("/v1/auctions", json=example(id=name)).is_success
            assert server.report(name, "top", "click") in (["charged"], ["duplicate"])
        (row,) = server.get("/v1/reports/spend").json()["rows"]
        assert (row["clicks"], round(float(row["spend"]) * 100)) == (
            len(self.sent),
            112 * len(self.sent),
        )
        assert server.command("audit").returncode == 0
