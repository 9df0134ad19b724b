"""Billing events and the spend report."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Struct

from clearslot.wire.fields import Name, about

EventType: TypeAlias = Literal["impression", "click", "void"]
Status: TypeAlias = Literal[
    "charged", "voided", "recorded", "duplicate", "unknown", "unsold", "expired"
]


class Event(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Something that happened to a slot's winning ad."""

    auction: Annotated[Name, about("The auction's id.")]
    slot: Annotated[Name, about("The slot's id.")]
    type: Annotated[
        EventType,
        about(
            "A `cpc` winner pays on the `click` and a `cpm` winner on the `impression`. "
            "A `void` credits that charge, once."
        ),
    ]
    occurred_at: Annotated[
        str | None, about("ISO 8601, in UTC unless it says otherwise. Default: now.")
    ] = None


class Events(Struct, forbid_unknown_fields=True):
    """Events, applied in order."""

    events: Annotated[list[Event], about("Up to 1,000 events.")]


class EventResult(Struct, omit_defaults=True):
    """What became of an event."""

    status: Annotated[
        Status,
        about(
            "`charged`, `voided` and `recorded` (an event that this winner does not pay for) wrote "
            "to the ledger. `duplicate`, `unknown`, `unsold` and `expired` changed nothing."
        ),
    ]
    amount: Annotated[
        str | None, about("An exact decimal: what was charged or, negative, credited.")
    ] = None
    currency: str | None = None
    detail: Annotated[str | None, about("Why the event is `unknown` or `expired`.")] = None


class EventResults(Struct):
    """A result for each event, in order."""

    results: list[EventResult]


class SpendRow(Struct):
    """One advertiser's totals in one currency."""

    advertiser: str
    currency: str
    impressions: int
    clicks: Annotated[int, about("All that were reported, voided ones included.")]
    spend: Annotated[str, about("An exact decimal: charges less credits.")]
    predicted_clicks: Annotated[float, about("The sum of `ctr` over the impressions.")]
    voids: Annotated[int, about("How many charges were credited.")]


class SpendReport(Struct):
    """Rows by advertiser and currency."""

    rows: list[SpendRow]
