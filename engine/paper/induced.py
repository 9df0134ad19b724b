"""Definition 2: the utilities that prices induce, and the prices that utilities induce."""

from collections.abc import Iterable, Sequence
from numbers import Rational

from engine.errors import MarketError
from engine.paper.market import Market, as_list, read_amounts, require_market
from engine.paper.outcome import Equilibrium, numbers
from engine.rational import ZERO, Number, Scalar


def induced_utilities(market: Market, prices: Iterable[Number]) -> tuple[Number, ...]:
    """Each buyer's utility from her best good at these prices, or 0 if she would buy none.

    The result is in fractions if no price is a float and the market is piecewise linear.
    """
    given, exact = read_vector(market, prices, "price", "good")
    return numbers(utilities_at(market, given), exact=exact)


def induced_prices(market: Market, utilities: Iterable[Number]) -> tuple[Number, ...]:
    """The most that any buyer would pay for each good and keep her utility, or else its floor.

    The result is in fractions if no utility is a float and the market is piecewise linear.
    """
    given, exact = read_vector(market, utilities, "utility", "buyer")
    return numbers(prices_at(market, given), exact=exact)


def utilities_at(market: Market, prices: Sequence[Scalar]) -> list[Scalar]:
    offers = list(enumerate(prices))
    return [best_utility(market, buyer, offers) for buyer in range(market.buyers)]


def prices_at(market: Market, utilities: Sequence[Scalar]) -> list[Scalar]:
    holders = list(enumerate(utilities))
    return [best_price(market, good, holders) for good in range(market.goods)]


def best_utility(market: Market, buyer: int, prices: Iterable[tuple[int, Scalar]]) -> Scalar:
    row = market._curves[buyer]
    return max([ZERO, *(curve.utility(price) for good, price in prices if (curve := row[good]))])


def best_price(market: Market, good: int, utilities: Iterable[tuple[int, Scalar]]) -> Scalar:
    rows = market._curves
    offers = (curve.price(utility) for buyer, utility in utilities if (curve := rows[buyer][good]))
    return max([market._floors[good], *offers])


def read_vector(
    market: Market, amounts: Iterable[Number], what: str, side: str
) -> tuple[list[Scalar], bool]:
    """A user's amount for each buyer or good, and whether work on them can be exact."""
    require_market(market)
    given = as_list(amounts, f"the {what} for each {side}")
    exact = market._linear is not None and all(isinstance(item, Rational) for item in given)
    count = market.goods if side == "good" else market.buyers
    return read_amounts(given, count, what, side), exact


def read_prices_of(market: Market, equilibrium: Equilibrium) -> tuple[list[Scalar], bool]:
    if not isinstance(equilibrium, Equilibrium):
        raise MarketError(
            f"expected an Equilibrium, as the solvers return, not {type(equilibrium).__name__}"
        )
    return read_vector(market, equilibrium.prices, "price", "good")


def require_linear(market: Market, *, exact: bool) -> None:
    require_market(market)
    if exact and market._linear is None:
        raise MarketError(
            "a market of functions is solved numerically, so it has no exact result; "
            "describe it with Market.from_points"
        )
