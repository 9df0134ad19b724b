"""Formats amounts of money. The ledger counts in nanos: billionths of a currency's unit."""

import re
from decimal import Decimal

NANOS = 1_000_000_000
# A micro per click is a thousand nanos. A micro per thousand impressions is one nano for each.
NANOS_PER_MICRO = {"cpc": 1000, "cpm": 1}
UNITS = {"cpc": "per click", "cpm": "per thousand impressions"}

_is_exact = re.compile(r"-?[0-9]+(\.[0-9]{1,9})?").fullmatch


def from_nanos(nanos: int, places: int = 2) -> str:
    """Format nanos as an exact decimal, with at least so many places."""
    whole, part = divmod(abs(nanos), NANOS)
    digits = f"{part:09d}".rstrip("0").ljust(places, "0")
    return f"{'-' if nanos < 0 else ''}{whole}.{digits}".removesuffix(".")


def to_nanos(text: str) -> int:
    """The inverse of `from_nanos`. Raises ValueError for other text."""
    if not _is_exact(text):
        raise ValueError(f"{text!r} is not an amount")
    whole, _, part = text.partition(".")
    return int(whole + part.ljust(9, "0"))


def amount(value: float) -> str:
    """Format a price rounded to six decimal places, of which at least two are shown."""
    return from_nanos(round(Decimal(repr(float(value))).scaleb(6)) * 1000)
