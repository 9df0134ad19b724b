"""Billing events, the ledger and the spend report."""

from typing import Annotated, Literal, TypeAlias

from msgspec import UNSET, Meta, Struct, UnsetType

from clearslot.wire.fields import LONGEST_NAME, REQUIRED, Name, Pricing, about

EventType: TypeAlias = Literal["impression", "click", "void"]
Status: TypeAlias = Literal[
    "charged", "voided", "recorded", "duplicate", "unknown", "unsold", "expired"
]


class Event(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Something that happened to a winning ad. Name it by `auction` and `slot`, or by `token`."""

    auction: Annotated[Name | None, about("The auction's id.")] = None
    slot: Annotated[Name | None, about("The slot's id.")] = None
    type: Annotated[
        EventType | None,
        REQUIRED,
        about(
            "A `cpc` winner pays on the `click` and a `cpm` winner on the `impression`. "
            "A `void` reverses that charge, once."
        ),
    ] = None
    occurred_at: Annotated[
        str | None, about("ISO 8601, in UTC unless it says otherwise. Default: now.")
    ] = None
    token: Annotated[str | None, about("The winner's `token`.")] = None
    user: Annotated[
        Annotated[str, Meta(max_length=LONGEST_NAME)] | int | None,
        about("Your opaque id for the shopper. Default: the auction's `user`."),
    ] = None


class Events(Struct, forbid_unknown_fields=True):
    """Events, applied in order."""

    events: Annotated[list[Event], about("Up to 1,000 events.")]


class EventResult(Struct, omit_defaults=True):
    """What became of an event."""

    status: Annotated[
        Status,
        about(
            "`charged`, `voided` and `recorded` (a repeat click, or another event that is free) "
            "wrote to the ledger. "
            "`duplicate`, `unknown`, `unsold` and `expired` changed nothing."
        ),
    ]
    amount: Annotated[
        str | None, about("An exact decimal: what was charged, or negative for a void.")
    ] = None
    currency: str | None = None
    detail: Annotated[
        str | None, about("Why it is `unknown` or `expired`, or that it is a repeat.")
    ] = None
    waived: Annotated[
        str | None,
        about("The rest of the price, if the campaign's budget cut it. Negative for its `void`."),
    ] = None


class EventResults(Struct):
    """A result for each event, in order."""

    results: list[EventResult]


class SpendRow(Struct):
    """One advertiser's totals in one currency, within one group."""

    advertiser: Annotated[str, about("Who pays.")]
    currency: Annotated[str, about("Amounts in different currencies are never added.")]
    impressions: Annotated[int, about("All that were reported.")]
    clicks: Annotated[int, about("All that were reported, with repeats and voided ones.")]
    spend: Annotated[str, about("An exact decimal: charges less voids.")]
    predicted_clicks: Annotated[float, about("The sum of `ctr` over the impressions.")]
    voids: Annotated[int, about("How many charges were voided.")]
    waived: Annotated[str, about("An exact decimal: what budgets cut from the charges.")] = "0.00"
    day: Annotated[
        str | UnsetType, about("If grouped by it: the date of `occurred_at` in `time_zone`.")
    ] = UNSET
    budget_day: Annotated[
        str | UnsetType | None,
        about("If grouped by it: the auction's date in its campaign's zone, or null with none."),
    ] = UNSET
    campaign: Annotated[
        str | UnsetType | None, about("If grouped by it: the winner's campaign, or null.")
    ] = UNSET
    ad: Annotated[str | UnsetType | None, about("If grouped by it: the winning ad, or null.")] = (
        UNSET
    )
    slot: Annotated[str | UnsetType, about("If grouped by it: the slot's id.")] = UNSET
    month: Annotated[str | UnsetType, about("If grouped by it: like `day`, as 2026-03.")] = UNSET
    product: Annotated[
        str | UnsetType | None, about("If grouped by it: the winning ad's product, or null.")
    ] = UNSET
    placement: Annotated[
        str | UnsetType | None, about("If grouped by it: the auction's placement, or null.")
    ] = UNSET
    query: Annotated[
        str | UnsetType | None,
        about("If grouped by it: the query, in lower case with single spaces, or null."),
    ] = UNSET
    repeat_clicks: Annotated[int, about("The clicks that were free because they were repeats.")] = 0
    orders: Annotated[int, about("Purchases, once for each click that one is attributed to.")] = 0
    sales: Annotated[str, about("An exact decimal: what is attributed to these clicks.")] = "0.00"
    roas: Annotated[float | None, about("`sales` ÷ `spend`, or null if nothing was spent.")] = None


class SpendReport(Struct):
    """Rows by advertiser and currency, and then in the order of `group_by`."""

    rows: list[SpendRow]


class LedgerEntry(Struct):
    """One event, as it was billed."""

    auction: Annotated[str, about("The auction's id.")]
    auction_created_at: Annotated[str, about("When the auction ran.")]
    slot: Annotated[str, about("The slot's id.")]
    type: Annotated[EventType, about("The event.")]
    advertiser: Annotated[str, about("Who won the slot.")]
    pricing: Annotated[Pricing, about("How the winner pays.")]
    currency: Annotated[str, about("The auction's currency.")]
    amount: Annotated[str, about("An exact decimal: what was charged, or negative for a void.")]
    waived: Annotated[str, about("An exact decimal: what a budget cut from the price.")]
    predicted_clicks: Annotated[float, about("For an impression, the winner's `ctr`.")]
    occurred_at: Annotated[str, about("As it was reported.")]
    recorded_at: Annotated[str, about("When the report arrived.")]
    ad: Annotated[str | None, about("The winning ad, if the bid named one.")]
    campaign: Annotated[str | None, about("The winner's campaign, if it has one.")]
    campaign_version: Annotated[
        int | None, about("The campaign's version at the time that this entry was written.")
    ]
    budget_day: Annotated[str | None, about("The auction's date in the campaign's time zone.")]
    sequence: Annotated[
        int | None, about("Its place among the campaign's charges and voids, from 1.")
    ]
    product: Annotated[str | None, about("The winning ad's product, if it has one.")] = None
    placement: Annotated[str | None, about("The auction's placement, if it had one.")] = None
    query: Annotated[str | None, about("The auction's query, as reports show it.")] = None
    repeat_of_auction: Annotated[
        str | None, about("For a repeat click, the auction of the click that was charged.")
    ] = None
    repeat_of_slot: Annotated[str | None, about("And the slot of that click.")] = None


class LedgerPage(Struct):
    """Entries by `occurred_at`, oldest first."""

    items: list[LedgerEntry]
    next_cursor: Annotated[str | None, about("Pass it as `cursor`. Null on the last page.")]
