"""A deadline covers a whole call, and the example ad server keeps to one."""

import asyncio
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import httpx
import pytest

from clearslot import AsyncClient, Client, ClientError
from harness.servers import ROOT, Server, environment, free_port, wait_until
from tests.support.auctions import auction, cpm, unique
from tests.support.clients import Stub, http_answer

DEADLINE = 0.3
PATIENT = {"timeout": 3600, "deadline": DEADLINE}  # only the deadline can end these calls

pytestmark = pytest.mark.timeout(180)  # a call that ignored its deadline would hang


@contextmanager
def paused(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_a_paused_service_is_given_up_and_the_auction_can_be_sent_again(api, connect):
    name = unique()
    with paused(api), pytest.raises(ClientError, match="the deadline") as late:
        connect(api.url, **PATIENT).clear(auction(cpm(name, 1)))
    assert late.value.status is None
    ads = connect(api.url, deadline=60)
    again = ads.clear(auction(cpm(name, 1), id=late.value.auction_id))
    assert ads.list_auctions(winner=name).items == [again]


@pytest.mark.parametrize("sent_at_once", [0, -1000], ids=["headers", "body"])
def test_a_dripping_answer_is_given_up(connect, sent_at_once):
    answer = http_answer(201, "." * 1000, f"Padding: {'.' * 1000}")
    with Stub(answer[:sent_at_once], answer[sent_at_once:]) as stub:
        with pytest.raises(ClientError, match="deadline"):
            connect(stub.url, **PATIENT).clear(auction())
        assert not stub.finished.is_set()
        if sent_at_once:
            assert stub.hung_up.wait(60)


def test_retries_end_with_the_deadline(connect):
    with Stub(b"") as stub, pytest.raises(ClientError):
        connect(stub.url, deadline=1, retries=1000).clear(auction())
    assert 1 < len(stub.bodies) <= 5  # at 0, 0.05, 0.15, 0.35 and 0.75 s, at the soonest


def test_a_pause_that_would_outlast_the_deadline_is_not_taken(connect, monkeypatch):
    async def pause(seconds):
        pauses.append(seconds)

    pauses = []
    monkeypatch.setattr(time, "sleep", pauses.append)
    monkeypatch.setattr(asyncio, "sleep", pause)
    busy = Stub(http_answer(503, {}, "Retry-After: 60"))
    with busy, pytest.raises(ClientError) as caught:
        connect(busy.url, deadline=4).clear(auction())
    assert (caught.value.status, len(busy.bodies), any(pauses)) == (503, 1, False)


def test_a_deadline_already_past_sends_nothing_and_binds_only_its_copy():
    with Stub(http_answer(200, {"results": []})) as stub, Client(stub.url) as ads:
        for seconds in (0, -1):
            with pytest.raises(ClientError, match="deadline"):
                ads.within(seconds).report([])
        assert (ads.report([]), len(stub.bodies)) == ([], 1)
        with pytest.raises(ValueError, match="number of seconds"):
            ads.within(float("nan"))


def test_the_async_client_is_whole_after_many_calls_were_given_up():
    """Far more are given up than it has connections. Afterwards all 100 serve, and no more."""

    async def outage(stub):
        async with AsyncClient(stub.url, timeout=600) as ads:
            calls = [ads.within(DEADLINE).report([]) for _ in range(400)]
            failures = await asyncio.gather(*calls, return_exceptions=True)
            assert {type(failure) for failure in failures} == {ClientError}
            later = [asyncio.create_task(ads.report([{}])) for _ in range(150)]
            await asyncio.to_thread(wait_until, lambda: stub.bodies.count({"events": [{}]}) == 100)
            await asyncio.sleep(0.2)
            assert stub.bodies.count({"events": [{}]}) == 100
            for call in later:
                call.cancel()
            await asyncio.wait(later)

    with Stub(None) as stub:
        asyncio.run(outage(stub))


@contextmanager
def example_site(service, log):
    port = free_port()
    command = [sys.executable, ROOT / "examples/ad_server.py", "--port", str(port)]
    transport = httpx.HTTPTransport(retries=8)  # while it starts
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, env=environment(url=service.url), stderr=errors) as site,
        httpx.Client(
            base_url=f"http://127.0.0.1:{port}", transport=transport, timeout=60
        ) as browser,
    ):
        try:
            yield browser
        finally:
            site.terminate()


def test_the_example_ad_server_shows_its_page_in_time_and_bills_later(tmp_path, sqlite):
    def acme_link():
        found = wait_until(lambda: re.search(r'href="([^"]*)">Acme', browser.get("/").text))
        return found[1].replace("&amp;", "&")

    def billed():
        (row,) = server.get("/v1/reports/spend?advertiser=acme").json()["rows"] or [{}]
        return row.get("impressions"), row.get("clicks"), round(float(row.get("spend", 0)), 2)

    log = tmp_path / "site.log"
    with Server(tmp_path, sqlite) as server, example_site(server, log) as browser:
        assert server.command("import", ROOT / "examples/ads.csv").returncode == 0
        first, second = acme_link(), acme_link()
        assert re.search("charged: 0.96|later", browser.get(first).text)  # later, if it is busy
        with paused(server):
            assert browser.get("/").text == "<h1>Results for hiking</h1>"
            # uvloop's timers can go off just before the deadline, which is then not named.
            assert re.search("without ads.* (deadline of 0.5 s|TimeoutError)", log.read_text())
            assert "later" in browser.get(second).text
            assert browser.get("/click?auction=%00&slot=top").status_code == 422
            server.kill()  # so that it never reads the click that waits in its socket
        with Server(tmp_path, sqlite, port=server.port):
            wait_until(lambda: billed() == (2, 2, 1.92))
            assert server.get("/v1/campaigns/acme-autumn").json()["spent_total"].startswith("1.92")
