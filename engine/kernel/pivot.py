"""The lowest equilibrium by pivoting: insert each buyer and lower her utility until she settles.

The newcomer's tree has a node for each of its goods, standing for the good and its owner, and one
more, numbered last, for the newcomer. Time is the utility that the newcomer has given up.
"""

from typing import NamedTuple

import numpy as np

from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step, step_cost
from engine.kernel.shortlist import Shortlist
from engine.rational import Scalar


class Forest(NamedTuple):
    """An equilibrium of the buyers inserted so far, with the proof that it is the lowest."""

    price: Array  # by good
    owner: Array  # by good: an edge, or NONE
    rival: Array  # by good: the edge of the buyer who holds its price up, or NONE
    utility: Array  # by listed buyer
    held: Array  # by listed buyer: her good, or NONE


class Tree(NamedTuple):
    """The part of the forest that hangs from the newcomer, by node."""

    nodes: Array  # parents before children
    buyer: Array
    first_child: Array
    next_sibling: Array
    rise: Array  # how fast the good's price rises; 0 off the tree
    fall: Array  # how fast the buyer's utility falls
    wait: Array  # a lower bound on the time to the buyer's next event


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
    links = np.empty((4, goods + 1), np.int64)
    rates = np.empty((3, goods + 1), start.dtype)
    tree = Tree(links[0], links[1], links[2], links[3], rates[0], rates[1], rates[2])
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
    root = len(forest.price)
    zero = tolerance * 0
    best = zero
    for edge in range(listed.first_edge[newcomer], listed.first_edge[newcomer + 1]):
        price = forest.price[listed.good[edge]]
        best = max(best, _line(listed, _segment(listed, edge, price), price))
    forest.utility[newcomer] = best
    work = rotations = 0
    if best == 0:
        return work, rotations
    for node in range(root + 1):
        tree.rise[node] = tree.fall[node] = tree.wait[node] = zero
    tree.buyer[root], tree.fall[root] = newcomer, zero + 1

    while work <= budget:
        size = _grow(listed, forest, tree)
        time, node, edge, segment, scans = _next_event(listed, forest, tree, size, tolerance)
        work += (4 * size + (scans + 1) * root) * step_cost(time)
        _advance(forest, tree, size, time)

        if node == NONE:  # a price has reached a knot
            forest.price[listed.good[edge]] = listed.knot_price[segment]
            continue
        buyer = tree.buyer[node]
        if edge == NONE:  # the buyer has nothing left to give up
            forest.utility[buyer] = zero
            forest.held[buyer] = NONE
            _flip(listed, forest, node, root)
            break
        good = listed.good[edge]
        listed.segment[edge] = max(listed.segment[edge], segment)
        if forest.owner[good] == NONE:
            forest.owner[good], forest.held[buyer] = edge, good
            _flip(listed, forest, node, root)
            break
        if _descends_from(listed, forest, node, good):
            forest.owner[good], forest.held[buyer] = edge, good
            _flip(listed, forest, node, good)
            _forget_waits(tree, size)
            rotations += 1
            continue
        if tree.rise[good] > 0:  # the old rival's edge leaves the tree, and may close again later
            tree.wait[_parent(listed, forest, good)] = zero
        forest.rival[good] = edge
    return work, rotations


@leaf
def _segment(listed: Shortlist, edge: int, price: Scalar) -> int:
    segment: int = listed.segment[edge]
    while segment < listed.last_segment[edge] and listed.knot_price[segment + 1] <= price:
        segment += 1
        listed.segment[edge] = segment
    return segment


@leaf
def _line(listed: Shortlist, segment: int, price: Scalar) -> Scalar:
    run = price - listed.knot_price[segment]
    return listed.knot_utility[segment] - listed.slope[segment] * run


@leaf
def _parent(listed: Shortlist, forest: Forest, good: int) -> int:
    """The node of the rival of a good in the tree."""
    held: int = forest.held[listed.buyer[forest.rival[good]]]
    return len(forest.price) if held == NONE else held


@leaf
def _descends_from(listed: Shortlist, forest: Forest, node: int, good: int) -> bool:
    while node != good and node != len(forest.price):
        node = _parent(listed, forest, node)
    return node == good


@leaf
def _flip(listed: Shortlist, forest: Forest, node: int, top: int) -> None:
    """Swap owner and rival on each good from `node` up to, and not including, `top`."""
    while node != top:
        parent = _parent(listed, forest, node)
        forest.owner[node], forest.rival[node] = forest.rival[node], forest.owner[node]
        forest.held[listed.buyer[forest.owner[node]]] = node
        node = parent


@leaf
def _forget_waits(tree: Tree, size: int) -> None:
    for place in range(size):
        tree.wait[tree.nodes[place]] *= 0


