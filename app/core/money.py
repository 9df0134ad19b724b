"""Amounts as people read them."""

from decimal import Decimal

NANOS = 1_000_000_000
UNITS = {"cpc": "per click", "cpm": "per thousand impressions"}


def from_nanos(nanos: int) -> str:
    """An exact decimal, with at least two places."""
    whole, part = divmod(abs(nanos), NANOS)
    return f"{'-' if nanos < 0 else ''}{whole}.{f'{part:09d}'.rstrip('0').ljust(2, '0')}"


def amount(value: float) -> str:
    """To the micro, with at least two places."""
    return from_nanos(round(Decimal(repr(float(value))).scaleb(6)) * 1000)
