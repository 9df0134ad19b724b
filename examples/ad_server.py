"""A toy ad server: it asks Clearslot who gets each slot, and reports impressions and clicks.

With Clearslot running, start this and open http://127.0.0.1:8080. The bids are synthetic.
CLEARSLOT_URL and CLEARSLOT_KEY say where the service is and which key to use.
"""

import argparse
import os
from html import escape
from urllib.parse import urlencode

import uvicorn
from fastapi import BackgroundTasks, FastAPI
from fastapi.responses import HTMLResponse

from app.client import Auction, Bid, Client, ClientError, Event, Slot

SLOTS = [Slot("top", floor_cpm=5), Slot("side", floor_cpm=2, position_factor=0.5)]
BIDS = [
    Bid("acme", "cpc", value=2.0, ctr=0.05, ad="Acme trail shoes"),
    Bid("bolt", "cpc", value=1.5, ctr=0.04, max_price=1.2, ad="Bolt head torches"),
    Bid("cora", "cpm", value=[45, 32], ad="Cora rain jackets"),
]

clearslot = Client(
    os.environ.get("CLEARSLOT_URL", "http://127.0.0.1:8000"), key=os.environ.get("CLEARSLOT_KEY")
)
site = FastAPI(openapi_url=None)


@site.get("/", response_class=HTMLResponse)
def search(later: BackgroundTasks, q: str = "hiking") -> str:
    heading = f"<h1>Results for {escape(q)}</h1>"
    try:
        answer = clearslot.clear(Auction(SLOTS, BIDS, labels={"query": q[:200]}))
    except ClientError:
        return heading  # a page without ads is better than no page
    ads, shown = [], []
    for slot in answer.slots:
        if slot.winner:
            # A real ad server signs this link, so that no one can make up clicks.
            link = "/click?" + urlencode({"auction": answer.id, "slot": slot.id})
            ads.append(f'<p><a href="{escape(link)}">{escape(slot.winner.ad or "")}</a></p>')
            shown.append(Event(answer.id, slot.id, "impression"))
    later.add_task(clearslot.report, shown)
    return heading + "".join(ads)


@site.get("/click", response_class=HTMLResponse)
def click(auction: str, slot: str) -> str:
    (result,) = clearslot.report([Event(auction, slot, "click")])
    return f"<p>The click was {result.status}: {result.amount or 'no charge'}.</p>"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080)
    uvicorn.run(site, host="127.0.0.1", port=parser.parse_args().port)
