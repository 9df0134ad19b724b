"""Validates the fields of a campaign, an ad or a placement, and makes its next version."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from app.campaigns.bid_rules import curve_fault, points_fault, rate_fault, slot_faults
from app.campaigns.keywords import keyword_fault
from app.campaigns.models import AdContent, CampaignContent, Fields, PlacementContent
from app.core import clock
from app.core.decoding import parse_loosely, read
from app.core.errors import InvalidError, MalformedError
from app.core.settings import Settings
from app.core.text import CURRENCY_RULE, ID_RULE, child, has_control, is_currency, is_id, quote
from clearslot.wire.campaigns import Ad, Campaign
from clearslot.wire.fields import LONGEST_NAME
from clearslot.wire.placements import Placement
from clearslot.wire.problems import Fault

Body = TypeVar("Body")
Value = TypeVar("Value")

BUDGETS = ("daily_budget", "total_budget")
LARGEST_BUDGET = 9_000_000_000  # its billionths fit in 64 bits

DEFAULT_CTR, LEAST_CTR = 0.02, 1e-9

_NANO = Decimal("1e-9")
_FLOAT_DIGITS = (15, 16, 17)  # in the text of a float that arithmetic has left inexact
_OFFSET = re.compile(r"(?:^|gmt|utc) ?([-+\u2212]) ?(\d\d?)(?:[:.]?(\d\d))?(?![\d.,])", re.I)
_ZONES_OFF_THE_HOUR = {
    "-3:30": "America/St_Johns",
    "+3:30": "Asia/Tehran",
    "+4:30": "Asia/Kabul",
    "+5:30": "Asia/Kolkata",
    "+5:45": "Asia/Kathmandu",
    "+6:30": "Asia/Yangon",
    "+9:30": "Australia/Darwin",
}
_DECIMAL = re.compile(r"[+-]?(\d{1,99}(\.\d{0,99})?|\.\d{1,99})([eE][+-]?\d{1,4})?", re.ASCII)

Revised = TypeVar("Revised", CampaignContent, AdContent, PlacementContent)

OFFERS = ("value", "utility", "slot_utilities")


def read_fields(body: bytes, exact: Iterable[str] = BUDGETS) -> Fields:
    """Parse a JSON object, keeping some amounts as text so that no digit is lost to a float."""
    fields = parse_loosely(body)
    if not isinstance(fields, dict):
        raise InvalidError.at("", f"Expected an object, but got {quote(fields)}.")
    if rounded := [name for name in exact if isinstance(fields.get(name), float)]:
        as_text = json.loads(body, parse_float=str, parse_constant=str)
        fields |= {name: as_text[name] for name in rounded}
    return fields


def to_struct(fields: Fields, schema: type[Body]) -> Body:
    """Validate fields against a schema, as if they had come as a request's body."""
    return read(_as_body(fields), schema, check_keys=False)[0]


def _as_body(fields: Fields) -> bytes:
    # msgspec is far quicker, but it writes NaN as null and cannot write half a character.
    try:
        if b"null" not in (body := msgspec.json.encode(fields)):
            return body
    except (TypeError, ValueError, OverflowError, RecursionError):
        pass
    try:
        return json.dumps(fields).encode()
    except RecursionError:
        raise MalformedError("The body is nested too deeply.") from None


class Validator:
    """Collects the faults of several fields, so that one error names them all."""

    def __init__(self) -> None:
        self.faults: list[Fault] = []

    def read(
        self, field: str, reader: Callable[..., Value], value: Any, *more: Any
    ) -> Value | None:
        """Parse a field with `reader`. Return None if it is absent, or if a fault was recorded."""
        try:
            return None if value is None else reader(value, *more)
        except InvalidError as error:
            self.faults.append(Fault(f"/{field}", error.faults[0].detail))
            return None

    def read_each(
        self, field: str, reader: Callable[[Any], str], values: list[Any] | None
    ) -> list[str] | None:
        """Parse a list's items, and drop those that repeat. Return None for an empty list."""
        if not values:
            return None
        items = (self.read(f"{field}/{n}", reader, value) for n, value in enumerate(values))
        return list(dict.fromkeys(filter(None, items)))

    def require_unchanged(self, field: str, stored: str, sent: str | None, advice: str) -> None:
        """Record a fault if a request changes a field that is fixed once it is stored."""
        if sent is not None and sent != stored:
            detail = f"This is fixed at {quote(stored)}, and cannot become {quote(sent)}. {advice}"
            self.faults.append(Fault(f"/{field}", detail))

    def raise_if_any(self) -> None:
        if self.faults:
            raise InvalidError.of(self.faults)


def read_name(value: str | int) -> str:
    """Validate the name of an advertiser, a group or a product, which may be sent as a number."""
    name = str(value)
    if has_control(name):
        raise InvalidError.at(
            "", f"{quote(name)} has a control character, such as a tab. Remove it."
        )
    if len(name) > LONGEST_NAME:
        raise InvalidError.at("", f"This has {len(name):,} digits. The limit is {LONGEST_NAME}.")
    return name


