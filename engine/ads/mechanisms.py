"""Runs the same bids under other mechanisms: highest equilibrium, VCG, GSP and first price.

The last three treat curves and floors in their usual way. A bid is one number, the most that it
would pay. It is ranked by quality × expected revenue, a buyer's best ad stands for it, and a charge
is raised to the floor afterwards.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.ads.clearing import Clearing, Sale
from engine.ads.explanation import UnitPrices
from engine.ads.kernel.table import MICROS
from engine.ads.market import rationals
from engine.kernel.edges import NONE, Array, Edges, price_at, utility_at
from engine.kernel.lowest import TOLERANCE
from engine.paper.layout import value_edges
from engine.solver import LinearMarket, WorkLimit, solve, solve_highest

Mechanism: TypeAlias = Literal["lowest", "highest", "vcg", "gsp", "first_price"]


class MechanismOutcome(NamedTuple):
    """What one mechanism sells and charges, and who would rather have another slot."""

    sales: list[Sale]
    envy: list[tuple[int, int]]  # (bid, slot) for each buyer who would rather have that slot


class _Allocation(NamedTuple):
    scores: Array  # by slot
    bids: Array  # by slot, or NONE
    utilities: Array | None = None  # by buyer, where a solver knows them better than scores tell


def outcome_under(mechanism: Mechanism, clearing: Clearing, limit: WorkLimit) -> MechanismOutcome:
    """Sell a cleared auction's slots by another mechanism, and find who would be envious."""
    units = UnitPrices(clearing)
    allocation = MECHANISMS[mechanism](clearing, units, limit)
    sales = clearing.sales_at(allocation.scores, allocation.bids)
    return MechanismOutcome(sales, _envy(clearing, units, allocation))


def _lowest(clearing: Clearing, _: UnitPrices, __: WorkLimit) -> _Allocation:
    return _Allocation(clearing.solution.prices, clearing.winners, clearing.solution.utilities)


def _highest(clearing: Clearing, _: UnitPrices, limit: WorkLimit) -> _Allocation:
    owner = clearing.solution.owner
    solution = solve_highest(clearing.market, clearing.ads.draw(owner[owner != NONE]), limit)
    # Where the real winners support the highest prices too, a tie should not seem to move them.
    keeps_winners = solution.tight[owner[owner != NONE], owner != NONE].all()
    keeps_winners &= (solution.prices == clearing.market.edges.floors)[owner == NONE].all()
    bids = clearing.ads.best_bids(solution.prices, owner if keeps_winners else solution.owner)
    return _Allocation(solution.prices, bids, solution.utilities)


def _vcg(clearing: Clearing, units: UnitPrices, limit: WorkLimit) -> _Allocation:
    """With plain values and one set of click rates, the lowest equilibrium is VCG (Theorem 7)."""
    highest_score, best = _best_bid_of_each_buyer(clearing, units)
    floors = clearing.market.edges.floors
    rows = np.arange(len(highest_score))
    if len(highest_score) > len(floors):  # only a slot's top m + 1 buyers can matter
        threshold = np.partition(highest_score, -len(floors) - 1, axis=0)[-len(floors) - 1]
        rows = rows[(highest_score >= np.maximum(threshold, floors) * (1 - TOLERANCE)).any(axis=1)]
    values, starts = _to_15_digits(highest_score[rows]), _to_15_digits(floors)

    def exact_rows(buyers: Array) -> Edges:
        exact = rationals(values[buyers].ravel().tolist()).reshape(len(buyers), len(floors))
        return value_edges(exact, values[buyers] >= 0, rationals(starts.tolist()))

    def draw(tied: Array) -> Array:
        return np.searchsorted(rows, clearing.ads.draw(rows[tied]))

    market = LinearMarket(value_edges(values, values >= 0, starts), exact_rows)
    solution = solve(market, limit, draw).in_floats()
    return _Allocation(solution.prices, _winning_bids(best, np.append(rows, NONE)[solution.owner]))


