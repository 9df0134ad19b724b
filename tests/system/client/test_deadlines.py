"""A deadline covers a whole call, and the example ad server keeps to one."""

import asyncio
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from clearslot import AsyncClient, Client, ClientError
from harness.servers import ROOT, Server, environment, wait_until
from tests.support.auctions import auction, cpm, unique
from tests.support.clients import Stub, http_answer
from tests.support.examples import example_shop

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


# The stub sees a hang-up only if the request went out in time, so that case has room for a stall.
@pytest.mark.parametrize(
    ("sent_at_once", "deadline"), [(0, DEADLINE), (-1000, 5)], ids=["headers", "body"]
)
def test_a_dripping_answer_is_given_up(connect, sent_at_once, deadline):
    answer = http_answer(201, "." * 1000, f"Padding: {'.' * 1000}")
    with Stub(answer[:sent_at_once], answer[sent_at_once:]) as stub:
        with pytest.raises(ClientError, match="deadline"):
            connect(stub.url, **PATIENT | {"deadline": deadline}).clear(auction())
        assert not stub.finished.is_set()
        if sent_at_once:
            assert stub.hung_up.wait(60)


def test_retries_end_with_the_deadline(connect):
    with Stub(b"") as stub, pytest.raises(ClientError):
        connect(stub.url, deadline=3, retries=1000).clear(auction())
    assert 1 < len(stub.bodies) <= 6  # at 0, 0.05, 0.15, 0.35, 0.75 and 1.55 s, at the soonest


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


def test_the_example_shop_shows_its_page_in_time_without_ads(tmp_path, sqlite):
    log = tmp_path / "shop.log"
    with Server(tmp_path, sqlite) as server, example_shop(server, log) as shop:
        wait_until(lambda: "Sponsored" in shop.get("/?q=boots").text)
        with paused(server):
            page = shop.get("/?q=boots").text
        assert ("Plain work boots" in page, "Sponsored" in page) == (True, False)
        assert re.search("without ads.* (deadline of 0.5 s|Timeout)", log.read_text())


def test_the_example_with_its_own_candidates_bills_its_winners(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        assert server.command("import", ROOT / "examples/ads.csv").returncode == 0
        command = [sys.executable, ROOT / "examples/own_candidates.py"]
        printed = subprocess.check_output(command, env=environment(url=server.url), text=True)
    assert "acme-trail-shoes was charged 0.96" in printed
