"""The client under its first name. New programs `import clearslot`."""

from clearslot import Answer, Auction, Bid, Client, ClientError, Event, EventResult, Replay, Slot

__all__ = [
    "Answer",
    "Auction",
    "Bid",
    "Client",
    "ClientError",
    "Event",
    "EventResult",
    "Replay",
    "Slot",
]
