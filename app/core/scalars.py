"""One number, text or flag of a body: mended if it has one meaning, and else told what is wrong."""

import math
import re
from typing import Any

from msgspec import inspect

from app.core.wording import SURROGATE, quote

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class MisfitError(Exception):
    """A value does not fit its place. The message says why."""


def mend_number(value: Any, shape: inspect.FloatType | inspect.IntType, hint: str) -> Any:
    whole = isinstance(shape, inspect.IntType)
    number = value
    if isinstance(value, str):
        text = value.strip()
        if len(text) > 400 or not _NUMBER.fullmatch(text):
            raise MisfitError(
                f"Expected a {'whole ' * whole}number, but got {quote(value)}. Write digits with a "
                "decimal point, and no unit or separator: 1234.5, or 0.05 for 5%."
            )
        number = int(text) if text.lstrip("+-").isdigit() else float(text)
    _check_range(number, shape, hint)
    if whole and (number != int(number) or (isinstance(number, float) and abs(number) >= 2**53)):
        raise MisfitError(f"Expected a whole number in digits, but got {quote(value)}.")
    return int(number) if whole else number


def _check_range(number: float, shape: inspect.FloatType | inspect.IntType, hint: str) -> None:
    if isinstance(number, float) and not math.isfinite(number):
        raise MisfitError(f"Expected a finite number, but got {quote(number)}.")
    if shape.ge is not None and number < shape.ge:
        rule = "cannot be negative" if shape.ge == 0 else f"must be at least {shape.ge:,}"
        raise MisfitError(f"This {rule}, but is {quote(number)}.")
    if shape.gt is not None and number <= shape.gt:
        raise MisfitError(f"This must be above {shape.gt:,}, but is {quote(number)}.")
    if shape.le is not None and number > shape.le:
        percent = number if number <= 100 else 5
        advice = hint.format(percent=percent, share=percent / 100)
        raise MisfitError(f"This must be at most {shape.le:,}, but is {quote(number)}.{advice}")
    if shape.lt is not None and number >= shape.lt:
        raise MisfitError(f"This must be below {shape.lt:,}, but is {quote(number)}.")


def mend_choice(value: Any, choices: tuple[Any, ...]) -> Any:
    """One of `choices`, in any case and quoted or not."""
    if not isinstance(value, list | dict):
        for choice in choices:
            if str(choice).lower() == str(value).strip().lower():
                return choice
    raise MisfitError(f"Expected {' or '.join(map(quote, choices))}, but got {quote(value)}.")


def check_text(value: str, shape: inspect.StrType) -> str:
    check_length(len(value), shape, "characters")
    if SURROGATE.search(value):
        raise MisfitError("This has half of a UTF-16 surrogate pair. Send whole characters.")
    if shape.pattern is not None and not re.search(shape.pattern, value):
        raise MisfitError(f"Expected text that matches {shape.pattern}, but got {quote(value)}.")
    return value


def check_length(
    length: int, shape: inspect.StrType | inspect.CollectionType | inspect.DictType, unit: str
) -> None:
    if shape.min_length and not length:
        raise MisfitError("This cannot be empty.")
    if shape.min_length and length < shape.min_length:
        raise MisfitError(f"This needs at least {shape.min_length:,} {unit}, but has {length:,}.")
    if shape.max_length is not None and length > shape.max_length:
        raise MisfitError(f"This has {length:,} {unit}. The limit is {shape.max_length:,}.")
