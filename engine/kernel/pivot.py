"""The lowest equilibrium by pivoting: insert each buyer and lower her utility until she settles.

Knots on edges outside the tree are not events: a scan walks past them to find the crossing. Each
buyer keeps a lower bound on her next event, and is scanned again only when it could come first.
"""

import numpy as np

from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step, step_cost
from engine.kernel.shortlist import (
    RIGHT,
    SLOPE,
    Shortlist,
    edges_of,
    move_to,
    segment_from,
    utility_on,
)
from engine.kernel.tree import (
    Forest,
    Tree,
    advance,
    descends_from,
    flip,
    forget_waits,
    graft,
    link_children,
    parent_of,
    regrow,
    rerate,
)
from engine.rational import Scalar

_BEND = -2  # in place of an event's edge
_PASSES_TO_GRAFT, _PASSES_TO_RERATE = 3, 8  # an event's cost for each node, in steps
_STEPS_PER_SEGMENT = 3


@step
def pivot(
    listed: Shortlist, start: Array, tolerance: Scalar, budget: int
) -> tuple[Forest, int, int]:
    """Returns the forest, the work done and the rotations made. Stops once work passes `budget`."""
    goods, buyers = len(start), len(listed.market_buyer)
    forest = Forest(
        price=start.copy(),
        owner=np.full(goods, NONE),
        rival=np.full(goods, NONE),
        utility=np.empty(buyers, start.dtype),
        held=np.full(buyers, NONE),
    )
    places = np.empty((2, goods + 1), np.uint32)
    links = np.empty((2, goods + 1), np.int64)
    rates = np.empty((4, goods + 1), start.dtype)
    tree = Tree(places[0], places[1], links[0], links[1], rates[0], rates[1], rates[2], rates[3])
    work = rotations = 0
    for newcomer in range(buyers):
        spent, turned = _insert(listed, forest, tree, newcomer, tolerance, budget - work)
        work += spent
        rotations += turned
        if work > budget:
            break
    return forest, work, rotations


@leaf
def _insert(
    listed: Shortlist, forest: Forest, tree: Tree, newcomer: int, tolerance: Scalar, budget: int
) -> tuple[int, int]:
    root, zero = len(forest.price), tolerance * 0
    best, edge = zero, NONE
    for candidate in edges_of(listed, newcomer):
        utility = utility_on(listed, candidate, forest.price[listed.good[candidate]])
        if utility > best:
            best, edge = utility, candidate
    forest.utility[newcomer] = best
    work, rotations = root * step_cost(best), 0
    if edge == NONE:
        return work, rotations
    for node in range(root + 1):
        tree.rise[node] = tree.wait[node] = zero
    tree.nodes[0], tree.buyer[root], tree.fall[root] = root, newcomer, zero + 1
    link_children(listed, forest, tree)

    size, node = 1, root  # her first event is her indifference to her best good
    while work <= budget:
        buyer, passes = tree.buyer[node], _PASSES_TO_RERATE
        if edge == _BEND:
            forest.price[node] = tree.bend[node]
            rerate(listed, forest, tree, size)
        elif edge == NONE:  # the buyer has nothing left to give up
            forest.utility[buyer], forest.held[buyer] = zero, NONE
            flip(listed, forest, node, root)
            break
        else:
            good = listed.good[edge]
            if forest.owner[good] == NONE:
                forest.owner[good], forest.held[buyer] = edge, good
                flip(listed, forest, node, root)
                break
            if tree.rise[good] == 0:
                forest.rival[good] = edge
                size, passes = graft(listed, forest, tree, size, good), _PASSES_TO_GRAFT
            else:
                rotations += _rearrange(listed, forest, tree, size, node, edge)
        time, node, edge, scanned = _next_event(listed, forest, tree, size, tolerance)
        work += (passes * size + scanned) * step_cost(time)
        advance(forest, tree, size, time)
    return work, rotations


