"""Campaigns and their ads, as they are sent and answered."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from clearslot.wire.fields import (
    CURRENCY_PATTERN,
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

Status: TypeAlias = Literal["active", "paused"]
Pacing: TypeAlias = Literal["even", "asap"]
DecimalMark: TypeAlias = Literal["point", "comma"]
DateOrder: TypeAlias = Literal["dmy", "mdy"]
Blanks: TypeAlias = Literal["clear", "keep"]
SlotId: TypeAlias = Annotated[str, Meta(min_length=1, max_length=LONGEST_NAME)]

_ADVERTISER = about("Who pays. Fixed once made.")
_CAMPAIGN = about("The id of the campaign whose budget it draws on. Fixed once made.")
_PRICING = about("`cpc`: amounts are per click. `cpm`: per thousand impressions.")
_STATUS = about("`active`, the default, or `paused`. Pausing takes the place of deleting.")
_GROUP = about("An advertiser wins one slot at most with the ads of each group.")
_PACING = about("`even`, the default, spreads a budget over its period. `asap` does not.")
_ZONE = about(
    "An IANA name, default `UTC`. It defines the day. Fixed once anything is billed. Changing it "
    "leaves a stored start and end at the same moments."
)
_TIME = "ISO 8601, in the campaign's time zone unless it says otherwise."
_BUDGET = "an exact decimal, as a number or text: 0 to 9,000,000,000, with up to 9 places."
_PRODUCT = about("Your id of what is shown. Winners carry it, and it has the learned click rate.")
_KEYWORDS = about(
    'Up to 1,000, each of up to 10 words: `red boots` in any order, `"red boots"` as a phrase, '
    "`[red boots]` exactly, and `-kids` for never. An ad with keywords is found only by the query."
)
_CATEGORIES = about("Up to 50 ids of the product's categories.")
_PLACEMENTS = about("Up to 100 ids of the placements where it may show. Default: all.")
VERSION = about("1 for the first, and one more for each change. The `ETag` has it too.")
CREATED = about("When this version was made. ISO 8601, in UTC.")
KEY = about("The API key that made this version. `null` if none was used.")
CURSOR = about("Pass as `cursor` for the next page, until `null`.")


class CampaignPatch(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Changes to a campaign. A field left out stays as it is, and `null` clears one."""

    advertiser: Annotated[Name | None, _ADVERTISER] = None
    currency: Annotated[
        Annotated[str, matching(CURRENCY_PATTERN)] | None,
        about("ISO 4217 code. Default from the service's settings, else `USD`. Fixed once made."),
    ] = None
    status: Annotated[Status | None, _STATUS] = None
    starts_at: Annotated[str | None, about(f"{_TIME} Included.")] = None
    ends_at: Annotated[str | None, about(f"{_TIME} Excluded.")] = None
    daily_budget: Annotated[str | float | None, about(f"For each day, {_BUDGET}")] = None
    total_budget: Annotated[str | float | None, about(f"For all time, {_BUDGET}")] = None
    time_zone: Annotated[str | None, _ZONE] = None
    pacing: Annotated[Pacing | None, _PACING] = None


class Campaign(CampaignPatch, kw_only=True):
    """An advertiser's budgets and dates, which its ads share."""

    advertiser: Annotated[Name, _ADVERTISER]


class StoredCampaign(Struct):
    """One version of a campaign."""

    id: Annotated[str, about("The campaign's id.")]
    version: Annotated[int, VERSION]
    created_at: Annotated[str, CREATED]
    key_id: Annotated[str | None, KEY]
    advertiser: Annotated[str, _ADVERTISER]
    currency: Annotated[str, about("ISO 4217 code of its budgets, and of its ads' amounts.")]
    status: Annotated[Status, _STATUS]
    starts_at: Annotated[str | None, about("ISO 8601, in UTC. Included.")]
    ends_at: Annotated[str | None, about("ISO 8601, in UTC. Excluded.")]
    daily_budget: Annotated[str | None, about("An exact decimal, or `null` for no limit.")]
    total_budget: Annotated[str | None, about("An exact decimal, or `null` for no limit.")]
    time_zone: Annotated[str, _ZONE]
    pacing: Annotated[Pacing, _PACING]


class CampaignProgress(StoredCampaign):
    """A campaign's current version, and how it is doing."""

    spent_today: Annotated[str, about("An exact decimal: charges less voids, for its day.")]
    spent_total: Annotated[str, about("An exact decimal: all charges less voids.")]
    pace: Annotated[float, about("Above 0 and up to 1. Its ads bid this share of their values.")]
    state: Annotated[str, about("`serving`, or else why it is not.")]
    held_back: Annotated[
        str | None, about("Why it is left out or bids less, in words that may change. Else `null`.")
    ] = None


class CampaignPage(Struct):
    """A page of campaigns."""

    items: Annotated[list[CampaignProgress], about("In order of id.")]
    next_cursor: Annotated[str | None, CURSOR]


class CampaignVersions(Struct):
    """A page of one campaign's versions."""

    items: Annotated[list[StoredCampaign], about("Newest first.")]
    next_cursor: Annotated[str | None, CURSOR]


