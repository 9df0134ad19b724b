"""The same bids under other mechanisms: highest equilibrium, VCG, GSP and first price."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.ads.bids import MICROS, BySlot, cap_micros, lottery
from engine.ads.clearing import Clearing, clear
from engine.kernel.edges import NONE, Array, price_at, utility_at
from engine.kernel.lowest import TOLERANCE
from engine.solver import Budget, solve_highest

Mechanism: TypeAlias = Literal["lowest", "highest", "vcg", "gsp", "first_price"]


class Allocation(NamedTuple):
    prices: Array  # by slot, per thousand impressions
    owner: Array  # by slot: its bid, or NONE
    utilities: Array | None = None  # by bid, where a solver knows them better than prices tell


@dataclass(frozen=True, slots=True)
class _PlainBid:
    name: str
    pricing: str
    value: BySlot
    ctr: BySlot | None
    utility = slot_utilities = max_price = believed_ctr = None


def _lowest(clearing: Clearing, _: Budget) -> Allocation:
    solution = clearing.solution
    return Allocation(solution.prices, solution.owner, solution.utilities)


def _highest(clearing: Clearing, budget: Budget) -> Allocation:
    owner = clearing.solution.owner
    winners = lottery(clearing.bids, clearing.seed)(owner[owner != NONE])
    solution = solve_highest(clearing.market, winners, budget)
    # Where the real winners support the highest prices too, a tie should not seem to move them.
    stays = solution.tight[owner[owner != NONE], owner != NONE].all()
    stays &= (solution.prices == clearing.market.edges.floors)[owner == NONE].all()
    return Allocation(solution.prices, owner if stays else solution.owner, solution.utilities)


def _vcg(clearing: Clearing, budget: Budget) -> Allocation:
    """With plain values and one set of click rates, the lowest equilibrium is VCG (Theorem 7)."""
    worth, edges = _single_bids(clearing), clearing.market.edges
    rows = np.arange(len(worth))
    if len(worth) > len(edges.floors):  # only a slot's top m + 1 bids can matter
        bar = np.partition(worth, -len(edges.floors) - 1, axis=0)[-len(edges.floors) - 1]
        rows = rows[(worth >= np.maximum(bar, edges.floors) * (1 - TOLERANCE)).any(axis=1)]
    plain = []
    for row in rows.tolist():
        bid, pairs = clearing.bids[row], zip(worth[row], edges.price_scale[row], strict=True)
        values = [None if most < 0 else float(f"{most / scale:.15g}") for most, scale in pairs]
        plain.append(_PlainBid(bid.name, bid.pricing, values, bid.ctr))
    solution = clear(clearing.slots, plain, clearing.seed, budget).solution
    return Allocation(solution.prices, np.append(rows, NONE)[solution.owner])


def _ranked(clearing: Clearing, *, second_price: bool) -> Allocation:
    """Each slot in turn goes to the highest bid for it that has no slot yet."""
    worth, floors = _single_bids(clearing), clearing.market.edges.floors
    draw = lottery(clearing.bids, clearing.seed)
    prices, owner = floors.copy(), np.full(len(floors), NONE)
    for slot, floor in enumerate(floors):
        best = worth[:, slot].max(initial=-1)
        if best < floor * (1 - TOLERANCE):
            continue
        owner[slot] = draw(np.flatnonzero(worth[:, slot] >= best * (1 - TOLERANCE)))[0]
        worth[owner[slot]] = -1
        prices[slot] = max(floor, worth[:, slot].max() if second_price else best)
    return Allocation(prices, owner)


MECHANISMS: dict[Mechanism, Callable[[Clearing, Budget], Allocation]] = {
    "lowest": _lowest,
    "highest": _highest,
    "vcg": _vcg,
    "gsp": lambda clearing, _: _ranked(clearing, second_price=True),
    "first_price": lambda clearing, _: _ranked(clearing, second_price=False),
}


def _single_bids(clearing: Clearing) -> Array:
    """Each curve as one number per thousand impressions: the most that it would pay."""
    edges = clearing.market.edges
    worth = edges.break_even.copy()
    for row, bid in enumerate(clearing.bids):
        if bid.max_price is not None:
            cap = cap_micros(bid.max_price) / MICROS
            np.minimum(worth[row], cap * edges.price_scale[row], out=worth[row])
    return worth


@np.errstate(all="ignore")  # a slope past the range of floats is as good as vertical
def envy(clearing: Clearing, allocation: Allocation) -> list[tuple[int, int]]:
    """Each bid that, by its own curves, would rather have another slot at that slot's price.

    It must be willing to pay over a micro more, since charges are rounded. The slot given is the
    one for which it would overpay most.
    """
    edges, prices = clearing.market.edges, allocation.prices
    bar = prices * (1 + TOLERANCE) + edges.price_scale * (1.001 / MICROS)
    excess = edges.break_even - bar
    for held, bid in enumerate(allocation.owner.tolist()):
        if bid == NONE:
            continue
        if allocation.utilities is None:
            utility = utility_at(edges, bid, held, prices[held])
        else:
            utility = allocation.utilities[bid]
        excess[bid, held] = -1
        for slot in np.flatnonzero(excess[bid] > 0).tolist():
            excess[bid, slot] = price_at(edges, bid, slot, utility) - bar[bid, slot]
    envious = np.flatnonzero((excess > 0).any(axis=1))
    return list(zip(envious.tolist(), excess[envious].argmax(axis=1).tolist(), strict=True))
