"""A caller that finds its own ads and predicts their click rates, and reports its own events.

With Clearslot running, store the synthetic ads with `clearslot import examples/ads.csv`, and then
run this. CLEARSLOT_URL and CLEARSLOT_KEY say where the service is and which key to use.
"""

import os

from clearslot import Auction, Candidates, Client, Event, Slot

# Both floors, since `floor_cpc` alone would let a `cpm` ad win for nothing.
SLOTS = [
    Slot("top", floor_cpc=0.2, floor_cpm=2),
    Slot("side", floor_cpc=0.2, floor_cpm=2, position_factor=0.5),
]
CANDIDATES = Candidates(
    ads=["acme-trail-shoes", "acme-sandals", "bolt-head-torch", "cora-rain-jacket"],
    ctr=[0.05, 0.03, 0.04, None],  # the last pays by the impression, and needs no rate
)

url = os.environ.get("CLEARSLOT_URL", "http://127.0.0.1:8000")
with Client(url, key=os.environ.get("CLEARSLOT_KEY"), deadline=5) as clearslot:
    answer = clearslot.clear(Auction(SLOTS, candidates=CANDIDATES, user="u-81"))
    for slot in answer.slots:
        if slot.winner:
            events = [Event(answer.id, slot.id, "impression"), Event(answer.id, slot.id, "click")]
            charges = [result.amount for result in clearslot.report(events) if result.amount]
            print(slot.id, slot.winner.ad, "was charged", *charges or ["nothing"])
