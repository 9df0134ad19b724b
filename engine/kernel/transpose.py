"""Swap a market's sides, so that its highest equilibrium becomes the lowest."""

import numpy as np

from engine.kernel.edges import NONE, Array, Edges, utility_at
from engine.kernel.jit import step
from engine.rational import Scalar

_THIN = 10**9  # a cap's drop that is this much thinner than its price becomes a flat segment


@step
def transpose(edges: Edges, buyers: Array, tolerance: Scalar) -> Edges:
    """Goods bid for the given buyers. Utility becomes price, and price above floor utility."""
    goods, zero = len(edges.floors), tolerance * 0
    knots = 0
    for buyer in buyers:
        for curve in edges.curve[buyer]:
            if curve != NONE:
                knots += edges.first_knot[curve + 1] - edges.first_knot[curve] + 1
    ones = np.full((goods, len(buyers)), zero + 1)
    swapped = Edges(
        curve=np.full((goods, len(buyers)), NONE, np.int32),
        price_scale=ones,
        utility_scale=ones,
        break_even=np.full((goods, len(buyers)), zero - 1),
        first_knot=np.zeros(goods * len(buyers) + 1, np.int64),
        knot_price=np.full(knots, zero),
        knot_utility=np.full(knots, zero),
        flat=np.full(goods * len(buyers), zero),
        floors=np.full(len(buyers), zero),
    )
    curves = end = 0
    for place in range(len(buyers)):
        buyer = buyers[place]
        for good in range(goods):
            floor, limit = edges.floors[good], edges.break_even[buyer, good]
            if limit < floor * (1 - tolerance):
                continue
            if limit <= floor * (1 + tolerance):
                swapped.break_even[good, place] = zero
                swapped.knot_price[end + 1], swapped.knot_utility[end + 1] = zero + 1, zero - 1
                end += 2
            else:
                swapped.break_even[good, place] = utility_at(edges, buyer, good, floor)
                swapped.knot_utility[end] = limit - floor
                end += 1
                curve = edges.curve[buyer, good]
                for knot in range(edges.first_knot[curve + 1] - 1, edges.first_knot[curve] - 1, -1):
                    if edges.knot_utility[knot] > 0 and swapped.knot_utility[end - 1] > 0:
                        utility = edges.utility_scale[buyer, good] * edges.knot_utility[knot]
                        price = edges.price_scale[buyer, good] * edges.knot_price[knot]
                        swapped.knot_price[end], swapped.knot_utility[end] = utility, price - floor
                        end += 1
                first = swapped.first_knot[curves]
                if swapped.knot_utility[first] - swapped.knot_utility[first + 1] < limit / _THIN:
                    swapped.flat[curves] = limit
            swapped.curve[good, place] = curves
            curves += 1
            swapped.first_knot[curves] = end
    swapped.first_knot[curves:] = end
    return swapped
