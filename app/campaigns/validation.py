"""Validates the fields of a campaign or an ad, and makes its next version from them."""

import json
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from msgspec.structs import replace

from app.campaigns.bid_rules import curve_fault, points_fault, rate_fault
from app.campaigns.models import AdContent, CampaignContent, Fields
from app.core import clock
from app.core.decoding import child, parse_loosely, quote, read
from app.core.errors import InvalidError, MalformedError
from app.core.settings import Settings
from app.core.text import CURRENCY_RULE, ID_RULE, has_control, is_currency, is_id
from clearslot.wire.campaigns import Ad, Campaign
from clearslot.wire.fields import LONGEST_NAME
from clearslot.wire.problems import Fault

Body = TypeVar("Body")
Value = TypeVar("Value")

BUDGETS = ("daily_budget", "total_budget")
LARGEST_BUDGET = 9_000_000_000  # its billionths fit in 64 bits

_NANO = Decimal("1e-9")
_is_decimal = re.compile(r"[+-]?(\d{1,99}(\.\d{0,99})?|\.\d{1,99})([eE][+-]?\d{1,4})?", re.ASCII)


def read_fields(body: bytes) -> Fields:
    """A JSON object, in which a budget keeps every digit that was sent."""
    fields = parse_loosely(body)
    if not isinstance(fields, dict):
        raise InvalidError.at("", f"Expected an object, but got {quote(fields)}.")
    if rounded := [name for name in BUDGETS if isinstance(fields.get(name), float)]:
        spelt = json.loads(body, parse_float=str, parse_constant=str)
        fields |= {name: spelt[name] for name in rounded}
    return fields


def typed(fields: Fields, schema: type[Body]) -> Body:
    try:
        body = json.dumps(fields).encode()
    except RecursionError:
        raise MalformedError("The body is nested too deeply.") from None
    return read(body, schema, check_keys=False)[0]


class Checks:
    """Gathers the faults of several fields, so that one answer names them all."""

    def __init__(self) -> None:
        self.faults: list[Fault] = []

    def read(
        self, field: str, reader: Callable[..., Value], value: Any, *more: Any
    ) -> Value | None:
        try:
            return None if value is None else reader(value, *more)
        except InvalidError as error:
            self.faults.append(Fault(f"/{field}", error.faults[0].detail))
            return None

    def keep(self, field: str, stored: str, sent: str | None, cure: str) -> None:
        if sent is not None and sent != stored:
            detail = f"This is fixed at {quote(stored)}, and cannot become {quote(sent)}. {cure}"
            self.faults.append(Fault(f"/{field}", detail))

    def finish(self) -> None:
        if self.faults:
            raise InvalidError.of(self.faults)


def read_name(value: str | int) -> str:
    name = str(value)
    if has_control(name):
        raise InvalidError.at(
            "", f"{quote(name)} has a control character, such as a tab. Remove it."
        )
    if len(name) > LONGEST_NAME:
        raise InvalidError.at("", f"This has {len(name):,} digits. The limit is {LONGEST_NAME}.")
    return name


def read_currency(text: str) -> str:
    if not is_currency(text.strip()):
        raise InvalidError.at("", f"{quote(text)} is not a currency. {CURRENCY_RULE}")
    return text.strip().upper()


def read_budget(value: object) -> int:
    """In nanos. It is never rounded."""
    if not _is_decimal.fullmatch(text := str(value).strip()):
        raise InvalidError.at(
            "",
            f"Expected an amount, but got {quote(value)}. Write digits with a decimal point, "
            "and no unit or separator: 1234.5.",
        )
    amount = Decimal(text)
    if not 0 <= amount <= LARGEST_BUDGET:
        rule = f"A budget is from 0 to {LARGEST_BUDGET:,}"
        raise InvalidError.at("", f"{rule}, but this is {text}. For no limit, give none.")
    if (whole_nanos := amount.quantize(_NANO)) != amount:
        raise InvalidError.at("", f"{text} has more than 9 decimal places. Round it.")
    return int(whole_nanos.scaleb(9))


def read_zone(text: str) -> str:
    zones = _zones()
    if name := zones.get(text.strip().lower().replace(" ", "_")):
        return name
    city = "/" + text.strip().lower().replace(" ", "_").rpartition("/")[2]
    example = next((name for key, name in zones.items() if key.endswith(city)), "Europe/Paris")
    raise InvalidError.at(
        "", f'Unknown time zone {quote(text)}. Use an IANA name, such as "{example}".'
    )


def read_moment(text: str, zone: str) -> int:
    moment = clock.from_text(text, "", ZoneInfo(zone))
    if moment < 0:
        raise InvalidError.at("", f"{quote(text)} is before 1970. For no limit, give no time.")
    return moment


@cache
def _zones() -> dict[str, str]:
    # `localtime` is whatever a machine is set to, so replicas could disagree about the day.
    names = available_timezones() - {"localtime", "Factory"}
    return {name.lower(): name for name in sorted(names)}


Revised = TypeVar("Revised", CampaignContent, AdContent)

OFFERS = ("value", "utility", "slot_utilities")


def revise_campaign(
    name: str, before: CampaignContent | None, fields: Fields, settings: Settings
) -> CampaignContent:
    """The campaign that `fields` describe in full: `before` itself, if they change nothing."""
    sent, checks = typed(fields | dict.fromkeys(BUDGETS), Campaign), Checks()
    advertiser = checks.read("advertiser", read_name, sent.advertiser)
    currency = checks.read("currency", read_currency, sent.currency)
    zone = checks.read("time_zone", read_zone, sent.time_zone) or "UTC"
    starts = checks.read("starts_at", read_moment, sent.starts_at, zone)
    ends = checks.read("ends_at", read_moment, sent.ends_at, zone)
    daily, total = (checks.read(key, read_budget, fields.get(key)) for key in BUDGETS)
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
        group=checks.read("group", read_name, sent.group),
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
