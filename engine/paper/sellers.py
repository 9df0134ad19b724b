"""The canonical form of the paper's introduction, for sellers with utilities of their own."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from engine.errors import MarketError
from engine.paper.curves import Polyline, read_points
from engine.paper.demand import supporting_matching
from engine.paper.induced import read_prices_of
from engine.paper.market import Market, Points, map_cells, market_of, read_rows
from engine.paper.outcome import Equilibrium, numbers
from engine.rational import Number


class CanonicalForm:
    """A market in which both sides have piecewise-linear utilities for a payment.

    `buyers[i][j]` is buyer i's `(payment, utility)` points with seller j, falling, and
    `sellers[i][j]` is seller j's for the same pair, rising. A pair with `None` on either side
    cannot match. `floors[j]` is seller j's utility from staying alone. A payment may be negative.

    Attributes:
        market: The same market for any solver here, with each seller's utility as her good's price.
    """

    def __init__(
        self,
        buyers: Iterable[Iterable[Points | None]],
        sellers: Iterable[Iterable[Points | None]],
        floors: Iterable[Number] | None = None,
    ) -> None:
        buyer_cells, least = read_rows(buyers, floors)
        seller_cells, columns = read_rows(sellers, None)
        if len(seller_cells) != len(buyer_cells) or (seller_cells and len(columns) != len(least)):
            raise MarketError(
                f"the sellers' curves must be laid out like the buyers': {len(buyer_cells)} rows "
                f"of {len(least)}, a row for each buyer"
            )
        self._costs = map_cells(seller_cells, lambda points, *_: _negated(points))

        def reduce(points: Any, buyer: int, good: int) -> Polyline | None:
            curve, cost = Polyline.read(points), self._costs[buyer][good]
            if cost is None:
                return None
            payments = sorted({payment for payment, _ in curve.points + cost.points})
            return Polyline(
                (-cost.utility(payment), curve.utility(payment)) for payment in payments
            )

        self.market: Market = market_of(map_cells(buyer_cells, reduce), least)

    def payments(self, equilibrium: Equilibrium) -> tuple[Number | None, ...]:
        """What each buyer pays her seller at an equilibrium of `market`; `None` if she has none."""
        prices, exact = read_prices_of(self.market, equilibrium)
        supporting_matching(self.market, equilibrium.prices)
        paid: list[Number | None] = []
        for costs, good in zip(self._costs, equilibrium.matching, strict=True):
            if good is None or (cost := costs[good]) is None:
                paid.append(None)
            else:
                paid += numbers([cost.price(-prices[good])], exact=exact)
        return tuple(paid)


def _negated(points: Any) -> Polyline:
    """A seller's rising curve, turned over so that it falls."""
    ordered = read_points(points)
    if any(later <= utility for (_, utility), (_, later) in pairwise(ordered)):
        raise MarketError("a seller's utility must rise with the payment")
    return Polyline((payment, -utility) for payment, utility in ordered)
