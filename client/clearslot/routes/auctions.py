"""Routes that clear, fetch and audit auctions."""

import time
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

from clearslot.calls import Call, Fields, Id, Time, json_of, route
from clearslot.encoding import plain
from clearslot.wire.auctions import (
    Answer,
    Auction,
    AuctionPage,
    BatchAnswer,
    BatchResult,
    StoredAuction,
)
from clearslot.wire.audits import Comparison, Explanation, Replay, Simulation


class AuctionRoutes:
    @route("POST", "/v1/auctions")
    def clear(self, auction: Auction | Fields) -> Call[Answer]:
        """Clear an auction. One without an id is given one, so that no retry stores it twice."""
        body = _with_id(auction)
        return Call(json_of(Answer), body=body, auction_id=str(body["id"]))

    @route("POST", "/v1/auctions/batch")
    def clear_batch(self, auctions: Iterable[Auction | Fields]) -> Call[list[BatchResult]]:
        """Clear several auctions, each with an id. A result has an `auction` or a `problem`."""
        bodies = [_with_id(auction) for auction in auctions]
        return Call(
            lambda content: json_of(BatchAnswer)(content).results,
            body={"auctions": bodies},
            auction_ids=[str(body["id"]) for body in bodies],
        )

    @route("POST", "/v1/simulations")
    def simulate(self, auction: Auction | Fields) -> Call[Simulation]:
        """An auction's outcome, explained and compared. Nothing is stored."""
        return Call(json_of(Simulation), body=auction)

    @route("GET", "/v1/auctions")
    def list_auctions(
        self,
        *,
        start: Time = None,
        end: Time = None,
        winner: Id | None = None,
        limit: int | None = None,
        cursor: str | None = None,
    ) -> Call[AuctionPage]:
        """One page of stored auctions, newest first. Needs the `audit` role."""
        query = {"from": start, "to": end, "winner": winner, "limit": limit, "cursor": cursor}
        return Call(json_of(AuctionPage), query=query)

    @route("GET", "/v1/auctions/{id}")
    def fetch_auction(self, auction_id: Id) -> Call[StoredAuction]:
        """The answer as first given. `bytes(request)` is the JSON sent. Needs the `audit` role."""
        return Call(json_of(StoredAuction), auction_id)

    @route("GET", "/v1/auctions/{id}/replay")
    def replay(self, auction_id: Id, *, exact: bool = False) -> Call[Replay]:
        """Have the service check a stored auction again. Needs the `audit` role."""
        return Call(json_of(Replay), auction_id, query={"exact": exact})

    @route("GET", "/v1/auctions/{id}/explanation")
    def explain(self, auction_id: Id) -> Call[Explanation]:
        """Who set each price, and why each bid won or lost. Needs the `audit` role."""
        return Call(json_of(Explanation), auction_id)

    @route("GET", "/v1/auctions/{id}/comparison")
    def compare(self, auction_id: Id) -> Call[Comparison]:
        """The same bids under other mechanisms. Needs the `audit` role."""
        return Call(json_of(Comparison), auction_id)


def _with_id(auction: Auction | Fields) -> dict[str, Any]:
    body = dict(auction if isinstance(auction, Mapping) else plain(auction))
    if body.get("id") is None:
        body["id"] = f"{time.time_ns() // 1000:014x}-{uuid.uuid4().hex}"
    return body
