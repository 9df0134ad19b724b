"""One buyer's utility for one good, readable from price to utility and back."""

import math
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from numbers import Real
from typing import Any, Protocol, Self

from engine.errors import MarketError
from engine.paper.arrays import unpacked
from engine.rational import ONE, ZERO, Scalar, rational

_LARGEST = 1e150  # so that a product of two amounts is still a float


class Curve(Protocol):
    @property
    def break_even(self) -> Scalar: ...
    def utility(self, price: Scalar) -> Scalar: ...
    def price(self, utility: Scalar) -> Scalar: ...
    def lowered(self, amount: Scalar) -> Self: ...


def finite(number: Any, what: str) -> Scalar:
    """A user's number as a rational."""
    if isinstance(number, bool) or not isinstance(number, Real | Decimal):
        raise MarketError(f"{what} must be a number, not {number!r}")
    if number != number or number in (math.inf, -math.inf) or abs(rational(number)) > _LARGEST:
        raise MarketError(f"{what} must be finite and within ±{_LARGEST:g}, not {number!s:.30}")
    return rational(number)


def read_points(points: Any) -> list[tuple[Scalar, Scalar]]:
    """A user's `(price, utility)` points as rationals, by rising price."""
    try:
        pairs = [(price, utility) for price, utility in unpacked(points)]
    except (TypeError, ValueError):
        raise MarketError("a curve must be a list of (price, utility) points") from None
    if len(pairs) < 2:
        raise MarketError("a curve needs at least two points")
    ordered = sorted((finite(x, "a price"), finite(y, "a utility")) for x, y in pairs)
    for (price, _), (next_price, _) in pairwise(ordered):
        if price == next_price:
            raise MarketError(f"the curve has two points at price {float(price):g}")
    return ordered


class Polyline:
    """A falling piecewise-linear curve in rationals. Both end segments extend."""

    def __init__(self, points: Iterable[tuple[Scalar, Scalar]]) -> None:
        self.points = list(points)
        self._prices = [price for price, _ in self.points]
        self._losses = [-utility for _, utility in self.points]
        self.slopes = [(y - y2) / (x2 - x) for (x, y), (x2, y2) in pairwise(self.points)]
        self.break_even = self.price(ZERO)

    @classmethod
    def read(cls, points: Any) -> Self:
        ordered = read_points(points)
        for (price, utility), (next_price, next_utility) in pairwise(ordered):
            if next_utility >= utility:
                raise MarketError(
                    f"utility must fall as price rises, but the curve is "
                    f"{'flat' if next_utility == utility else 'rising'} "
                    f"from price {float(price):g} to {float(next_price):g}"
                )
        curve = cls(ordered)
        finite(curve.break_even, "the price at which the curve reaches zero")
        finite(curve.utility(ZERO), "the curve's utility at price 0")
        return curve

    def utility(self, price: Scalar) -> Scalar:
        knot = bisect_right(self._prices, price, 1, len(self.slopes)) - 1
        return -self._losses[knot] - self.slopes[knot] * (price - self._prices[knot])

    def price(self, utility: Scalar) -> Scalar:
        knot = bisect_right(self._losses, -utility, 1, len(self.slopes)) - 1
        return self._prices[knot] - (self._losses[knot] + utility) / self.slopes[knot]

    def lowered(self, amount: Scalar) -> Self:
        return type(self)((price, utility - amount) for price, utility in self.points)

    def useful_points(self) -> list[tuple[Scalar, Scalar]]:
        """The part from price 0 to break-even, outside which no equilibrium lies."""
        top = self.utility(ZERO)
        if top <= 0:
            return [(ZERO, top), (ONE, top - 1)]
        inner = [point for point in self.points if 0 < point[0] < self.break_even]
        return [(ZERO, top), *inner, (self.break_even, ZERO)]


class FunctionCurve:
    """A user's function, called only at prices from 0 up, and inverted by bisection.

    Below price 0 and above break-even it goes on at slope −1, as in the paper's footnote 3.
    Bisection copes with Example 1's functions, which are not quite monotone.
    """

    def __init__(self, function: Callable[[float], float], buyer: int, good: int) -> None:
        self._function, self._buyer, self._good = function, buyer, good
        self._invert = lru_cache(maxsize=4096)(self._bisect)
        self._top = self._call(0.0)
        self.break_even = self._top
        if self._top > 0:
            self.break_even = 1.0
            while self._call(self.break_even) > 0:
                self.break_even *= 2
                if self.break_even > _LARGEST:
                    raise self._error("the function never reaches zero utility")
            self.break_even = self._bisect(0.0)

    @classmethod
    def read(cls, function: Any, buyer: int, good: int) -> Self:
        if not callable(function):
            raise MarketError(f"expected a function or None, not {function!r}")
        curve = cls(function, buyer, good)
        later = curve.break_even / 2 if curve.break_even > 0 else 1.0
        if curve._call(later) >= curve._top:
            raise MarketError(f"utility must fall as price rises, but does not from 0 to {later:g}")
        # A function such as exp(-x) gets to zero only by underflow, and never goes below it.
        if curve.break_even > 0 and 0 < curve._call(curve.break_even * 0.999) < 1e-300:
            raise MarketError("the function never reaches zero utility")
        return curve

    def utility(self, price: Scalar) -> float:
        if price >= self.break_even:
            return self.break_even - float(price)
        return self._top - float(price) if price <= 0 else self._call(float(price))

    def price(self, utility: Scalar) -> float:
        if utility <= 0:
            return self.break_even - float(utility)
        return self._top - float(utility) if utility >= self._top else self._invert(float(utility))

    def lowered(self, amount: Scalar) -> Self:
        return type(self)(lambda x: self.utility(x) - float(amount), self._buyer, self._good)

    def _bisect(self, utility: float) -> float:
        """The least float at which the function is down to `utility`. Floats sort by bits."""

        def price_of(bits: int) -> float:
            return float(struct.unpack("d", struct.pack("q", bits))[0])

        def reached(bits: int) -> bool:
            return self._call(price_of(bits)) <= utility

        (end,) = struct.unpack("q", struct.pack("d", self.break_even))
        return price_of(bisect_left(range(end), True, key=reached))

    def _call(self, price: float) -> float:
        try:
            utility = float(self._function(price))
        except Exception as error:
            raise self._error(f"the function failed at price {price:g}: {error!r}") from error
        if not math.isfinite(utility):
            raise self._error(f"the function gives {utility} at price {price:g}")
        return utility

    def _error(self, reason: str) -> MarketError:
        return MarketError(reason, buyer=self._buyer, good=self._good)
