"""Placements, the places where ads are shown, as they are sent and answered."""

from typing import Annotated

from msgspec import Meta, Struct

from clearslot.wire.auctions import Slot
from clearslot.wire.campaigns import CREATED, CURSOR, KEY, VERSION
from clearslot.wire.fields import CURRENCY_PATTERN, Pricing, Rate, about, matching

_SLOTS = about("As in an auction: 1 to 100 slots, best first.")
_PRICING = about(
    'The kinds of stored ad that it is sold to. Default `["cpc"]`. With `cpm`, a slot that has a '
    "`floor_cpc` must have a `floor_cpm` too."
)
_DEFAULT_CTR = about("The click rate to assume at first, at a position factor of 1. Default 0.02.")


class PlacementPatch(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Changes to a placement. A field left out stays as it is, and a list is replaced whole."""

    slots: Annotated[list[Slot] | None, _SLOTS] = None
    currency: Annotated[
        Annotated[str, matching(CURRENCY_PATTERN)] | None,
        about("ISO 4217 code. Default from the service's settings, else `USD`. Fixed once made."),
    ] = None
    pricing: Annotated[Annotated[list[Pricing], Meta(min_length=1)] | None, _PRICING] = None
    default_ctr: Annotated[Rate | None, _DEFAULT_CTR] = None


class Placement(PlacementPatch, kw_only=True):
    """A place where ads are shown, such as the top of the search results."""

    slots: Annotated[list[Slot], _SLOTS]


class PlacementSlot(Slot, forbid_unknown_fields=False):
    """A placement's slot, as it is answered."""


class StoredPlacement(Struct):
    """One version of a placement."""

    id: Annotated[str, about("The placement's id.")]
    version: Annotated[int, VERSION]
    created_at: Annotated[str, CREATED]
    key_id: Annotated[str | None, KEY]
    slots: Annotated[list[PlacementSlot], _SLOTS]
    currency: Annotated[str, about("ISO 4217 code of its floors, and of its auctions.")]
    pricing: Annotated[list[Pricing], _PRICING]
    default_ctr: Annotated[float, _DEFAULT_CTR]


class PlacementPage(Struct):
    """A page of placements, or of one placement's versions."""

    items: Annotated[list[StoredPlacement], about("In order of id, or versions newest first.")]
    next_cursor: Annotated[str | None, CURSOR]
