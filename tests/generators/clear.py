"""Calls the service through the client that openapi-python-client makes."""

import io
import sys

from clearslot_client import Client
from clearslot_client.api.auctions import clear_auction, fetch_auction
from clearslot_client.api.campaigns import import_ads
from clearslot_client.models import Auction, Bid, BidPricing, Slot
from clearslot_client.types import File

bids = [
    Bid("acme", BidPricing.CPC, value=2, ctr=0.05),
    Bid("cora", BidPricing.CPM, utility=[[0, 45], [45, 0]]),
]
with Client(sys.argv[1]) as client:
    answer = clear_auction.sync(client=client, body=Auction([Slot("top")], bids=bids))
    assert fetch_auction.sync(answer.id, client=client).request.bids == bids
    sheet = File(io.BytesIO(b"ad,campaign,advertiser,pricing,value\nsku-17,winter,acme,cpc,2\n"))
    assert import_ads.sync(client=client, body=sheet, dry_run=True).dry_run
winner = answer.slots[0].winner
print(winner.advertiser, winner.price_micros)
