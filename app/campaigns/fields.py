"""Reading the fields of a campaign or an ad: as a whole, and those that need more than a type."""

import json
import re
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from app.campaigns.documents import Fields
from app.core import clock
from app.core.errors import InvalidError, MalformedError
from app.core.names import CURRENCY_RULE, has_control, is_currency
from app.core.reading import parse_loosely, quote, read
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
