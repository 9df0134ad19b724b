"""Start high: a price for each good that no equilibrium is below.

With m goods, one of the m + 1 buyers who break even highest on a good loses, so its price is at
least the (m + 1)-th highest break-even price. At most m edges to each good lie above that.

Loops here count, or write and then advance by 0 or 1, in place of branching on a price: a wrong
guess at such a branch costs the processor more than the work that it would skip.
"""

import numpy as np

from engine.kernel.edges import Array, Edges
from engine.kernel.jit import leaf, step
from engine.rational import Scalar

# Float break-even prices are good to about 1e-14, so this margin drops no buyer who matters.
_MARGIN = 10**9


@step
def starting_prices(edges: Edges) -> tuple[Array, Array]:
    """The starting prices, and the hopefuls: all who break even above one, or very near it."""
    buyers, goods = edges.break_even.shape
    start = edges.floors.copy()
    hopefuls = np.arange(buyers)
    count = buyers
    scratch = np.empty((2, max(buyers, goods)), start.dtype)
    if buyers > goods:
        if buyers > 3 * goods:
            _guess(edges, start, scratch[0], scratch[1])
            count = _keep_hopefuls(edges, start, hopefuls, count, scratch[0])
        _select(edges, start, hopefuls, count, scratch[0])
    return start, hopefuls[: _keep_hopefuls(edges, start, hopefuls, count, scratch[0])]


@step
def hopeful_buyers(edges: Edges) -> Array:
    return starting_prices(edges)[1]


@leaf
def _guess(edges: Edges, start: Array, strength: Array, scratch: Array) -> None:
    """Any m + 1 buyers give a lower bound, and strong ones a bound that rules out most others."""
    buyers, goods = edges.break_even.shape
    for buyer in range(buyers):
        row = edges.break_even[buyer]
        strength[buyer] = scratch[buyer] = row[0] + row[goods // 3] + row[goods // 2] + row[-1]
    least = kth_highest(scratch, buyers, goods + 1)
    taken = 0
    for buyer in range(buyers):
        if strength[buyer] >= least and taken <= goods:
            for good in range(goods):
                limit = edges.break_even[buyer, good]
                scratch[good] = scratch[good] if taken and scratch[good] < limit else limit
            taken += 1
    for good in range(goods if taken > goods else 0):
        start[good] = max(start[good], scratch[good])


@leaf
def _keep_hopefuls(edges: Edges, start: Array, hopefuls: Array, count: int, bar: Array) -> int:
    for good in range(len(start)):
        bar[good] = start[good] - start[good] / _MARGIN
    kept = 0
    for place in range(count):
        buyer, misses = hopefuls[place], 0
        for good in range(len(start)):
            misses += int(edges.break_even[buyer, good] < bar[good])
        hopefuls[kept] = buyer
        kept += int(misses < len(start))
    return kept


@leaf
def _select(edges: Edges, start: Array, hopefuls: Array, count: int, above: Array) -> None:
    for good in range(len(start)):
        size, bar = 0, start[good]
        for place in range(count):
            limit = above[size] = edges.break_even[hopefuls[place], good]
            size += int(limit > bar)
        if size > len(start):
            start[good] = kth_highest(above, size, len(start) + 1)


@leaf
def kth_highest(values: Array, size: int, rank: int) -> Scalar:
    """Quickselect, which overwrites `values`. Only a NaN can leave it with none."""
    middle = values[0]
    while size:
        middle = values[size // 2]
        higher = equal = kept = 0
        for place in range(size):
            higher += int(values[place] > middle)
            equal += int(values[place] == middle)
        if higher < rank <= higher + equal:
            break
        if rank <= higher:
            for place in range(size):
                value = values[kept] = values[place]
                kept += int(value > middle)
        else:
            rank -= higher + equal
            for place in range(size):
                value = values[kept] = values[place]
                kept += int(value < middle)
        size = kept
    return middle