def _by_rank(clearing: Clearing, units: UnitPrices, *, second_price: bool) -> _Allocation:
    """Give each slot in turn to its highest buyer that has none yet, as GSP and first price do."""
    highest_score, best = _best_bid_of_each_buyer(clearing, units)
    floors = clearing.market.edges.floors
    scores, owner = floors.copy(), np.full(len(floors), NONE)
    for slot, floor in enumerate(floors):
        top = highest_score[:, slot].max(initial=-1)
        if top < floor * (1 - TOLERANCE):
            continue
        tied = np.flatnonzero(highest_score[:, slot] >= top * (1 - TOLERANCE))
        owner[slot] = clearing.ads.draw(tied)[0]
        highest_score[owner[slot]] = -1
        scores[slot] = max(floor, highest_score[:, slot].max() if second_price else top)
    return _Allocation(scores, _winning_bids(best, owner))


MECHANISMS: dict[Mechanism, Callable[[Clearing, UnitPrices, WorkLimit], _Allocation]] = {
    "lowest": _lowest,
    "highest": _highest,
    "vcg": _vcg,
    "gsp": lambda clearing, units, _: _by_rank(clearing, units, second_price=True),
    "first_price": lambda clearing, units, _: _by_rank(clearing, units, second_price=False),
}


def _best_bid_of_each_buyer(clearing: Clearing, units: UnitPrices) -> tuple[Array, Array]:
    """Return, by buyer and slot, the buyer's highest score and the first bid that has it."""
    buyer_of, count = clearing.ads.buyer_of_each_bid(), len(units.highest_score)
    numbers = np.broadcast_to(np.arange(count)[:, None], units.highest_score.shape)
    if len(clearing.ads.buyers) == count:
        return units.highest_score.copy(), numbers
    starts = np.flatnonzero(np.diff(buyer_of, prepend=NONE))
    highest_score = np.maximum.reduceat(units.highest_score, starts)
    highest = units.highest_score >= highest_score[buyer_of] * (1 - TOLERANCE)
    return highest_score, np.minimum.reduceat(np.where(highest, numbers, count), starts)


def _winning_bids(best: Array, owner: Array) -> Array:
    bids, sold = owner.copy(), owner != NONE
    bids[sold] = best[owner[sold], sold]
    return bids


def _to_15_digits(scores: Array) -> Array:
    """Drop float error, so that scores which tie in decimals tie here too."""
    return np.array([float(f"{score:.15g}") for score in scores.flat]).reshape(scores.shape)


@np.errstate(all="ignore")  # a slope past the range of floats is as good as vertical
def _envy(clearing: Clearing, units: UnitPrices, allocation: _Allocation) -> list[tuple[int, int]]:
    """Find each buyer who would rather have another slot, and the slot it would overpay most for.

    Since charges are rounded, the buyer must be willing, by its own curves, to pay over a micro
    more than that slot would cost it.
    """
    edges, buyer_of = clearing.ads.bids, clearing.ads.buyer_of_each_bid()
    threshold = (units.charge(allocation.scores) * (1 + TOLERANCE) + 1.001 / MICROS) * units.scale
    excess = np.nan_to_num(edges.break_even - threshold, nan=-1)
    for held, winner in enumerate(allocation.bids.tolist()):
        if winner == NONE:
            continue
        if allocation.utilities is None:
            utility = utility_at(edges, winner, held, allocation.scores[held])
        else:
            utility = allocation.utilities[buyer_of[winner]]
        own = clearing.ads.bids_of(buyer_of[[winner]])
        excess[own, held] = -1
        for place, slot in np.argwhere(excess[own] > 0).tolist():
            bid = own[place]
            excess[bid, slot] = (
                price_at(edges, bid, slot, utility * (1 + TOLERANCE)) - threshold[bid, slot]
            )
    largest_excess = excess.max(axis=1)
    most_envious = {
        buyer_of[bid]: int(bid)
        for bid in np.argsort(largest_excess, kind="stable")
        if largest_excess[bid] > 0
    }
    return [(bid, int(excess[bid].argmax())) for bid in sorted(most_envious.values())]
