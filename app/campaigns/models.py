"""Versions of campaigns, ads and placements: as they are stored, and in their API form."""

import sys
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import msgspec
from msgspec import Struct

from app.core import clock
from app.core.money import from_nanos
from clearslot.wire.auctions import Slot
from clearslot.wire.campaigns import AdPatch, StoredAd, StoredCampaign
from clearslot.wire.fields import Pricing
from clearslot.wire.placements import PlacementPatch, StoredPlacement

Kind: TypeAlias = Literal["campaign", "ad", "placement"]
Points: TypeAlias = list[tuple[float, float]]  # sorted by price
Fields: TypeAlias = dict[str, Any]  # a campaign, an ad or a placement as the API spells it


class Version(NamedTuple):
    """One version of a campaign, an ad or a placement. `content` is the JSON that gets sealed."""

    kind: Kind
    id: str
    version: int
    created_at: int
    key_id: str | None  # None without a key: from the command line, or before the first key
    content: bytes


class CampaignContent(Struct, frozen=True, gc=False):
    """What one version of a campaign says. Times are in microseconds, and budgets in nanos."""

    kind: ClassVar[Kind] = "campaign"

    id: str
    version: int
    advertiser: str
    currency: str
    status: Literal["active", "paused"] = "active"
    starts_at: int | None = None
    ends_at: int | None = None
    daily_nanos: int | None = None
    total_nanos: int | None = None
    time_zone: str = "UTC"
    pacing: Literal["even", "asap"] = "even"


class AdContent(Struct, frozen=True, omit_defaults=True, gc=False):
    """What one version of an ad says.

    It has exactly one of `value`, `utility` and `slot_utilities`. Dictionaries are by slot id.
    """

    kind: ClassVar[Kind] = "ad"

    id: str
    version: int
    campaign: str
    advertiser: str
    pricing: Literal["cpc", "cpm"]
    status: Literal["active", "paused"] = "active"
    value: float | dict[str, float] | None = None
    utility: Points | None = None
    slot_utilities: dict[str, Points] | None = None
    max_price: float | None = None
    believed_ctr: float | dict[str, float] | None = None
    min_price: float | None = None
    group: str | None = None
    product: str | None = None
    keywords: list[str] | None = None  # as they were written; no list is ever empty
    categories: list[str] | None = None
    placements: list[str] | None = None


class PlacementContent(Struct, frozen=True, gc=False):
    """What one version of a placement says."""

    kind: ClassVar[Kind] = "placement"

    id: str
    version: int
    slots: list[Slot]
    currency: str
    pricing: list[Pricing]
    default_ctr: float


VersionContent: TypeAlias = CampaignContent | AdContent | PlacementContent

TARGETING_FIELDS = "product", "keywords", "categories", "placements"
LIST_FIELDS = "keywords", "categories", "placements"
NAME_FIELDS = "advertiser", "group", "product"  # any text, unlike an id

read_campaign = msgspec.json.Decoder(CampaignContent).decode
read_ad = msgspec.json.Decoder(AdContent).decode
read_placement = msgspec.json.Decoder(PlacementContent).decode
# An ad's defaults are left out of what is stored, so they can never change.
_encode = msgspec.json.Encoder(order="deterministic").encode


def version_of(content: VersionContent, created_at: int, key_id: str | None = None) -> Version:
    """Encode a campaign, an ad or a placement as the version to store."""
    if isinstance(content, AdContent):  # msgspec knows a default by identity, not by equality
        content = msgspec.structs.replace(content, status=sys.intern(content.status))
    return Version(content.kind, content.id, content.version, created_at, key_id, _encode(content))


def campaign_fields(campaign: CampaignContent) -> Fields:
    """Convert a stored campaign to the fields that a request would send for it."""
    starts, ends = campaign.starts_at, campaign.ends_at
    daily, total = campaign.daily_nanos, campaign.total_nanos
    return {
        "advertiser": campaign.advertiser,
        "currency": campaign.currency,
        "status": campaign.status,
        "starts_at": None if starts is None else clock.to_text(starts),
        "ends_at": None if ends is None else clock.to_text(ends),
        "daily_budget": None if daily is None else from_nanos(daily),
        "total_budget": None if total is None else from_nanos(total),
        "time_zone": campaign.time_zone,
        "pacing": campaign.pacing,
    }


def ad_fields(ad: AdContent) -> Fields:
    """Convert a stored ad to the fields that a request would send for it."""
    return {name: getattr(ad, name) for name in AdPatch.__struct_fields__}


def placement_fields(placement: PlacementContent) -> Fields:
    """Convert a stored placement to the fields that a request would send for it."""
    return {name: getattr(placement, name) for name in PlacementPatch.__struct_fields__}


def stored_campaign(version: Version) -> StoredCampaign:
    """Convert a version to the campaign that the API returns."""
    return StoredCampaign(
        **_version_fields(version), **campaign_fields(read_campaign(version.content))
    )


def stored_ad(version: Version) -> StoredAd:
    """Convert a version to the ad that the API returns."""
    ad = read_ad(version.content)
    return StoredAd(**_version_fields(version), **ad_fields(ad), advertiser=ad.advertiser)


def stored_placement(version: Version) -> StoredPlacement:
    """Convert a version to the placement that the API returns."""
    fields = placement_fields(read_placement(version.content))
    return StoredPlacement(**_version_fields(version), **fields)


def merge_patch(fields: Fields, patch: Fields) -> Fields:
    """Apply a JSON Merge Patch (RFC 7396). Nulls are kept, so a misspelt name is still refused."""
    return fields | {
        name: fields[name] | value
        if isinstance(value, dict) and isinstance(fields.get(name), dict)
        else value
        for name, value in patch.items()
    }


def _version_fields(version: Version) -> Fields:
    return {
        "id": version.id,
        "version": version.version,
        "created_at": clock.to_text(version.created_at),
        "key_id": version.key_id,
    }
