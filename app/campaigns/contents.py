"""What a version of a campaign or an ad says, and its one spelling as bytes, which is hashed."""

import sys
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import msgspec
from msgspec import Struct

Kind: TypeAlias = Literal["campaign", "ad"]
Points: TypeAlias = list[tuple[float, float]]  # sorted by price


class Version(NamedTuple):
    kind: Kind
    id: str
    version: int
    created_at: int
    key_id: str | None  # None without a key: from the command line, or before the first key
    content: bytes


class CampaignContent(Struct, frozen=True, gc=False):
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
    """It has exactly one of `value`, `utility` and `slot_utilities`. Maps are by slot id."""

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


Content: TypeAlias = CampaignContent | AdContent

read_campaign = msgspec.json.Decoder(CampaignContent).decode
read_ad = msgspec.json.Decoder(AdContent).decode
# An ad's defaults are left out of what is stored, so they can never change.
_encode = msgspec.json.Encoder(order="deterministic").encode


def version_of(content: Content, created_at: int, key_id: str | None = None) -> Version:
    if isinstance(content, AdContent):  # msgspec knows a default by identity, not by equality
        content = msgspec.structs.replace(content, status=sys.intern(content.status))
    return Version(content.kind, content.id, content.version, created_at, key_id, _encode(content))
