"""What audits answer."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Struct

from clearslot.wire.auctions import Excluded, SlotResult
from clearslot.wire.fields import Pricing, about

MOST_ENVY = 100

Value: TypeAlias = str | int | float | None


class Difference(Struct):
    """One way in which a record is not what it should be."""

    check: Annotated[str, about("The check that failed.")]
    slot: Annotated[str | None, about("`null` where it concerns the whole record.")]
    field: str
    stored: Value
    expected: Value
    detail: str


class Replay(Struct):
    """The verdict on a stored auction."""

    id: str
    verdict: Annotated[
        Literal["confirmed", "mismatch"],
        about("`confirmed`: the record is intact, and its outcome is a lowest equilibrium."),
    ]
    identical: Annotated[
        bool, about("Whether solving again, by the record's own rules, gives the very same answer.")
    ]
    checks: Annotated[dict[str, bool], about("Each check that ran, and whether it passed.")]
    differences: list[Difference]
    digest: Annotated[str, about("The stored digest, to compare with your receipt.")]


class Link(Struct):
    """A slot, and what holds its price up."""

    slot: str
    set_by: Annotated[str | None, about("An advertiser, or `null` for the floor.")]


class SlotReason(Struct):
    """Why a slot has its price."""

    id: str
    price_cpm: Annotated[float, about("Per thousand impressions.")]
    set_by: Annotated[str | None, about("An advertiser, or `null` for the floor.")]
    chain: Annotated[
        list[Link], about("This slot, then its setter's own slot, on to a loser or a floor.")
    ]
    reason: str


class BidReason(Struct):
    """Why a bid won or lost."""

    advertiser: str
    pricing: Pricing
    outcome: Literal["won", "passed_over", "outbid", "lost_tie", "below_floor", "ineligible"]
    slot: Annotated[str | None, about("The slot that it won.")]
    loss_code: Annotated[int | None, about("OpenRTB: 100 below the floor, 102 outbid.")]
    menu: Annotated[
        list[float | None],
        about(
            "By slot, in the bid's own unit: the price at which the slot was on offer to it, "
            "floors included, which its own bid cannot move. `null` where it has no bid."
        ),
    ]
    reason: str
    ad: Annotated[str | None, about("The bid's `ad`, or the stored ad's id.")] = None


class Explanation(Struct, omit_defaults=True):
    """Who set each price, and what each bid was offered. Bids are in the request's order."""

    slots: list[SlotReason]
    bids: list[BidReason]
    excluded: Excluded = None


class Envy(Struct):
    """An advertiser who would rather have another slot at that slot's price."""

    advertiser: str
    slot: str
    envies: Annotated[str | None, about("That slot's winner, or `null` if it is unsold.")]


class MechanismResult(Struct):
    """The same bids under one mechanism."""

    revenue_cpm: Annotated[float, about("Expected, per thousand impressions.")]
    slots: list[SlotResult]
    envious: Annotated[int, about("How many advertisers would rather have another slot.")]
    envy: Annotated[list[Envy], about(f"The first {MOST_ENVY} of them, by name.")]


class Comparison(Struct):
    """Bids are held fixed, though people would bid differently under the other mechanisms."""

    lowest: Annotated[MechanismResult, about("The lowest equilibrium: what Clearslot charges.")]
    highest: Annotated[MechanismResult, about("The highest equilibrium.")]
    vcg: Annotated[MechanismResult, about("Vickrey-Clarke-Groves (VCG), on your click rates.")]
    gsp: Annotated[MechanismResult, about("The generalised second price.")]
    first_price: Annotated[MechanismResult, about("GSP's winners, each paying its own bid.")]


class Simulation(Struct, omit_defaults=True):
    """An auction's outcome, explained and compared. Nothing was stored."""

    currency: str
    seed: int
    revenue_cpm: Annotated[float, about("The sum of `price_cpm` over the sold slots.")]
    slots: list[SlotResult]
    explanation: Explanation
    comparison: Comparison
    excluded: Excluded = None
