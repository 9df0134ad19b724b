"""Writes amounts of money, other numbers and times as the console shows them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Decimal
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from babel.numbers import get_currency_precision, get_currency_symbol
from jinja2 import pass_context
from jinja2.runtime import Context
from markupsafe import Markup, escape

from app.console import forms
from app.core import clock
from app.core.money import UNITS, amount, from_nanos, to_nanos
from app.explain.explanation import AMOUNT

Number = float | str | Decimal

# Finds the amounts in a diagnosis, and in the sentence of a campaign that is held back.
_ADVISED = re.compile(r"(?<= )(\d+\.\d+)(?= per click| per thousand| would win| of its budget)")
_SHORT_AND_FULL = Markup(
    '<span class="short" title="{full}">{short}</span><span class="full">{full}</span>'
)


def short(value: Number, currency: str = "") -> str:
    """Round to the currency's smallest unit, or to two significant digits if that shows more."""
    return full(_rounded(value, currency), currency)


def full(value: Number, currency: str = "") -> str:
    """Write an amount with all its digits, as suits a bid, a floor or a budget that was typed."""
    exact = _exact(value)
    whole, _, part = f"{exact.copy_abs():,.9f}".partition(".")
    digits = f"{whole}.{part.rstrip('0').ljust(_places(currency), '0')}".removesuffix(".")
    return f"{'−' if exact < 0 else ''}{symbol(currency)}{digits}"


def figure(value: Number, currency: str = "") -> Markup:
    """Mark up an amount both rounded and in full. The Full figures switch shows one of them."""
    return _both(_rounded(value, currency), value, currency)


def rounding(total: str, due: str, currency: str) -> Markup:
    """Mark up what leads from a total to what is due, so that a statement adds up as shown."""
    return _both(Decimal(due) - _rounded(total, currency), Decimal(due) - Decimal(total), currency)


def sentence(text: str, currency: str = "") -> Markup:
    """Mark up the amounts in an explanation, in full if rounding would make two of them equal."""
    pieces = AMOUNT.split(text)
    amounts = set(pieces[1::2])
    write = figure if len({short(each, currency) for each in amounts}) == len(amounts) else full
    return Markup().join(write(p, currency) if n % 2 else p for n, p in enumerate(pieces))


def advice(text: str, currency: str) -> Markup:
    """Mark up the amounts in a diagnosis. A bid that would win is rounded up, so it still does."""
    pieces = _ADVISED.split(text)
    for n in range(1, len(pieces), 2):
        if pieces[n + 1].startswith(" would win"):
            pieces[n] = _both(_rounded(pieces[n], currency, ROUND_CEILING), pieces[n], currency)
        else:
            write = figure if pieces[n + 1].startswith(" of its budget") else full
            pieces[n] = write(pieces[n], currency)
    return Markup().join(pieces)


@lru_cache(maxsize=256)
def symbol(currency: str) -> str:
    """What goes before an amount: $, € or CA$, or else the code and a space."""
    sign = get_currency_symbol(currency, "en") if currency else ""
    return f"{sign}\xa0" if sign[-1:].isalpha() else sign


def day_text(day: date, *, year: bool = True) -> str:
    return f"{day.day} {day:%b %Y}" if year else f"{day.day} {day:%b}"


def month_text(name: str) -> str:
    """Write a closed period's id such as 2026-11 as November 2026. Any other stays as it is."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d", name):
            return f"{date.fromisoformat(f'{name}-01'):%B %Y}"
    return name


def timestamp(time: int | str, zone: ZoneInfo) -> str:
    """Write a time to the second, in a zone. A damaged one is shown as it was stored."""
    moment = clock.from_stored_text(time) if isinstance(time, str) else time
    with suppress(OverflowError, TypeError):
        if moment is not None:
            local = (clock.EPOCH + timedelta(microseconds=moment)).astimezone(zone)
            return local.isoformat(" ")[:19]
    return str(time)


def period_end(until: str, zone: ZoneInfo) -> str:
    """Write when a closed period ends. At midnight, that is the end of the day before."""
    text = timestamp(until, zone)
    if not text.endswith(" 00:00:00"):
        return text
    return f"the end of {day_text(date.fromisoformat(text[:10]) - timedelta(days=1))}"


def _both(rounded: Decimal, exact: Number, currency: str) -> Markup:
    brief, whole = full(rounded, currency), full(exact, currency)
    return escape(whole) if brief == whole else _SHORT_AND_FULL.format(short=brief, full=whole)


def _rounded(value: Number, currency: str, direction: str = ROUND_HALF_EVEN) -> Decimal:
    exact = _exact(value)
    places = max(_places(currency), 1 - exact.adjusted() if exact else 0)
    return exact.scaleb(places).to_integral_value(direction).scaleb(-places)


def _places(currency: str) -> int:
    return get_currency_precision(currency) if currency else 2


def _exact(value: Number) -> Decimal:
    return Decimal(value if isinstance(value, str | Decimal) else amount(value))


def _in_currency(write: Callable[[Any, str], str]) -> Callable[..., str]:
    """Make a filter whose currency is the page's, unless it is given another."""

    @pass_context
    def in_currency(context: Context, value: Any, currency: str | None = None) -> str:
        return write(value, str(currency or context["currency"]))

    return in_currency


FILTERS: dict[str, Callable[..., Any]] = {
    "money": _in_currency(figure),
    "short_money": _in_currency(short),
    "full_money": _in_currency(full),
    "sentence": _in_currency(sentence),
    "advice": _in_currency(advice),
    "symbol": symbol,
    "figure": figure,
    "rounding": rounding,
    "short": short,
    "as_input": forms.format_value,
    "thousands": "{:,}".format,
    "with_noun": lambda count, noun: f"{count:,} {noun}{'' if count == 1 else 's'}",
    "percent": "{:.1%}".format,
    "from_nanos": from_nanos,
    "unit": UNITS.__getitem__,
    "month": month_text,
    "exact_sum": lambda amounts: from_nanos(sum(map(to_nanos, amounts))),
    "zip": zip,
    "timestamp": pass_context(lambda context, time: timestamp(time, context["zone"])),
    "period_end": pass_context(lambda context, time: period_end(time, context["zone"])),
}