def read_keyword(value: str | int) -> str:
    keyword = " ".join(str(value).split())
    if fault := "has a control character" if has_control(keyword) else keyword_fault(keyword):
        raise InvalidError.at("", f"The keyword {quote(keyword)} {fault}.")
    return keyword


def read_id(value: str | int) -> str:
    if fault := id_fault("", str(value)):
        raise InvalidError.of([fault])
    return str(value)


def read_currency(text: str) -> str:
    if not is_currency(text.strip()):
        raise InvalidError.at("", f"{quote(text)} is not a currency. {CURRENCY_RULE}")
    return text.strip().upper()


def read_budget(value: object) -> int:
    """Parse a budget into nanos. One that was computed in floats is rounded to what was meant."""
    if _DECIMAL.fullmatch(text := str(value).strip()):
        amount = Decimal(text)
        is_float = len(amount.as_tuple().digits) in _FLOAT_DIGITS and 0 < amount <= LARGEST_BUDGET
        if is_float and amount.quantize(_NANO) != amount:  # 50 * 1.1 is 55.00000000000001
            value = Decimal(f"{amount:.13g}").quantize(_NANO)
    rule = f"A budget is from 0 to {LARGEST_BUDGET:,}, but this is {{}}. For no limit, give none."
    return read_amount(value, rule)


def read_amount(value: object, out_of_range: str, *, allow_zero: bool = True) -> int:
    """Parse an amount into nanos. One that would need rounding is refused.

    `out_of_range` is the message for one that is too small or too large, with `{}` for it.
    """
    if not _DECIMAL.fullmatch(text := str(value).strip()):
        raise InvalidError.at(
            "",
            f"Expected an amount, but got {quote(value)}. Write digits with a decimal point, "
            "and no unit or separator: 1234.5.",
        )
    amount = Decimal(text)
    if not 0 <= amount <= LARGEST_BUDGET or not (amount or allow_zero):
        raise InvalidError.at("", out_of_range.format(text))
    if (whole_nanos := amount.quantize(_NANO)) != amount:
        raise InvalidError.at("", f"{text} has more than 9 decimal places. Round it.")
    return int(whole_nanos.scaleb(9))


def read_zone(text: str) -> str:
    """Find a time zone's IANA name, ignoring case and taking spaces for underscores."""
    if name := _zones().get(text.strip().lower().replace(" ", "_")):
        return name
    raise InvalidError.at("", f"Unknown time zone {quote(text)}. {_zone_advice(text.strip())}")


def _zone_advice(text: str) -> str:
    zones, example = _zones(), "Europe/Paris"
    if offset := _OFFSET.search(text):
        is_east, hours, minutes = offset[1] == "+", int(offset[2]), offset[3] or "00"
        written = f"{'+' if is_east else '-'}{hours}:{minutes}"
        if minutes == "00" and (fixed := zones.get(f"etc/gmt{'-' if is_east else '+'}{hours}")):
            return (
                f'Use your city\'s IANA name or, for UTC{written} all year, "{fixed}". '
                "The sign in such names is reversed."
            )
        example = _ZONES_OFF_THE_HOUR.get(written, example)
    else:
        city = "/" + text.lower().replace(" ", "_").rpartition("/")[2]
        example = next((name for key, name in zones.items() if key.endswith(city)), example)
    return f'Use an IANA name, such as "{example}".'


def read_time(text: str, zone: str) -> int:
    moment = clock.from_text(text, "", clock.time_zone(zone))
    if moment < 0:
        raise InvalidError.at("", f"{quote(text)} is before 1970. For no limit, give no time.")
    return moment


@cache
def _zones() -> dict[str, str]:
    return {name.lower(): name for name in sorted(clock.time_zone_names())}


def revise_campaign(
    name: str, before: CampaignContent | None, fields: Fields, settings: Settings
) -> CampaignContent:
    """Validate a campaign's full fields and build its next version, or return `before` if equal."""
    sent, validator = to_struct(fields | dict.fromkeys(BUDGETS), Campaign), Validator()
    advertiser = validator.read("advertiser", read_name, sent.advertiser)
    currency = validator.read("currency", read_currency, sent.currency)
    zone = validator.read("time_zone", read_zone, sent.time_zone) or "UTC"
    starts = validator.read("starts_at", read_time, sent.starts_at, zone)
    ends = validator.read("ends_at", read_time, sent.ends_at, zone)
    daily, total = (validator.read(key, read_budget, fields.get(key)) for key in BUDGETS)
    if starts is not None and ends is not None and ends <= starts:
        detail = "This must be after starts_at. The end is excluded, so one day ends on the next."
        validator.faults.append(Fault("/ends_at", detail))
    if before:
        validator.require_unchanged(
            "advertiser", before.advertiser, advertiser, "Make a new campaign."
        )
        validator.require_unchanged("currency", before.currency, currency, "Make a new campaign.")
    validator.raise_if_any()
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
    return _with_version_number(campaign, before)


