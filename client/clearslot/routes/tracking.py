"""Routes that report what shoppers do."""

from collections.abc import Iterable

from clearslot.calls import Call, Fields, json_of, route
from clearslot.wire.tracking import Purchase, PurchaseResult, PurchaseResults, TrackedEvent


class TrackingRoutes:
    @route("POST", "/v1/track")
    def track(
        self, events: Iterable[TrackedEvent | Fields], *, user_agent: str = "clearslot"
    ) -> Call[None]:
        """Pass on a browser's events. Give its `user_agent`, so that a robot's are dropped."""
        body = {"events": list(events)}
        return Call(lambda _: None, body=body, headers={"User-Agent": user_agent})

    @route("POST", "/v1/purchases")
    def report_purchases(
        self, purchases: Iterable[Purchase | Fields]
    ) -> Call[list[PurchaseResult]]:
        """Report orders. The same id again replaces one, so a retry is safe."""
        body = {"purchases": list(purchases)}
        return Call(lambda content: json_of(PurchaseResults)(content).results, body=body)
