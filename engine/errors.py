"""Every error that the engine raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class MarketError(ValueError):
    """The base of all engine errors. `buyer` and `good` locate the cause, where it has a place."""

    def __init__(self, reason: str, *, buyer: int | None = None, good: int | None = None) -> None:
        super().__init__(reason)
        self.buyer = buyer
        self.good = good

    def __str__(self) -> str:
        sides = (("buyer", self.buyer), ("good", self.good))
        place = ", ".join(f"{side} {index}" for side, index in sides if index is not None)
        return f"{place}: {self.args[0]}" if place else str(self.args[0])


class NoEquilibriumError(MarketError):
    """No equilibrium has the prices, or meets the bounds, that were asked for."""


class TooLargeError(MarketError):
    """The market needs more work than the solver is allowed."""


@contextmanager
def located(*, buyer: int | None = None, good: int | None = None) -> Iterator[None]:
    """Name the buyer and the good in any `MarketError` raised inside."""
    try:
        yield
    except MarketError as error:
        error.buyer, error.good = buyer, good
        raise
