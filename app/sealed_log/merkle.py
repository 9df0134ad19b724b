"""The arithmetic of RFC 9162's Merkle tree, with no storage.

A full subtree covers 2**height leaves from a multiple of that. Every hash that a proof needs is
one of those, or a fold of a few.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from hashlib import sha256
from itertools import pairwise
from operator import sub
from typing import NamedTuple

from clearslot.proofs import EMPTY_ROOT, node_hash

HASH_BYTES = 32


class Subtree(NamedTuple):
    """A full subtree: the 2**height leaves from the index `start`."""

    start: int
    height: int


def hash_leaf(text: str) -> bytes:
    return sha256(b"\x00" + text.encode("utf-8", "replace")).digest()


def cover(start: int, end: int) -> Iterator[Subtree]:
    """The fewest full subtrees that make up a range of leaves, from left to right."""
    while start < end:
        fits = (end - start).bit_length()
        height = (min(fits, (start & -start).bit_length()) if start else fits) - 1
        yield Subtree(start, height)
        start += 1 << height


def gaps(indexes: Iterable[int], size: int) -> Iterator[Subtree]:
    """The full subtrees that make up a tree, together with the leaves at these sorted indexes."""
    start = 0
    for index in (*indexes, size):
        if start < index:
            yield from cover(start, index)
        start = index + 1


def fold(hashes: Sequence[bytes]) -> bytes:
    """The root over full subtrees that get smaller from left to right."""
    return reduce(lambda right, left: node_hash(left, right), hashes[::-1] or [EMPTY_ROOT])


class Peaks:
    """The hashes of a tree's largest full subtrees, which are all that is needed to grow it."""

    def __init__(self, size: int = 0, packed: bytes = b"") -> None:
        self.size = size
        self.hashes = [packed[at : at + HASH_BYTES] for at in range(0, len(packed), HASH_BYTES)]

    def add(self, node: bytes, height: int = 0) -> None:
        """Appends a full subtree, by its hash."""
        place = self.size >> height
        while place & 1:
            node = node_hash(self.hashes.pop(), node)
            place >>= 1
        self.hashes.append(node)
        self.size += 1 << height

    def extend(self, level: list[bytes]) -> list[list[bytes]]:
        """Appends leaves by their hashes, a level of the tree at a time, which is quickest.

        Returns the hashes of the full subtrees that they complete: a list for each height from 0.
        """
        levels, unpaired, place = [], [], self.size
        self.size += len(level)
        while level:
            levels.append(level)
            if place & 1:
                level = [self.hashes.pop(), *level]
            if len(level) & 1:
                unpaired.append(level[-1])
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [sha256(b"\x01" + left + right).digest() for left, right in pairs]
            place >>= 1
        self.hashes += reversed(unpaired)
        return levels

    def root(self) -> bytes:
        return fold(self.hashes)


def root_from(
    indexes: list[int], leaves: list[bytes], between: Iterable[bytes], size: int, prefix: int = 0
) -> tuple[bytes | None, bytes | None]:
    """The root that the hashes of the leaves at sorted indexes make with those of their `gaps`.

    Also the root of the first `prefix` leaves, if none of those pieces straddles that point.
    Both are None if the pieces do not fit together.
    """
    peaks, others = Peaks(), iter(between)
    earlier = EMPTY_ROOT if prefix == 0 else None
    cuts = sorted({*run_boundaries(indexes), bisect_left(indexes, prefix)})
    runs = [(indexes[first], leaves[first:end]) for first, end in pairwise(cuts)]
    if set(map(len, leaves)) - {HASH_BYTES}:
        return None, None
    for start, run in (*runs, (size, [])):
        if not peaks.size <= start <= size - len(run):
            return None, None
        for gap in cover(peaks.size, start):
            if len(node := next(others, b"")) != HASH_BYTES:
                return None, None
            peaks.add(node, gap.height)
            earlier = peaks.root() if peaks.size == prefix else earlier
        peaks.extend(run)
        earlier = peaks.root() if peaks.size == prefix else earlier
    return peaks.root(), earlier


def run_boundaries(indexes: list[int]) -> list[int]:
    """The positions at which to cut sorted indexes into consecutive runs, with both ends."""
    steps = enumerate(map(sub, indexes[1:], indexes), start=1)
    return (
        [0, *[position for position, step in steps if step != 1], len(indexes)] if indexes else []
    )


def inclusion_path(index: int, size: int) -> list[range]:
    """The ranges of leaves whose hashes prove one leaf, from the bottom up."""
    path, span = [], range(size)
    while len(span) > 1:
        left, right = _halves(span)
        span, other = (left, right) if index in left else (right, left)
        path.append(other)
    return path[::-1]


def consistency_path(earlier: int, size: int) -> list[range]:
    """The ranges of leaves whose hashes prove that a tree extends its first leaves."""
    path, span = [], range(size)
    while 0 < earlier < span.stop:
        left, right = _halves(span)
        span, other = (left, right) if earlier <= left.stop else (right, left)
        path.append(other)
    return [*([span] if span.start else []), *path[::-1]]


def _halves(span: range) -> tuple[range, range]:
    middle = 1 << ((len(span) - 1).bit_length() - 1)
    return span[:middle], span[middle:]
