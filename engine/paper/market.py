"""A matching market, and the three ways to describe one."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from engine.errors import MarketError, located
from engine.kernel.edges import Array, Edges
from engine.paper.arrays import edge_or_none, flattened, is_sparse, unpacked
from engine.paper.curves import Curve, FunctionCurve, Polyline, finite
from engine.paper.layout import polyline_edges, value_edges
from engine.rational import ONE, ZERO, Number, Scalar
from engine.solver import LinearMarket

Cell = TypeVar("Cell")
Points: TypeAlias = Iterable[Sequence[Number]]
Grid: TypeAlias = Sequence[Sequence[Curve | None]]


class Market:
    """Unit-demand buyers, goods with optional floors, and each buyer's utility at every price.

    Build one with a `from_` method. In each, `rows[buyer][good]` is `None` where the buyer would
    never take the good, and `floors[good]` is the least price at which it sells.

    Attributes:
        buyers: How many buyers there are.
        goods: How many goods there are.
    """

    def __init__(
        self,
        buyers: int,
        floors: list[Scalar],
        grid: Callable[[], Grid],
        linear: LinearMarket | None,
    ) -> None:
        self.buyers = buyers
        self.goods = len(floors)
        self._floors = floors
        self._grid = grid
        self._linear = linear

    @cached_property
    def _curves(self) -> Grid:
        return self._grid()

    def __repr__(self) -> str:
        return f"<Market of {self.buyers} buyers and {self.goods} goods>"

    @classmethod
    def from_points(
        cls, rows: Iterable[Iterable[Points | None]], floors: Iterable[Number] | None = None
    ) -> "Market":
        """Piecewise-linear utilities: `(price, utility)` points in any order, utility falling.

        Both end segments extend. A float is read as its shortest decimal, so 0.1 is 1/10.
        """
        cells, least = read_rows(rows, floors)
        return market_of(map_cells(cells, lambda points, *_: Polyline.read(points)), least)

    @classmethod
    def from_values(
        cls, matrix: Iterable[Iterable[Number | None]], floors: Iterable[Number] | None = None
    ) -> "Market":
        """Quasilinear utilities: `matrix[buyer][good]` less the price.

        It may be a NumPy array, a DataFrame (read by position) or a SciPy sparse matrix. `-inf`,
        a masked cell and a cell that a sparse matrix does not store all mean the same as `None`.
        """
        cells, least = read_rows(matrix, floors)
        exact = map_cells(cells, lambda value, *_: finite(value, "a value"))
        values = np.array(exact, object).reshape(len(cells), len(least))
        present = np.not_equal(values, np.array(None))
        values[~present] = -ONE

        def grid() -> Grid:
            return map_cells(exact, lambda value, *_: Polyline([(ZERO, value), (ONE, value - 1)]))

        def exact_rows(buyers: Array) -> Edges:
            return value_edges(values[buyers], present[buyers], np.array(least, object))

        edges = value_edges(values.astype(float), present, np.array(least, float))
        return cls(len(cells), least, grid, LinearMarket(edges, exact_rows))

    @classmethod
    def from_functions(
        cls,
        rows: Iterable[Iterable[Callable[[float], float] | None]],
        floors: Iterable[Number] | None = None,
    ) -> "Market":
        """Any continuous decreasing functions from price to utility that reach zero.

        They are inverted numerically, so results are floats, and only Theorem 2's recursion can
        solve the market, so it must be small.
        """
        cells, least = read_rows(rows, floors)
        grid = map_cells(cells, FunctionCurve.read)
        return cls(len(cells), least, lambda: grid, None)


def require_market(market: Market) -> None:
    if not isinstance(market, Market):
        raise MarketError(
            f"expected a Market, not {type(market).__name__}; "
            "build one with Market.from_values, from_points or from_functions"
        )


def market_of(grid: Sequence[Sequence[Any]], floors: list[Scalar]) -> Market:
    """The market of curves that are already validated."""
    if any(isinstance(curve, FunctionCurve) for row in grid for curve in row):
        return Market(len(grid), floors, lambda: grid, None)

    def exact_rows(buyers: Array) -> Edges:
        return polyline_edges([grid[buyer] for buyer in buyers], floors, object)

    linear = LinearMarket(polyline_edges(grid, floors, float), exact_rows)
    return Market(len(grid), floors, lambda: grid, linear)


def read_rows(rows: Any, floors: Any) -> tuple[list[list[Any]], list[Scalar]]:
    """A user's rows as a rectangle, and a floor for each of its columns."""
    cells = []
    for buyer, row in enumerate(_listed(rows, "the rows")):
        with located(buyer=buyer):
            given = _listed(flattened(row), "a row")
        cells.append([edge_or_none(cell, buyer, good) for good, cell in enumerate(given)])
        if len(cells[buyer]) != len(cells[0]):
            raise MarketError(
                f"the row has {len(cells[buyer])} goods but buyer 0's has {len(cells[0])}; "
                "use None for a good that the buyer would never take",
                buyer=buyer,
                good=min(len(cells[buyer]), len(cells[0])),
            )
    if floors is None:
        return cells, [ZERO] * (len(cells[0]) if cells else getattr(rows, "shape", [0])[-1])
    floors = as_list(floors, "the floors")
    return cells, read_amounts(floors, len(cells[0] if cells else floors), "floor", "good")


def read_amounts(amounts: Any, count: int, what: str, side: str) -> list[Scalar]:
    """One non-negative rational for each buyer or each good."""
    given = as_list(amounts, f"the {what} for each {side}")
    if len(given) != count:
        raise MarketError(f"expected one {what} for each of {count} {side}s, but got {len(given)}")
    result = []
    for index, amount in enumerate(given):
        with located(**{side: index}):
            result.append(finite(amount, f"a {what}"))
            if result[-1] < 0:
                raise MarketError(f"a {what} cannot be negative, but is {amount}")
    return result


def as_list(amounts: Any, what: str) -> list[Any]:
    """One amount for each buyer or good. Here a cell that a sparse vector leaves out is 0."""
    if is_sparse(amounts):
        amounts = np.atleast_1d(amounts.toarray().squeeze())
    return _listed(flattened(amounts), what)


def _listed(items: Any, what: str) -> list[Any]:
    items = unpacked(items)
    if isinstance(items, str | bytes | dict | set) or not isinstance(items, Iterable):
        raise MarketError(f"{what} must be a list, not {type(items).__name__}")
    return list(items)


def map_cells(
    cells: Sequence[Sequence[Any]], read: Callable[[Any, int, int], Cell]
) -> list[list[Cell | None]]:
    """Apply `read(cell, buyer, good)` to every edge, naming the edge in any error."""
    result: list[list[Cell | None]] = [[] for _ in cells]
    for buyer, row in enumerate(cells):
        for good, cell in enumerate(row):
            try:
                result[buyer].append(None if cell is None else read(cell, buyer, good))
            except MarketError as error:
                error.buyer, error.good = buyer, good
                raise
    return result