@leaf
def _rearrange(
    listed: Shortlist, forest: Forest, tree: Tree, size: int, node: int, edge: int
) -> int:
    """A buyer has become indifferent to a good in the tree. Returns 1 for a rotation, else 0."""
    good = listed.good[edge]
    rotates = descends_from(listed, forest, node, good)
    if rotates:  # the step that the Hungarian method lacks
        forest.owner[good], forest.held[tree.buyer[node]] = edge, good
        flip(listed, forest, node, good)
        forget_waits(tree, size)
    else:
        tree.wait[parent_of(listed, forest, good)] *= 0  # the old rival's edge may close again
        forest.rival[good] = edge
    regrow(listed, forest, tree, size)
    rerate(listed, forest, tree, size)
    return int(rotates)


@leaf
def _next_event(
    listed: Shortlist, forest: Forest, tree: Tree, size: int, tolerance: Scalar
) -> tuple[Scalar, int, int, int]:
    """The first event's time, node and edge, and the steps spent scanning edges.

    The edge is NONE for a utility that reaches zero, and _BEND for a price that reaches a knot.
    """
    root = len(forest.price)
    time, node, edge, knot = forest.utility[tree.buyer[root]], root, NONE, NONE
    scanned = 0
    for place in range(size - 1, -1, -1):
        candidate = tree.nodes[place]
        if tree.wait[candidate] < time:
            wait, closing, crossing, steps = _first_crossing(
                listed, forest, tree, candidate, tolerance
            )
            tree.wait[candidate] = wait
            scanned += steps
            if wait < time:
                time, node, edge, knot = wait, candidate, closing, crossing
    for place in range(1, size):
        good = tree.nodes[place]
        distance = tree.bend[good] - forest.price[good]
        if (distance < time * tree.rise[good]) & (tree.bend[good] >= 0):
            time, node, edge = max(time * 0, distance / tree.rise[good]), good, _BEND
    if edge >= 0 and knot != listed.knot[edge]:
        move_to(listed, edge, knot)  # now, since rounding may leave the price just short of it
    return time, node, edge, scanned


@leaf
def _first_crossing(
    listed: Shortlist, forest: Forest, tree: Tree, node: int, tolerance: Scalar
) -> tuple[Scalar, int, int, int]:
    """When a buyer first becomes indifferent to another good: time, edge, knot and steps spent."""
    buyer, fall = tree.buyer[node], tree.fall[node]
    utility = forest.utility[buyer]
    soonest, soonest_edge, soonest_knot = utility / fall, NONE, NONE
    # Slopes that differ by rounding alone must not count as a closing gap, or ties would cycle.
    least_closing = tolerance * fall
    steps = 0
    for edge in edges_of(listed, buyer):
        good = listed.good[edge]
        price, rise = forest.price[good], tree.rise[good]
        earlier = int(listed.knot[edge])
        gap = utility - utility_on(listed, edge, price)
        steps += 1 + _STEPS_PER_SEGMENT * int(listed.knot[edge] - earlier)
        slope, right = listed.segment[edge, SLOPE], listed.segment[edge, RIGHT]
        # Most gaps can close neither on this segment nor, were it flat, on a later one.
        closes = gap < soonest * (fall - slope * rise)
        may_close = (gap < soonest * fall) & (right - price < soonest * rise)
        if not (closes | may_close) or good == node or edge == forest.rival[good]:
            continue
        knot, entered = int(listed.knot[edge]), tolerance * 0
        while True:
            closing = fall - slope * rise
            leaves = right - price < soonest * rise and knot < listed.last_knot[edge]
            until = (right - price) / rise if leaves else soonest
            if closing > least_closing and gap < until * closing:
                soonest, soonest_edge, soonest_knot = max(entered, gap / closing), edge, knot
                break
            if not leaves:
                break
            entered, knot, steps = until, knot + 1, steps + _STEPS_PER_SEGMENT
            left, height, slope, right = segment_from(listed, edge, knot)
            gap = utility - (height - slope * (price - left))
    return soonest, soonest_edge, soonest_knot, steps
