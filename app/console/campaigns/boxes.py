"""A campaign or an ad as the boxes of its form, and those boxes as the fields of an edit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from app.campaigns.models import (
    Fields,
    Kind,
    Version,
    ad_fields,
    campaign_fields,
    read_ad,
    read_campaign,
)
from app.console import notation
from app.console.forms import optional, read_each
from app.core import clock

Boxes = dict[str, str]

LABELS: dict[Kind, dict[str, str]] = {
    "campaign": {
        "advertiser": "Advertiser",
        "currency": "Currency",
        "daily_budget": "Daily budget",
        "total_budget": "Total budget",
        "pacing": "Pacing",
        "starts_at": "Starts",
        "ends_at": "Ends",
        "time_zone": "Time zone",
        "status": "Status",
    },
    "ad": {
        "campaign": "Campaign",
        "pricing": "Pays",
        "offer": "Value or curve",
        "max_price": "Cap",
        "min_price": "Your floor for it",
        "believed_ctr": "Its own click rate",
        "group": "Group",
        "status": "Status",
    },
}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def blank(kind: Kind, **given: str) -> Boxes:
    return dict.fromkeys(("id", *LABELS[kind]), "") | {"status": "active"} | given


def boxes_of(version: Version) -> Boxes:
    if version.kind == "campaign":
        campaign = read_campaign(version.content)
        return {name: text or "" for name, text in campaign_fields(campaign).items()} | {
            "starts_at": local_time(campaign.starts_at, campaign.time_zone),
            "ends_at": local_time(campaign.ends_at, campaign.time_zone),
        }
    fields = ad_fields(read_ad(version.content))
    return {
        **{name: fields[name] or "" for name in ("campaign", "pricing", "group", "status")},
        "offer": notation.write_offer(fields),
        **{n: notation.write(fields[n]) for n in ("max_price", "min_price", "believed_ctr")},
    }


def fields_of(kind: Kind, boxes: Mapping[str, str]) -> Fields:
    """The editor checks them as it does a request's. An empty box is a field left out."""
    readers: dict[str, Callable[[str], Any]] = dict.fromkeys(LABELS[kind], optional)
    if kind == "ad":
        readers |= dict.fromkeys(("max_price", "min_price"), notation.read_number)
        readers |= {"offer": notation.read_offer, "believed_ctr": notation.read}
    readers["group" if kind == "ad" else "advertiser"] = lambda name: name or None
    fields = read_each(boxes, readers)
    fields |= fields.pop("offer", {})
    return {name: value for name, value in fields.items() if value is not None}


def differences(old: Boxes, new: Boxes) -> dict[str, tuple[str, str]]:
    return {
        name: (old.get(name, ""), text) for name, text in new.items() if old.get(name, "") != text
    }


def local_time(moment: int | None, zone: str) -> str:
    """The shortest spelling that is read back as this very moment."""
    if moment is None:
        return ""
    with suppress(OverflowError):
        local = (_EPOCH + timedelta(microseconds=moment)).astimezone(ZoneInfo(zone))
        whole = local.isoformat(" ")
        for text in (whole[:10], whole[:16], whole[:19], whole):
            if clock.from_text(text, zone=ZoneInfo(zone)) == moment:
                return text
    return clock.to_text(moment)
