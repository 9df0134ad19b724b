"""Contents in the fields that users write, and versions as they are answered."""

from typing import Any

from app.campaigns.contents import AdContent, CampaignContent, Version, read_ad, read_campaign
from app.core import clock
from app.core.money import from_nanos
from clearslot.wire.campaigns import AdPatch, StoredAd, StoredCampaign

Fields = dict[str, Any]


def campaign_fields(campaign: CampaignContent) -> Fields:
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
    return {name: getattr(ad, name) for name in AdPatch.__struct_fields__}


def stored_campaign(version: Version) -> StoredCampaign:
    return StoredCampaign(**_stamp(version), **campaign_fields(read_campaign(version.content)))


def stored_ad(version: Version) -> StoredAd:
    ad = read_ad(version.content)
    return StoredAd(**_stamp(version), **ad_fields(ad), advertiser=ad.advertiser)


def merged(fields: Fields, patch: Fields) -> Fields:
    """RFC 7396, as deep as fields go. A null stays in, so that a misspelt name is still refused."""
    return fields | {
        name: fields[name] | value
        if isinstance(value, dict) and isinstance(fields.get(name), dict)
        else value
        for name, value in patch.items()
    }


def _stamp(version: Version) -> Fields:
    return {
        "id": version.id,
        "version": version.version,
        "created_at": clock.to_text(version.created_at),
        "key_id": version.key_id,
    }
