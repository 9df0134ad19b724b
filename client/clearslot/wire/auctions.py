"""An auction as it is sent and answered."""

from typing import Annotated, TypeAlias

from msgspec import Meta, Raw, Struct

from clearslot.wire.fields import (
    CURRENCY_PATTERN,
    ID_PATTERN,
    LONGEST_NAME,
    Amount,
    Categories,
    Curve,
    Name,
    Pricing,
    Rate,
    about,
    matching,
)
from clearslot.wire.problems import Problem

Quality: TypeAlias = Annotated[float, Meta(ge=0.001, le=1000)]
Products: TypeAlias = Annotated[list[Name], Meta(max_length=10_000)]
Excluded: TypeAlias = Annotated[
    dict[str, list[str]] | None,
    about(
        "If it drew on stored ads or campaigns: those left out, by reason. The reasons are "
        "`unknown`, `paused`, `not_running`, `out_of_budget`, `other_currency`, `no_click_rate`, "
        "`duplicate`, `too_large` and `not_targeted`. An inline bid is listed as `/bids/3`. "
        "Ads that a placement found are not listed."
    ),
]


class Slot(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """A place on the page."""

    id: Annotated[Name, about("Unique in the auction. An integer is read as its digits.")]
    floor_cpm: Annotated[
        Amount | None, about("Least expected revenue per thousand impressions. Default 0.")
    ] = None
    position_factor: Annotated[
        Rate | None,
        about("Multiplies a `ctr` or `believed_ctr` given as one number. 0 to 1, default 1."),
    ] = None
    floor_cpc: Annotated[
        Amount | None,
        about("The least that a `cpc` winner pays for a click. Default 0. No effect on `cpm`."),
    ] = None

    @property
    def name(self) -> str:
        return str(self.id)

    @property
    def floor(self) -> float:
        return self.floor_cpm or 0.0

    @property
    def factor(self) -> float:
        return 1.0 if self.position_factor is None else self.position_factor


class Bid(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """One advertiser's bid, with exactly one of `value`, `utility` and `slot_utilities`.

    In a `cpc` bid, `believed_ctr` as a list of ones takes the curves as expected utilities just as
    they stand. Between an advertiser's equally good ads, the first by `ad` wins. A click rate is 0,
    or from 1e-12 to 1. Names have no control characters.
    """

    advertiser: Annotated[
        Name,
        about(
            "It may send several bids, each with its own `ad`. An integer is read as its digits."
        ),
    ]
    pricing: Annotated[
        Pricing,
        about("The bid's unit. `cpc`: amounts are per click. `cpm`: per thousand impressions."),
    ]
    value: Annotated[
        Amount | list[Amount | None] | None,
        about(
            "What a click (`cpc`) or a thousand impressions (`cpm`) is worth: one number, or a "
            "list by slot with `null` for no bid."
        ),
    ] = None
    utility: Annotated[
        Curve | None,
        about(
            "One curve for all slots: `[price, utility]` points in the bid's unit, in any order, "
            "utility falling as price rises. The first segment extends back to price 0. The last "
            "point is at zero utility or below, or at `max_price` or beyond."
        ),
    ] = None
    slot_utilities: Annotated[
        list[Curve | None] | None,
        about("A curve like `utility` for each slot, with `null` for no bid."),
    ] = None
    max_price: Annotated[
        Amount | None,
        about("A hard cap on the charge, in the bid's unit, rounded down to a micro."),
    ] = None
    ctr: Annotated[
        Rate | list[Rate | None] | None,
        about(
            "The search engine's clicks per impression (5% is 0.05): one number, or a list by "
            "slot. Required for `cpc`, where `null` or 0 is no bid. No effect on a `cpm` outcome."
        ),
    ] = None
    believed_ctr: Annotated[
        Rate | list[Rate | None] | None,
        about(
            "The advertiser's own clicks per impression, in the same forms. It weights a `cpc` "
            "bid's utility and buys no discount. Default `ctr`."
        ),
    ] = None
    ad: Annotated[
        Annotated[str, Meta(max_length=2000)] | None,
        about(
            "Any text, such as a creative's id. It comes back on the winner. An advertiser's "
            "several ads win one slot at most, and never raise each other's price."
        ),
    ] = None
    min_price: Annotated[
        Amount | None,
        about(
            "Your floor for this bid alone, in the bid's unit, rounded up to a micro. Default 0."
        ),
    ] = None
    quality: Annotated[
        Quality | None,
        about("Your weight on its revenue, 1 by default. At 2, it beats a rival for half as much."),
    ] = None
    group: Annotated[
        Name | None,
        about("An advertiser's bids in different groups can win a slot each, and do compete."),
    ] = None
    campaign: Annotated[
        Name | None,
        about("A stored campaign of this advertiser, whose budget and pace the bid draws on."),
    ] = None

    @property
    def name(self) -> str:
        return str(self.advertiser)


class Candidates(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """The stored ads that fit this page, with your click rates for them."""

    ads: Annotated[list[Name], about("Their ids, each once. They count as bids against the limit.")]
    ctr: Annotated[
        list[Rate | list[Rate | None] | None] | None,
        about(
            "For each ad, one number or a list by slot. It may be `null` for a `cpm` ad. With a "
            "`placement`, a rate that is left out is the learned one."
        ),
    ] = None
    quality: Annotated[
        list[Quality | None] | None, about("For each ad, your weight on its revenue. Default 1.")
    ] = None


class Auction(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Slots and the bids for them, or a placement and what the shopper is looking for."""

    slots: Annotated[list[Slot], about("1 to 100 slots, best first. Not with `placement`.")] = []
    bids: Annotated[list[Bid] | None, about("Up to 10,000 bids, in any order.")] = None
    id: Annotated[
        Annotated[str, matching(ID_PATTERN)] | int | None,
        about("Makes a retry safe. Letters, digits and `._:-`. Default: a new time-ordered id."),
    ] = None
    currency: Annotated[
        Annotated[str, matching(CURRENCY_PATTERN)] | None,
        about("ISO 4217 code of every amount. Default from the service's settings, else `USD`."),
    ] = None
    seed: Annotated[
        Annotated[int, Meta(ge=0, le=2**53 - 1)] | None,
        about("For the lottery that breaks ties. Default: drawn by the service, and stored."),
    ] = None
    labels: Annotated[
        dict[Annotated[str, Meta(max_length=200)], Annotated[str, Meta(max_length=500)] | int]
        | None,
        about("Up to 32 short texts (query, page, experiment), stored with the auction."),
    ] = None
    candidates: Annotated[
        Candidates | None, about("Stored ads that take part, beside or in place of `bids`.")
    ] = None
    placement: Annotated[
        Name | None, about("A stored placement, in place of `slots` and `currency`.")
    ] = None
    query: Annotated[
        Annotated[str, Meta(extra={"any_text": True})] | int | None,
        about("What the shopper typed. It finds ads by keyword. The first 500 characters count."),
    ] = None
    products: Annotated[
        Products | None, about("Products that suit the page. They find ads that have no keywords.")
    ] = None
    categories: Annotated[
        Categories | None, about("What the page is about. They find ads that have no keywords.")
    ] = None
    without_products: Annotated[
        Products | None, about("Show no ad for these: out of stock, or on the page already.")
    ] = None
    count: Annotated[
        Annotated[int, Meta(ge=1)] | None, about("Sell only the placement's first so many slots.")
    ] = None
    user: Annotated[
        Annotated[str, Meta(max_length=LONGEST_NAME)] | int | None,
        about("Your opaque id for the shopper. Only a keyed hash of it is stored."),
    ] = None
    tokens: Annotated[
        bool | None, about("Give each winner a `token`. With a `placement`, each always has one.")
    ] = None
    category_groups: Annotated[
        Annotated[list[Categories], Meta(max_length=50)] | None,
        about("In place of `categories`: lists of them. An ad must be in at least one of each."),
    ] = None
    product_quality: Annotated[
        list[Quality] | None,
        about("For each of `products`, the `quality` of the ads for it that are found. Default 1."),
    ] = None
    only_with_product: Annotated[bool | None, about("Show only ads that have a `product`.")] = None


class Winner(Struct, omit_defaults=True, gc=False):
    """Who gets a slot, and what it pays."""

    advertiser: str
    pricing: Annotated[Pricing, about("`cpc` pays per click, `cpm` per thousand impressions.")]
    price: Annotated[float, about("The charge in the winner's own unit, to a micro.")]
    price_micros: Annotated[int, about("`price` in millionths: the amount of record.")]
    ad: Annotated[str | None, about("The bid's `ad`, if it had one.")] = None
    campaign: Annotated[str | None, about("The stored campaign that pays, if there is one.")] = None
    product: Annotated[str | None, about("The stored ad's `product`, if it has one.")] = None
    token: Annotated[
        str | None,
        about("Stands for this win in events. Only with a `placement`, or `tokens`."),
    ] = None


class SlotResult(Struct, gc=False):
    """One slot's outcome.

    `price_cpm` comes from the winner's unrounded charge, and is shown to 13 significant digits.
    """

    id: str
    price_cpm: Annotated[
        float, about("Expected revenue per thousand impressions. `floor_cpm`, if unsold.")
    ]
    winner: Annotated[Winner | None, about("`null` if the slot is unsold.")]


class Answer(Struct, omit_defaults=True):
    """A stored auction's outcome. It shows no losing bid."""

    id: str
    created_at: Annotated[str, about("ISO 8601, in UTC.")]
    currency: Annotated[str, about("ISO 4217 code of every amount.")]
    seed: Annotated[int, about("The seed of the tie lottery.")]
    digest: Annotated[str, about("SHA-256 of the stored record. Keep it as a receipt.")]
    revenue_cpm: Annotated[float, about("The sum of `price_cpm` over the sold slots.")]
    slots: list[SlotResult]
    excluded: Excluded = None

    @property
    def sold(self) -> int:
        """How many slots have a winner."""
        return len([slot for slot in self.slots if slot.winner])


class StoredAuction(Answer, kw_only=True):
    """The answer as first given, with its request."""

    request: Annotated[Raw, Meta(extra_json_schema={"$ref": "#/components/schemas/Auction"})]
    resolved: Annotated[
        Auction | None,
        about(
            "If it drew on stored ads or campaigns: an inline auction that clears the same, with "
            "the seed, paces and budget caps written in."
        ),
    ] = None


class AuctionPage(Struct):
    """Stored auctions, newest first."""

    items: list[Answer]
    next_cursor: Annotated[str | None, about("Pass as `cursor` for the next page, until `null`.")]
    damaged: Annotated[list[str], about("Ids left out because their records cannot be read.")]


class Batch(Struct, forbid_unknown_fields=True):
    """Auctions that succeed or fail one by one."""

    auctions: Annotated[list[Auction], about("Up to 100 auctions.")]


class BatchResult(Struct, omit_defaults=True):
    """What the auction would have got by itself: `auction` or `problem`."""

    status: Annotated[int, about("201 if new, 200 for a retry, or else the problem's status.")]
    auction: Answer | None = None
    problem: Problem | None = None


class BatchAnswer(Struct):
    """A result for each auction, in order."""

    results: list[BatchResult]
