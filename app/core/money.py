"""Formats amounts of money. The ledger counts in nanos: billionths of a currency's unit."""

from decimal import Decimal

NANOS = 1_000_000_000
# A micro per click is a thousand nanos. A micro per thousand impressions is one nano for each.
NANOS_PER_MICRO = {"cpc": 1000, "cpm": 1}
UNITS = {"cpc": "per click", "cpm": "per thousand impressions"}


def from_nanos(nanos: int) -> str:
    """Format nanos as an exact decimal, with at least two places."""
    whole, part = divmod(abs(nanos), NANOS)
    return f"{'-' if nanos < 0 else ''}{whole}.{f'{part:09d}'.rstrip('0').ljust(2, '0')}"


def amount(value: float) -> str:
    """Format a price rounded to six decimal places, of which at least two are shown."""
    return from_nanos(round(Decimal(repr(float(value))).scaleb(6)) * 1000)
