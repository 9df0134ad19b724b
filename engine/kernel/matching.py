"""The final matching, on tight edges alone. It does no arithmetic, so both solvers share it.

Prices are unique, and matchings are not. It serves the buyers with positive utility and then the
rest, each in the lottery's order. It then moves winners until every good above its floor is sold,
and gives each winner in turn the earliest good that keeps all of that true.
"""

import numpy as np

from engine.kernel.edges import NONE, Array
from engine.kernel.jit import leaf, step


@step
def match(tight: Array, order: Array, gaining: Array, dear: Array) -> Array:
    """Each good's buyer, or NONE, with ties going to buyers early in `order`.

    It covers the `gaining` buyers (positive utility) and the `dear` goods (above their floor) if
    any matching does, and sells as many goods as can be sold. Then each winner in turn takes the
    earliest good that leaves all that true.
    """
    buyers, goods = tight.shape
    owner = np.full(goods, NONE)
    held = np.full(buyers, NONE)
    link = np.full(goods, NONE)
    queue = np.empty(goods + 1, np.int64)

    # The buyers who can all win form a matroid, so serving them greedily is fair and sells most.
    sold = 0
    for must_win in (True, False):
        for buyer in order:
            if sold < goods and gaining[buyer] == must_win:
                sold += _augment(tight, owner, held, buyer, link, queue)

    locked = np.zeros(goods, np.bool_)
    for good in range(goods):
        if dear[good] and owner[good] == NONE:
            count = _movers(tight, owner, dear, locked, good, link, queue)
            for place in range(count):
                if owner[queue[place]] != NONE and not dear[queue[place]]:
                    _rotate(owner, held, link, queue[place], good)
                    break

    for buyer in order:
        if held[buyer] == NONE:
            continue
        current, searched = held[buyer], False
        for good in range(current):
            if tight[buyer, good] and not locked[good]:
                if not searched:
                    _movers(tight, owner, dear, locked, current, link, queue)
                    searched = True
                if link[good] != NONE:
                    _rotate(owner, held, link, good, current)
                    break
        locked[held[buyer]] = True
    return owner


@leaf
def _augment(
    tight: Array, owner: Array, held: Array, buyer: int, wanted_by: Array, queue: Array
) -> int:
    """Match one more buyer along an alternating path, and return 1, or 0 if there is none.

    The goods that a failed search reached stay marked, since no later search can end there.
    """
    queue[0] = buyer
    size, place = 1, 0
    while place < size:
        seeker = queue[place]
        place += 1
        for good in range(len(owner)):
            if not tight[seeker, good] or wanted_by[good] != NONE:
                continue
            wanted_by[good] = seeker
            if owner[good] != NONE:
                queue[size] = owner[good]
                size += 1
                continue
            vacant = good
            while vacant != NONE:
                taker = wanted_by[vacant]
                owner[vacant] = taker
                held[taker], vacant = vacant, held[taker]
            for other in range(len(owner)):
                wanted_by[other] = NONE
            return 1
    return 0


@leaf
def _movers(
    tight: Array, owner: Array, dear: Array, locked: Array, vacant: int, to: Array, queue: Array
) -> int:
    """List the goods that can be freed by a chain of moves into `vacant`, and count them.

    `to[good]` is where its owner moves. The seller "owns" each unsold good, and is content with
    any good at its floor.
    """
    for good in range(len(owner)):
        to[good] = NONE
    to[vacant] = queue[0] = vacant
    size, place = 1, 0
    while place < size:
        target = queue[place]
        place += 1
        for good in range(len(owner)):
            if to[good] != NONE or locked[good]:
                continue
            if (not dear[target]) if owner[good] == NONE else tight[owner[good], target]:
                to[good], queue[size] = target, good
                size += 1
    return size


@leaf
def _rotate(owner: Array, held: Array, to: Array, freed: int, vacant: int) -> None:
    """Give `freed` to the owner of `vacant`, and move each owner in between one good along."""
    mover, good = owner[vacant], freed
    while True:
        owner[good], mover = mover, owner[good]
        if owner[good] != NONE:
            held[owner[good]] = good
        if good == vacant:
            return
        good = to[good]
