"""The bodies of Topsort's API, as far as the adapter reads them. Other fields are passed over."""

from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct

from app.campaigns.validation import LARGEST_BUDGET
from clearslot.wire.fields import LONGEST_NAME, Name, about

_Text: TypeAlias = Annotated[str, Meta(max_length=LONGEST_NAME)]
_Ids: TypeAlias = Annotated[list[Name], Meta(min_length=1, max_length=50)]
_User: TypeAlias = Annotated[_Text, about("Our `user`.")]
_Time: TypeAlias = Annotated[str, about("ISO 8601.")]
_FIFTY = Meta(max_length=50)
_UNSUPPORTED = about("Not supported, and refused.")


class _CamelCase(Struct, rename="camel"):
    pass


class TopsortProducts(_CamelCase):
    """Products that suit the page."""

    ids: Annotated[list[Name], about("Our `products`.")]
    quality_scores: Annotated[
        list[Annotated[float, Meta(ge=0, le=1)]] | None,
        about("For each product, the quality of its ads. Under 0.001 counts as 0.001."),
    ] = None


class TopsortCategory(_CamelCase):
    """What the page is about. Give one of the three fields."""

    id: Annotated[Name | None, about("Ads in this category.")] = None
    ids: Annotated[_Ids | None, about("Ads in all of these.")] = None
    disjunctions: Annotated[
        Annotated[list[_Ids], Meta(min_length=1, max_length=50)] | None,
        about("Ads in at least one of each list."),
    ] = None


class TopsortAuction(_CamelCase):
    """One auction of sponsored listings."""

    type: Annotated[str, about("Only `listings` is supported.")]
    slots: Annotated[int, Meta(ge=1), about("The most winners to give.")]
    placement_id: Annotated[Name | None, about("A placement's id. Default: `default`.")] = None
    search_query: Annotated[str | None, about("Our `query`.")] = None
    opaque_user_id: Annotated[_Text | None, about("Our `user`.")] = None
    products: Annotated[TopsortProducts | None, about("They find ads with no keywords.")] = None
    category: Annotated[TopsortCategory | None, about("It finds ads with no keywords.")] = None
    filter: Annotated[Any, _UNSUPPORTED] = None
    demand_sources: Annotated[Any, _UNSUPPORTED] = None


class TopsortAuctions(_CamelCase):
    """Some auctions."""

    auctions: Annotated[list[TopsortAuction], Meta(min_length=1, max_length=5), about("1 to 5.")]


class TopsortWinner(_CamelCase):
    """A product to show. `resolvedBidId` is our `token`."""

    rank: int
    type: Literal["product"]
    id: str
    resolved_bid_id: str
    campaign_id: str


class TopsortResult(_CamelCase):
    """One auction's winners, best first."""

    result_type: Literal["listings"]
    error: bool
    winners: list[TopsortWinner]


class TopsortResults(_CamelCase):
    """A result for each auction, in order."""

    results: list[TopsortResult]


class TopsortEvent(_CamelCase):
    """An impression or a click."""

    id: Annotated[str, about("Passed over, since a win is billed once whatever the id.")]
    occurred_at: _Time
    opaque_user_id: _User
    resolved_bid_id: Annotated[
        str | None, about("From the winner. Without it, the event is passed over.")
    ] = None
    additional_attribution: Annotated[Any, about("With it, the event is passed over.")] = None


class TopsortItem(_CamelCase):
    """One line of an order."""

    product_id: Annotated[Name, about("Our `product`.")]
    unit_price: Annotated[float, Meta(ge=0, le=LARGEST_BUDGET), about("In the default currency.")]
    quantity: Annotated[int, Meta(ge=1, le=1_000_000), about("How many.")] = 1
    vendor_id: Annotated[_Text | None, about("Our `advertiser`.")] = None


class TopsortPurchase(_CamelCase):
    """A shopper's order."""

    id: Annotated[Name, about("The order's id.")]
    occurred_at: _Time
    opaque_user_id: _User
    items: Annotated[list[TopsortItem], Meta(max_length=1000), about("Up to 1,000.")]


class TopsortEvents(_CamelCase):
    """What shoppers have done."""

    impressions: Annotated[list[TopsortEvent], _FIFTY, about("Up to 50.")] = []
    clicks: Annotated[list[TopsortEvent], _FIFTY, about("Up to 50.")] = []
    purchases: Annotated[list[TopsortPurchase], _FIFTY, about("Up to 50.")] = []
    pageviews: Annotated[
        list[dict[str, Any]], _FIFTY, about("Up to 50, which are passed over.")
    ] = []


class TopsortRefusal(_CamelCase):
    """Why a call failed."""

    err_code: Literal["bad_request", "invalid_api_key", "internal_server_error"]
    message: str