@leaf
def _grow(listed: Shortlist, forest: Forest, tree: Tree) -> int:
    """List the tree's nodes with the rates that keep its edges tight, and return their number."""
    root = len(forest.price)
    for node in range(root + 1):
        tree.first_child[node] = NONE
    for good in range(root):
        if forest.rival[good] != NONE:
            rival = listed.buyer[forest.rival[good]]
            parent = root if rival == tree.buyer[root] else forest.held[rival]
            if parent != NONE:
                tree.next_sibling[good], tree.first_child[parent] = tree.first_child[parent], good

    tree.nodes[0] = root
    size, place = 1, 0
    slowed = False
    while place < size:
        parent = tree.nodes[place]
        good = tree.first_child[parent]
        while good != NONE:
            price, owner = forest.price[good], forest.owner[good]
            rise = tree.fall[parent] / listed.slope[_segment(listed, forest.rival[good], price)]
            fall = rise * listed.slope[_segment(listed, owner, price)]
            # A wait stays a lower bound unless its buyer speeds up or some price slows down.
            slowed |= rise < tree.rise[good]
            if fall > tree.fall[good]:
                tree.wait[good] *= 0
            tree.rise[good], tree.fall[good], tree.buyer[good] = rise, fall, listed.buyer[owner]
            tree.nodes[size] = good
            size += 1
            good = tree.next_sibling[good]
        place += 1
    if slowed:
        _forget_waits(tree, size)
    return size


@leaf
def _next_event(
    listed: Shortlist, forest: Forest, tree: Tree, size: int, tolerance: Scalar
) -> tuple[Scalar, int, int, int, int]:
    """The first event's time, node, edge and segment, and how many buyers' edges were scanned.

    The node is NONE for a knot, and the edge is NONE for a utility that reaches zero.
    """
    root = len(forest.price)
    time, node, edge, segment = forest.utility[tree.buyer[root]], root, NONE, NONE
    for place in range(1, size):
        good = tree.nodes[place]
        for tight in (forest.owner[good], forest.rival[good]):
            if listed.segment[tight] < listed.last_segment[tight]:
                distance = listed.knot_price[listed.segment[tight] + 1] - forest.price[good]
                if distance < time * tree.rise[good]:
                    time, node = distance / tree.rise[good], NONE
                    edge, segment = tight, listed.segment[tight] + 1
    scans = 0
    for place in range(size - 1, -1, -1):
        candidate = tree.nodes[place]
        if tree.wait[candidate] < time:
            scans += 1
            wait, closing, crossing = _first_crossing(listed, forest, tree, candidate, tolerance)
            tree.wait[candidate] = wait
            if wait < time:
                time, node, edge, segment = wait, candidate, closing, crossing
    return time, node, edge, segment, scans


@leaf
def _first_crossing(
    listed: Shortlist, forest: Forest, tree: Tree, node: int, tolerance: Scalar
) -> tuple[Scalar, int, int]:
    """When a buyer first becomes indifferent to another good, on which edge and which segment."""
    buyer, fall = tree.buyer[node], tree.fall[node]
    utility = forest.utility[buyer]
    soonest, soonest_edge, soonest_segment = utility / fall, NONE, NONE
    # Slopes that differ by rounding alone must not count as a closing gap, or ties would cycle.
    least_closing = tolerance * fall
    for edge in range(listed.first_edge[buyer], listed.first_edge[buyer + 1]):
        good = listed.good[edge]
        price, rise = forest.price[good], tree.rise[good]
        segment = _segment(listed, edge, price)
        gap = utility - _line(listed, segment, price)
        if gap >= soonest * fall or good == node or edge == forest.rival[good]:
            continue
        entered = tolerance * 0
        while entered < soonest:
            closing = fall - listed.slope[segment] * rise
            left = soonest
            if rise > 0 and segment < listed.last_segment[edge]:
                left = min(left, (listed.knot_price[segment + 1] - price) / rise)
            if closing > least_closing and gap < left * closing:
                soonest, soonest_edge, soonest_segment = max(entered, gap / closing), edge, segment
                break
            if not left < soonest:
                break
            entered = left
            segment += 1
            gap = utility - _line(listed, segment, price)
    return soonest, soonest_edge, soonest_segment


@leaf
def _advance(forest: Forest, tree: Tree, size: int, time: Scalar) -> None:
    if time == 0:
        return
    for place in range(size):
        node = tree.nodes[place]
        buyer = tree.buyer[node]
        forest.utility[buyer] = max(time * 0, forest.utility[buyer] - tree.fall[node] * time)
        tree.wait[node] -= time
        if place > 0:
            forest.price[node] += tree.rise[node] * time
