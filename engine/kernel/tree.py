"""The forest of owners and rivals, and the tree in it that hangs from a newcomer.

The tree has a node for each of its goods, standing for the good and its owner, and one more,
numbered last, for the newcomer. Time is the utility that the newcomer has given up.

If a rival's utility falls at the rate e, her good's price rises at d = e / her slope, and its
owner's utility falls at d × his slope.
"""

from typing import NamedTuple

from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf
from engine.kernel.shortlist import RIGHT, SLOPE, Shortlist, catch_up
from engine.rational import Scalar


class Forest(NamedTuple):
    """An equilibrium of the buyers inserted so far, with the proof that it is the lowest."""

    price: Array  # by good
    owner: Array  # by good: an edge, or NONE
    rival: Array  # by good: the edge of the buyer who holds its price up, or NONE
    utility: Array  # by listed buyer
    held: Array  # by listed buyer: her good, or NONE


class Tree(NamedTuple):
    nodes: Array  # parents before children
    buyer: Array  # by node, like all that follow
    first_child: Array
    next_sibling: Array
    rise: Array  # how fast the good's price rises; 0 off the tree
    fall: Array  # how fast the buyer's utility falls
    bend: Array  # the price at which its owner's or its rival's segment ends; else negative
    wait: Array  # a lower bound on the time to the buyer's next event


@leaf
def parent_of(listed: Shortlist, forest: Forest, good: int) -> int:
    """The node of the rival of a good in the tree."""
    held: int = forest.held[listed.buyer[forest.rival[good]]]
    return len(forest.price) if held == NONE else held


@leaf
def descends_from(listed: Shortlist, forest: Forest, node: int, good: int) -> bool:
    while node != good and node != len(forest.price):
        node = parent_of(listed, forest, node)
    return node == good


@leaf
def flip(listed: Shortlist, forest: Forest, node: int, top: int) -> None:
    """Swap owner and rival on each good from `node` up to, and not including, `top`."""
    while node != top:
        parent = parent_of(listed, forest, node)
        forest.owner[node], forest.rival[node] = forest.rival[node], forest.owner[node]
        forest.held[listed.buyer[forest.owner[node]]] = node
        node = parent


@leaf
def link_children(listed: Shortlist, forest: Forest, tree: Tree) -> None:
    """List, under each owned good, the goods whose rival is its owner."""
    for node in range(len(forest.price)):
        tree.first_child[node] = NONE
    for good in range(len(forest.price)):
        if forest.rival[good] != NONE:
            parent = forest.held[listed.buyer[forest.rival[good]]]
            if parent != NONE:
                tree.next_sibling[good], tree.first_child[parent] = tree.first_child[parent], good


@leaf
def graft(listed: Shortlist, forest: Forest, tree: Tree, size: int, good: int) -> int:
    """Add a good that has just got a rival in the tree, with all that hangs from it."""
    place, tree.nodes[size] = size, good
    size += 1
    while place < size:
        node = tree.nodes[place]
        _set_rates(listed, forest, tree, node)
        child = tree.first_child[node]
        while child != NONE:
            if tree.rise[child] == 0:  # or it has changed rivals since the children were listed
                tree.nodes[size] = child
                size += 1
            child = tree.next_sibling[child]
        place += 1
    return size


@leaf
def regrow(listed: Shortlist, forest: Forest, tree: Tree, size: int) -> None:
    """Put parents before children again, after rivals have changed within the tree."""
    link_children(listed, forest, tree)
    end = 1
    for place in range(1, size):
        if parent_of(listed, forest, tree.nodes[place]) == len(forest.price):
            tree.nodes[end] = tree.nodes[place]
            end += 1
    for place in range(1, size):
        child = tree.first_child[tree.nodes[place]]
        while child != NONE:
            tree.nodes[end] = child
            end += 1
            child = tree.next_sibling[child]


@leaf
def rerate(listed: Shortlist, forest: Forest, tree: Tree, size: int) -> None:
    """Set every rate anew. A wait holds unless its buyer speeds up or some price slows down."""
    slowed = False
    for place in range(1, size):
        good = tree.nodes[place]
        rise, fall = tree.rise[good], tree.fall[good]
        _set_rates(listed, forest, tree, good)
        slowed |= tree.rise[good] < rise
        if tree.fall[good] > fall:
            tree.wait[good] *= 0
    if slowed:
        forget_waits(tree, size)


@leaf
def forget_waits(tree: Tree, size: int) -> None:
    for place in range(size):
        tree.wait[tree.nodes[place]] *= 0


@leaf
def _set_rates(listed: Shortlist, forest: Forest, tree: Tree, good: int) -> None:
    """The rates that keep a good's rival and its owner indifferent to it."""
    owner, rival = forest.owner[good], forest.rival[good]
    catch_up(listed, owner, forest.price[good])
    catch_up(listed, rival, forest.price[good])
    tree.buyer[good] = listed.buyer[owner]
    tree.rise[good] = tree.fall[parent_of(listed, forest, good)] / listed.segment[rival, SLOPE]
    tree.fall[good] = tree.rise[good] * listed.segment[owner, SLOPE]
    bend = forest.price[good] * 0 - 1
    for edge in (owner, rival):
        right = listed.segment[edge, RIGHT]
        if listed.knot[edge] < listed.last_knot[edge] and not 0 <= bend < right:
            bend = right
    tree.bend[good] = bend


@leaf
def advance(forest: Forest, tree: Tree, size: int, time: Scalar) -> None:
    for place in range(size):
        node = tree.nodes[place]
        buyer = tree.buyer[node]
        forest.utility[buyer] = max(time * 0, forest.utility[buyer] - tree.fall[node] * time)
        tree.wait[node] -= time
        if place > 0:
            forest.price[node] += tree.rise[node] * time
