"""A toy ad server: it asks Clearslot who gets each slot, and reports impressions and clicks.

With Clearslot running, store the synthetic ads and their budgets with
`clearslot import examples/ads.csv`. Then start this, and open http://127.0.0.1:8080.
CLEARSLOT_URL and CLEARSLOT_KEY say where the service is and which key to use.

No visitor waits long for Clearslot. If it is slow or away, pages come without ads, and events wait
in an outbox until it is back.
"""

import argparse
import asyncio
import logging
import os
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from html import escape
from itertools import islice
from typing import Annotated, Literal
from urllib.parse import urlencode

import uvicorn
from fastapi import FastAPI, Query
from fastapi.responses import HTMLResponse

from clearslot import AsyncClient, Auction, Candidates, ClientError, Event, Slot

PAGE_SECONDS = 0.5  # the longest that a visitor waits for Clearslot
MOST_WAITING = 100_000
MOST_AT_ONCE = 1000

# Both floors, since `floor_cpc` alone would let a `cpm` ad win for nothing.
SLOTS = [
    Slot("top", floor_cpc=0.2, floor_cpm=2),
    Slot("side", floor_cpc=0.2, floor_cpm=2, position_factor=0.5),
]
# A real ad server finds the ads that fit the query, and predicts a click rate for each.
TITLES = {
    "acme-trail-shoes": "Acme trail shoes",
    "acme-sandals": "Acme sandals",
    "bolt-head-torch": "Bolt head torches",
    "cora-rain-jacket": "Cora rain jackets",
}
CANDIDATES = Candidates(ads=list(TITLES), ctr=[0.05, 0.03, 0.04, None])

log = logging.getLogger("ad_server")
clearslot = AsyncClient(
    os.environ.get("CLEARSLOT_URL", "http://127.0.0.1:8000"),
    key=os.environ.get("CLEARSLOT_KEY"),
    deadline=5,
)
outbox: deque[Event] = deque()  # a real ad server keeps this on disk, to outlive a crash


def event_now(auction: str, slot: str, kind: Literal["impression", "click"]) -> Event:
    """Dated here, so that it is billed at its own time however late it is reported."""
    return Event(auction, slot, kind, datetime.now(UTC).isoformat())


def report_later(event: Event) -> None:
    if len(outbox) < MOST_WAITING:
        outbox.append(event)
    else:
        log.error("The outbox is full. Not billed: %s", event)


async def empty_outbox() -> None:
    """An event leaves only once it is answered. Sending one twice never charges twice."""
    while events := list(islice(outbox, MOST_AT_ONCE)):
        try:
            await clearslot.report(events)
        except ClientError as error:
            log.warning("%d events wait to be reported. %s", len(outbox), error)
            return
        for _ in events:
            outbox.popleft()


async def keep_reporting() -> None:
    while True:
        await asyncio.sleep(1)
        await empty_outbox()


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with clearslot:
        reporter = asyncio.create_task(keep_reporting())
        yield
        reporter.cancel()
        with suppress(asyncio.CancelledError):
            await reporter
        await empty_outbox()


site = FastAPI(openapi_url=None, lifespan=lifespan)
# A made-up link must not put an event in the outbox that has the whole batch refused.
Id = Annotated[str, Query(pattern="^[A-Za-z0-9._:-]{1,128}$")]


@site.get("/", response_class=HTMLResponse)
async def search(q: str = "hiking") -> str:
    heading = f"<h1>Results for {escape(q)}</h1>"
    auction = Auction(SLOTS, candidates=CANDIDATES, labels={"query": q[:200]})
    try:
        answer = await clearslot.within(PAGE_SECONDS).clear(auction)
    except ClientError as error:
        log.warning("A page went without ads. %s", error)
        return heading
    ads = []
    for slot in answer.slots:
        if slot.winner:
            # A real ad server signs this link, so that no one can make up clicks.
            link = "/click?" + urlencode({"auction": answer.id, "slot": slot.id})
            title = TITLES[slot.winner.ad or ""]
            ads.append(f'<p><a href="{escape(link)}">{escape(title)}</a></p>')
            report_later(event_now(answer.id, slot.id, "impression"))
    return heading + "".join(ads)


@site.get("/click", response_class=HTMLResponse)
async def click(auction: Id, slot: Id) -> str:
    event = event_now(auction, slot, "click")
    try:
        (result,) = await clearslot.within(PAGE_SECONDS).report([event])
    except ClientError:
        report_later(event)
        return "<p>The click will be reported later.</p>"
    return f"<p>The click was {result.status}: {result.amount or 'no charge'}.</p>"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080)
    uvicorn.run(site, host="127.0.0.1", port=parser.parse_args().port)