class AdPatch(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """Changes to an ad. A field or slot left out stays as it is, and `null` clears one."""

    campaign: Annotated[Name | None, _CAMPAIGN] = None
    status: Annotated[Status | None, _STATUS] = None
    pricing: Annotated[Pricing | None, _PRICING] = None
    value: Annotated[
        Amount | dict[SlotId, Amount | None] | None,
        about(
            "What a click (`cpc`) or a thousand impressions (`cpm`) is worth: one number, or a "
            "map by slot id. A slot left out has no bid."
        ),
    ] = None
    utility: Annotated[
        Curve | None, about("One curve of `[price, utility]` points for all slots, as in a bid.")
    ] = None
    slot_utilities: Annotated[
        dict[SlotId, Curve | None] | None,
        about("Curves like `utility`, by slot id. A slot left out has no bid."),
    ] = None
    max_price: Annotated[Amount | None, about("A hard cap on the charge, in the ad's unit.")] = None
    believed_ctr: Annotated[
        Rate | dict[SlotId, Rate | None] | None,
        about(
            "The advertiser's own clicks per impression: one number, or a map by slot id. "
            "A slot left out takes your `ctr`."
        ),
    ] = None
    min_price: Annotated[Amount | None, about("Your floor for this ad alone, in its unit.")] = None
    group: Annotated[Name | None, _GROUP] = None
    product: Annotated[Name | None, _PRODUCT] = None
    keywords: Annotated[Annotated[list[str | int], Meta(max_length=1000)] | None, _KEYWORDS] = None
    categories: Annotated[Categories | None, _CATEGORIES] = None
    placements: Annotated[Annotated[list[Name], Meta(max_length=100)] | None, _PLACEMENTS] = None


class Ad(AdPatch, kw_only=True):
    """A standing bid, with exactly one of `value`, `utility` and `slot_utilities`."""

    campaign: Annotated[Name, _CAMPAIGN]
    pricing: Annotated[Pricing, _PRICING]


class StoredAd(Struct):
    """One version of an ad. Its curves are `[price, utility]` points, in order of price."""

    id: Annotated[str, about("The ad's id.")]
    version: Annotated[int, VERSION]
    created_at: Annotated[str, CREATED]
    key_id: Annotated[str | None, KEY]
    campaign: Annotated[str, _CAMPAIGN]
    advertiser: Annotated[str, about("Its campaign's advertiser.")]
    status: Annotated[Status, _STATUS]
    pricing: Annotated[Pricing, _PRICING]
    value: Annotated[float | dict[str, float] | None, about("One number, or a map by slot id.")]
    utility: Annotated[list[list[float]] | None, about("One curve for all slots.")]
    slot_utilities: Annotated[dict[str, list[list[float]]] | None, about("Curves by slot id.")]
    max_price: Annotated[float | None, about("A hard cap on the charge, in the ad's unit.")]
    believed_ctr: Annotated[
        float | dict[str, float] | None, about("The advertiser's own clicks per impression.")
    ]
    min_price: Annotated[float | None, about("Your floor for this ad alone, in its unit.")]
    group: Annotated[str | None, _GROUP]
    product: Annotated[str | None, _PRODUCT] = None
    keywords: Annotated[list[str] | None, _KEYWORDS] = None
    categories: Annotated[list[str] | None, _CATEGORIES] = None
    placements: Annotated[list[str] | None, _PLACEMENTS] = None


class AdPage(Struct):
    """A page of ads, or of one ad's versions."""

    items: Annotated[list[StoredAd], about("Ads in order of id, or versions newest first.")]
    next_cursor: Annotated[str | None, CURSOR]


class ImportCounts(Struct):
    """What an import did to the campaigns, or to the ads, that its file names."""

    created: Annotated[int, about("How many were new.")]
    changed: Annotated[int, about("How many got a new version.")]
    unchanged: Annotated[int, about("How many were already as the file has them.")]


class ImportChange(Struct):
    """One field of a stored campaign or ad that an import changes."""

    kind: Annotated[Literal["campaign", "ad"], about("Whose field it is.")]
    id: Annotated[str, about("The campaign's or the ad's id.")]
    field: Annotated[str, about("The field's name, such as `daily_budget`.")]
    before: Annotated[str | None, about("As text, cut to 200 characters. `null` if it had none.")]
    after: Annotated[str | None, about("As text, cut to 200 characters. `null` if it is removed.")]


class ImportResult(Struct):
    """What an import did, or in a dry run would do."""

    dry_run: Annotated[bool, about("If true, nothing was stored.")]
    campaigns: Annotated[ImportCounts, about("The campaigns that the file or its ads name.")]
    ads: Annotated[ImportCounts, about("The ads that the file names.")]
    warnings: Annotated[list[str], about("What to check, such as a column that was not read.")]
    changes: Annotated[
        list[ImportChange],
        about("Up to 1,000, riskiest first: limits removed, then the largest rises. Default none."),
    ] = []
    change_count: Annotated[int, about("How many fields change, listed or not.")] = 0
