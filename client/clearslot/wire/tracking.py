"""Events from a shopper's browser, and purchases."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from clearslot.wire.fields import CURRENCY_PATTERN, Name, about, matching


class TrackedEvent(Struct, forbid_unknown_fields=True, gc=False):
    """Something that a shopper did with an ad."""

    token: Annotated[str, about("The winner's `token`.")]
    type: Annotated[Literal["impression", "click"], about("What happened, just now.")]


class TrackedEvents(Struct, forbid_unknown_fields=True):
    """Events from a browser."""

    events: Annotated[list[TrackedEvent], Meta(max_length=50), about("Up to 50 events.")]


class PurchaseItem(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """One line of an order."""

    product: Annotated[Name, about("The shop's id of it, as in an ad's `product`.")]
    unit_price: Annotated[
        str | float, about("An exact decimal, as text or a number, with up to 9 places.")
    ]
    quantity: Annotated[
        Annotated[int, Meta(ge=1, le=1_000_000)] | None, about("How many. Default 1.")
    ] = None
    advertiser: Annotated[
        Name | None, about("Who sold it. Then only this advertiser's clicks can get the credit.")
    ] = None


class Purchase(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A shopper's order."""

    id: Annotated[Name, about("The order's id. The same one again replaces the purchase.")]
    user: Annotated[Name, about("Your opaque id for the shopper, as in auctions and events.")]
    items: Annotated[
        list[PurchaseItem],
        Meta(max_length=1000),
        about("Up to 1,000. After a return, those that were kept."),
    ]
    occurred_at: Annotated[
        str | None,
        about("ISO 8601, in UTC unless it says otherwise. Default: now. The first one stands."),
    ] = None
    currency: Annotated[
        Annotated[str, matching(CURRENCY_PATTERN)] | None,
        about("ISO 4217 code of the prices. Default from the service's settings, else `USD`."),
    ] = None


class Purchases(Struct, forbid_unknown_fields=True):
    """Purchases, applied in order."""

    purchases: Annotated[list[Purchase], Meta(max_length=1000), about("Up to 1,000 purchases.")]


class PurchaseResult(Struct):
    """What became of a purchase."""

    status: Annotated[
        Literal["recorded", "replaced"], about("`replaced` if a purchase had this id already.")
    ]


class PurchaseResults(Struct):
    """A result for each purchase, in order."""

    results: list[PurchaseResult]
