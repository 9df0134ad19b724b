"""Amounts on a page: short to read, with the full figure kept for whoever asks."""

from decimal import Decimal

from markupsafe import Markup, escape

from app.core.money import amount
from app.explain.explanation import AMOUNT

_BOTH = Markup('<span class="short" title="{full}">{short}</span><span class="full">{full}</span>')


def short(value: float | str) -> str:
    """Two places, or two digits of what is smaller. Text is an exact decimal."""
    exact = _exact(value)
    places = max(2, 1 - exact.adjusted()) if exact else 2
    whole, _, part = f"{exact:,.{places}f}".partition(".")
    return f"{whole}.{part.rstrip('0').ljust(2, '0')}"


def figure(value: float | str) -> Markup:
    """The stylesheet shows one of the two, as the switch at the top of the page says."""
    shown, exact = short(value), _exact(value)
    if Decimal(shown.replace(",", "")) == exact:
        return escape(shown)
    return _BOTH.format(short=shown, full=f"{exact:,f}")


def sentence(text: str) -> Markup:
    """An explanation, with its amounts as figures unless two of them would then read the same."""
    pieces = AMOUNT.split(text)
    amounts = set(pieces[1::2])
    if len(set(map(short, amounts))) < len(amounts):
        return escape(text)
    return Markup().join(figure(piece) if n % 2 else piece for n, piece in enumerate(pieces))


def _exact(value: float | str) -> Decimal:
    return Decimal(value if isinstance(value, str) else amount(value))