def revise_ad(
    name: str, before: AdContent | None, sent: Ad, advertiser: str, settings: Settings
) -> AdContent:
    """Validate an ad's full fields and build its next version, or return `before` if equal."""
    validator = Validator()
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
        group=validator.read("group", read_name, sent.group),
        product=validator.read("product", read_name, sent.product),
        keywords=validator.read_each("keywords", read_keyword, sent.keywords),
        categories=validator.read_each("categories", read_name, sent.categories),
        placements=validator.read_each("placements", read_id, sent.placements),
    )
    if before:
        validator.require_unchanged(
            "campaign", before.campaign, ad.campaign, "Pause this ad, and make a new one."
        )
    validator.faults += filter(None, _offer_faults(ad))
    # Limits are settings. If one has been lowered, an ad that is past it can still be paused.
    validator.faults += filter(None, _limit_faults(ad, before, settings))
    validator.raise_if_any()
    return _with_version_number(ad, before)


def revise_placement(
    name: str, before: PlacementContent | None, fields: Fields, settings: Settings
) -> PlacementContent:
    """Validate a placement's full fields and build its next version, or return `before`."""
    sent, validator = to_struct(fields, Placement), Validator()
    currency = validator.read("currency", read_currency, sent.currency)
    placement = PlacementContent(
        id=name,
        version=before.version if before else 1,
        slots=[replace(slot, id=slot.name) for slot in sent.slots],
        currency=before.currency if before else currency or settings.currency,
        pricing=sorted(set(sent.pricing or ["cpc"])),
        default_ctr=DEFAULT_CTR if sent.default_ctr is None else sent.default_ctr,
    )
    if before:
        validator.require_unchanged("currency", before.currency, currency, "Make a new placement.")
    validator.faults += _placement_faults(placement, settings)
    validator.raise_if_any()
    return _with_version_number(placement, before)


def _placement_faults(placement: PlacementContent, limits: Settings) -> Iterator[Fault]:
    if (count := len(placement.slots)) > limits.max_slots:
        yield Fault("/slots", f"There are {count:,} slots. The limit is {limits.max_slots:,}.")
        return
    yield from slot_faults(placement.slots, "A placement needs at least one slot.")
    for index, slot in enumerate(placement.slots if "cpm" in placement.pricing else ()):
        if slot.floor_cpc and not slot.floor_cpm:
            detail = "A floor per click does not hold a cpm ad. Give this slot a floor_cpm too."
            yield Fault(f"/slots/{index}/floor_cpm", detail)
    if placement.default_ctr < LEAST_CTR:
        yield Fault("/default_ctr", f"This must be at least {LEAST_CTR:g}, or no ad could win.")


def id_fault(pointer: str, name: str) -> Fault | None:
    return None if is_id(name) else Fault(pointer, f"{quote(name)} is not an id. {ID_RULE}")


def zone_fault(before: CampaignContent) -> Fault:
    """Build the fault for changing the time zone of a campaign that has been billed."""
    return Fault(
        "/time_zone",
        f"The campaign has been billed by the days of {quote(before.time_zone)}, so its time zone "
        "is fixed. Give that zone, or make a new campaign.",
    )


def _with_version_number(content: Revised, before: Revised | None) -> Revised:
    if before is None:
        return content
    return before if content == before else replace(content, version=before.version + 1)


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {slot: item for slot, item in value.items() if item is not None}
    return value


def _by_pointer(ad: AdContent, field: str) -> list[tuple[str, Any]]:
    """List a field's value, or its value for each slot, with the JSON Pointer to it."""
    value = getattr(ad, field)
    if isinstance(value, dict):
        return [(child(f"/{field}", slot), item) for slot, item in value.items()]
    return [] if value is None else [(f"/{field}", value)]


def _offer_faults(ad: AdContent) -> Iterator[Fault | None]:
    """Check the ad's value, curves and click rates. Also sorts each curve's points by price."""
    given = [field for field in OFFERS if getattr(ad, field) is not None]
    if len(given) != 1:
        has = f"has {' and '.join(given)}. Clear all but one" if given else "has none. Give one"
        rule = "An ad needs exactly one of value, utility and slot_utilities"
        yield Fault(f"/{given[-1] if given else 'value'}", f"{rule}, but this {has}.")
    for field in given:
        for pointer, curve in _by_pointer(ad, field) if field != "value" else ():
            yield curve_fault(pointer, curve, ad.max_price)
    for pointer, rate in _by_pointer(ad, "believed_ctr"):
        yield rate_fault(pointer, rate)


def _limit_faults(
    ad: AdContent, before: AdContent | None, limits: Settings
) -> Iterator[Fault | None]:
    """Check the numbers of slots and points, and the slots' ids, in the fields that changed."""
    for field in (*OFFERS, "believed_ctr"):
        value = getattr(ad, field)
        if not isinstance(value, (dict, list)) or (before and value == getattr(before, field)):
            continue
        if isinstance(value, dict) and len(value) > limits.max_slots:
            detail = f"This names {len(value):,} slots. The limit is {limits.max_slots:,}."
            yield Fault(f"/{field}", detail)
        elif isinstance(value, dict) and has_control("".join(value)):
            yield Fault(f"/{field}", "A slot's id has a control character. Remove it.")
        elif field in ("utility", "slot_utilities"):
            for pointer, curve in _by_pointer(ad, field):
                yield points_fault(pointer, len(curve), limits.max_points)
