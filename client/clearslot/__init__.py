"""The client for Clearslot, an ad-auction service."""

from clearslot.client import AsyncClient, Client
from clearslot.errors import ClientError
from clearslot.wire.auctions import Answer, Auction, Bid, Candidates, Slot
from clearslot.wire.audits import Replay
from clearslot.wire.billing import Event, EventResult
from clearslot.wire.campaigns import Ad, Campaign
from clearslot.wire.placements import Placement
from clearslot.wire.tracking import Purchase, PurchaseItem

__all__ = [
    "Ad",
    "Answer",
    "AsyncClient",
    "Auction",
    "Bid",
    "Campaign",
    "Candidates",
    "Client",
    "ClientError",
    "Event",
    "EventResult",
    "Placement",
    "Purchase",
    "PurchaseItem",
    "Replay",
    "Slot",
]
