"""Clear one auction: reduce, solve, check, charge."""

from collections.abc import Sequence
from dataclasses import dataclass

from engine.ads.bids import Bid, Slot, lottery
from engine.ads.charges import charge
from engine.ads.market import reduced_market
from engine.solver import Budget, LinearMarket, Solution, solve

# Raise this with any change that can alter a winner or a charge: replay holds a record to the very
# same answer only under the version that made it.
ENGINE_VERSION = "1"


@dataclass(frozen=True, slots=True)
class Clearing:
    """An auction with its lowest equilibrium. `solution.exact` says that floats did not suffice."""

    slots: Sequence[Slot]
    bids: Sequence[Bid]
    seed: int
    market: LinearMarket
    solution: Solution

    def charge(self, bid: int, slot: int, price: float) -> int:
        return charge(self.bids[bid], self.market.edges, bid, slot, price)


def clear(slots: Sequence[Slot], bids: Sequence[Bid], seed: int, budget: Budget) -> Clearing:
    """Give `bids` sorted by name, so that not even a rounding depends on how they arrived."""
    market = reduced_market(slots, bids)
    solution = solve(market, budget, lottery(bids, seed))
    return Clearing(slots, bids, seed, market, solution.in_floats())
