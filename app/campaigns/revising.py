"""From a user's fields to the next version of a campaign or an ad. No database is needed here."""

from collections.abc import Iterator
from typing import Any, TypeVar

from msgspec.structs import replace

from app.campaigns import fields as readers
from app.campaigns.contents import AdContent, CampaignContent
from app.campaigns.documents import Fields
from app.campaigns.fields import BUDGETS, Checks, typed
from app.campaigns.offers import curve_fault, points_fault, rate_fault
from app.core.names import ID_RULE, has_control, is_id
from app.core.reading import child, quote
from app.core.settings import Settings
from clearslot.wire.campaigns import Ad, Campaign
from clearslot.wire.problems import Fault

Revised = TypeVar("Revised", CampaignContent, AdContent)

OFFERS = ("value", "utility", "slot_utilities")


def revise_campaign(
    name: str, before: CampaignContent | None, fields: Fields, settings: Settings
) -> CampaignContent:
    """The campaign that `fields` describe in full: `before` itself, if they change nothing."""
    sent, checks = typed(fields | dict.fromkeys(BUDGETS), Campaign), Checks()
    advertiser = checks.read("advertiser", readers.read_name, sent.advertiser)
    currency = checks.read("currency", readers.read_currency, sent.currency)
    zone = checks.read("time_zone", readers.read_zone, sent.time_zone) or "UTC"
    starts = checks.read("starts_at", readers.read_moment, sent.starts_at, zone)
    ends = checks.read("ends_at", readers.read_moment, sent.ends_at, zone)
    daily, total = (checks.read(key, readers.read_budget, fields.get(key)) for key in BUDGETS)
    if starts is not None and ends is not None and ends <= starts:
        detail = "This must be after starts_at. The end is excluded, so one day ends on the next."
        checks.faults.append(Fault("/ends_at", detail))
    if before:
        checks.keep("advertiser", before.advertiser, advertiser, "Make a new campaign.")
        checks.keep("currency", before.currency, currency, "Make a new campaign.")
    checks.finish()
    campaign = CampaignContent(
        id=name,
        version=before.version if before else 1,
        advertiser=str(sent.advertiser),
        currency=before.currency if before else currency or settings.currency,
        status=sent.status or "active",
        starts_at=starts,
        ends_at=ends,
        daily_nanos=daily,
        total_nanos=total,
        time_zone=zone,
        pacing=sent.pacing or "even",
    )
    return _numbered(campaign, before)


def revise_ad(
    name: str, before: AdContent | None, sent: Ad, advertiser: str, settings: Settings
) -> AdContent:
    """Like `revise_campaign`. The caller finds the advertiser of the ad's campaign."""
    checks = Checks()
    ad = AdContent(
        id=name,
        version=before.version if before else 1,
        campaign=str(sent.campaign),
        advertiser=advertiser,
        pricing=sent.pricing,
        status=sent.status or "active",
        value=_without_nulls(sent.value),
        utility=sent.utility,
        slot_utilities=_without_nulls(sent.slot_utilities),
        max_price=sent.max_price,
        believed_ctr=None if (rates := _without_nulls(sent.believed_ctr)) == {} else rates,
        min_price=sent.min_price,
        group=checks.read("group", readers.read_name, sent.group),
    )
    if before:
        checks.keep("campaign", before.campaign, ad.campaign, "Pause this ad, and make a new one.")
    checks.faults += filter(None, _offer_faults(ad))
    # Limits are settings. If one has been lowered, an ad that is past it can still be paused.
    checks.faults += filter(None, _shape_faults(ad, before, settings))
    checks.finish()
    return _numbered(ad, before)


def id_fault(pointer: str, name: str) -> Fault | None:
    return None if is_id(name) else Fault(pointer, f"{quote(name)} is not an id. {ID_RULE}")


def zone_fault(before: CampaignContent) -> Fault:
    return Fault(
        "/time_zone",
        f"The campaign has been billed by the days of {quote(before.time_zone)}, so its time zone "
        "is fixed. Give that zone, or make a new campaign.",
    )


def _numbered(content: Revised, before: Revised | None) -> Revised:
    if before is None:
        return content
    return before if content == before else replace(content, version=before.version + 1)


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {slot: item for slot, item in value.items() if item is not None}
    return value


def _by_pointer(ad: AdContent, field: str) -> list[tuple[str, Any]]:
    value = getattr(ad, field)
    if isinstance(value, dict):
        return [(child(f"/{field}", slot), item) for slot, item in value.items()]
    return [] if value is None else [(f"/{field}", value)]


def _offer_faults(ad: AdContent) -> Iterator[Fault | None]:
    """Sorts each curve's points by price on the way."""
    given = [field for field in OFFERS if getattr(ad, field) is not None]
    if len(given) != 1:
        has = f"has {' and '.join(given)}. Clear all but one" if given else "has none. Give one"
        rule = "An ad needs exactly one of value, utility and slot_utilities"
        yield Fault(f"/{given[-1] if given else 'value'}", f"{rule}, but this {has}.")
    for pointer, curve in _by_pointer(ad, "utility") + _by_pointer(ad, "slot_utilities"):
        yield curve_fault(pointer, curve, ad.max_price)
    for pointer, rate in _by_pointer(ad, "believed_ctr"):
        yield rate_fault(pointer, rate)


def _shape_faults(
    ad: AdContent, before: AdContent | None, limits: Settings
) -> Iterator[Fault | None]:
    for field in (*OFFERS, "believed_ctr"):
        value = getattr(ad, field)
        if not isinstance(value, dict | list) or (before and value == getattr(before, field)):
            continue
        if isinstance(value, dict) and len(value) > limits.max_slots:
            detail = f"This names {len(value):,} slots. The limit is {limits.max_slots:,}."
            yield Fault(f"/{field}", detail)
        elif isinstance(value, dict) and has_control("".join(value)):
            yield Fault(f"/{field}", "A slot's id has a control character. Remove it.")
        elif field in ("utility", "slot_utilities"):
            for pointer, curve in _by_pointer(ad, field):
                yield points_fault(pointer, len(curve), limits.max_points)
