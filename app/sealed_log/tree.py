"""Reads the log's Merkle tree: its checkpoint, its leaves, and the hashes that make proofs."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from more_itertools import chunked
from sqlalchemy import Connection, Row, bindparam, func, select

from app.core.errors import DamagedRecordError
from app.sealed_log import merkle
from app.sealed_log.leaves import Leaf, auction_leaf, subjects_of
from app.sealed_log.merkle import Peaks, Subtree
from app.sealed_log.tables import blocks, head, mentions, nodes
from clearslot.proofs import Checkpoint

AnyRow = Row[*tuple[Any, ...]]

LOWEST_STORED = 6  # the height from which subtrees have rows; lower ones are hashed when needed
_TILE = 1 << LOWEST_STORED  # the leaves under one of the lowest stored subtrees
_KEYS_AT_ONCE = 1000  # in one statement
# Stands in for a leaf or a subtree that an edit has removed. No proof with it can pass.
_MISSING_HASH = bytes(merkle.HASH_BYTES)

_BLOCKS = select(blocks.c.start, blocks.c.sealed_at, blocks.c.inherited, blocks.c.leaves)
_FIRST_BLOCK = select(func.max(blocks.c.start)).where(blocks.c.start <= bindparam("start"))
_BLOCKS_FROM = (
    _BLOCKS.where(
        blocks.c.start >= func.coalesce(_FIRST_BLOCK.correlate(None).scalar_subquery(), 0),
        blocks.c.start < bindparam("end"),
    )
    .order_by(blocks.c.start)
    .limit(_TILE)
)
_BLOCKS_AT = _BLOCKS.where(blocks.c.start.in_(bindparam("keys", expanding=True)))
_NODES = select(nodes).where(nodes.c.id.in_(bindparam("keys", expanding=True)))
_MENTIONS = select(mentions.c.block).where(
    mentions.c.subject.in_(bindparam("keys", expanding=True))
)


def node_id(start: int, height: int) -> int:
    """Numbers the full subtrees from left to right, with each parent between its children."""
    return 2 * start + (1 << height) - 1


def read_head(row: AnyRow | None) -> tuple[str, Peaks]:
    """The log's origin and its tree's peaks, from the row of `log_head`."""
    sized = row is not None and isinstance(row.size, int) and row.size >= 0
    if row is None or not sized or len(row.peaks) != row.size.bit_count() * merkle.HASH_BYTES:
        raise DamagedRecordError("The table log_head is damaged. Restore it from a backup.")
    return str(row.origin), Peaks(row.size, row.peaks)


def checkpoint(connection: Connection) -> Checkpoint:
    """The log's origin, size and root, as they are now."""
    origin, peaks = read_head(connection.execute(select(head)).first())
    return Checkpoint(origin, peaks.size, peaks.root())


def find_auction(connection: Connection, auction_id: str, digest: str) -> Leaf | None:
    """An auction's leaf, with its place and the time of its sealing. None until it is sealed."""
    text = auction_leaf(auction_id, digest)
    return next((leaf for leaf in find_leaves(connection, [auction_id]) if leaf.text == text), None)


def find_leaves(connection: Connection, subjects: Iterable[str]) -> list[Leaf]:
    """The sealed leaves that have any of these subjects (see `subjects_of`), in log order."""
    wanted = {subject for subject in subjects if "\x00" not in subject}
    starts = {
        start
        for keys in chunked(wanted, _KEYS_AT_ONCE)
        for start in connection.scalars(_MENTIONS, {"keys": keys}).all()
    }
    found = (
        leaf
        for keys in chunked(starts, _TILE)
        for row in connection.execute(_BLOCKS_AT, {"keys": keys}).all()
        for leaf in _leaves(row)
        if not wanted.isdisjoint(subjects_of(leaf.text))
    )
    return sorted(found)


class StoredTree:
    """Reads leaves and proofs. Sealed leaves never change, so it needs no snapshot to be right."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._tile = lru_cache(maxsize=64)(self._read_tile)

    def leaves(self, start: int, end: int) -> Iterator[Leaf]:
        """Yields the leaves from index `start` up to `end`, in order and in constant memory."""
        reached, last = start, -1
        while reached < end:
            rows = self._connection.execute(_BLOCKS_FROM, {"start": reached, "end": end}).all()
            for row in rows:
                if row.start > last:
                    yield from _leaves(row, start, end)
            if len(rows) < _TILE:
                return
            reached = last = rows[-1].start

    def leaf(self, place: int) -> Leaf | None:
        """The leaf at an index, or None if the log has none there."""
        return self._tile(place // _TILE).get(place)

    def hashes(self, subtrees: Sequence[Subtree]) -> list[bytes]:
        """The hash of each of these full subtrees."""
        stored: dict[int, bytes] = {}
        ids = (node_id(*s) for s in subtrees if s.height >= LOWEST_STORED)
        for keys in chunked(ids, _KEYS_AT_ONCE):
            stored |= {row.id: row.hash for row in self._connection.execute(_NODES, {"keys": keys})}
        return [
            stored.get(node_id(*s), _MISSING_HASH)
            if s.height >= LOWEST_STORED
            else self._hash_from_leaves(s)
            for s in subtrees
        ]

    def inclusion(self, place: int, size: int) -> list[bytes]:
        """The proof that the leaf at an index is in the tree of this size."""
        return self._proof(merkle.inclusion_path(place, size))

    def consistency(self, earlier: int, size: int) -> list[bytes]:
        """The proof that the tree of this size extends the one of an earlier size."""
        return self._proof(merkle.consistency_path(earlier, size))

    def extends(self, earlier: Peaks, later: Peaks) -> bool:
        """Whether the earlier tree, with the stored leaves that follow it, gives the later tree."""
        grown = Peaks(earlier.size, b"".join(earlier.hashes))
        added = list(merkle.cover(earlier.size, later.size))
        for subtree, node in zip(added, self.hashes(added), strict=True):
            grown.add(node, subtree.height)
        return (grown.size, grown.hashes) == (later.size, later.hashes)

    def _proof(self, path: list[range]) -> list[bytes]:
        covers = [list(merkle.cover(span.start, span.stop)) for span in path]
        found = iter(self.hashes([subtree for cover in covers for subtree in cover]))
        return [merkle.fold([next(found) for _ in cover]) for cover in covers]

    def _hash_from_leaves(self, subtree: Subtree) -> bytes:
        peaks, tile = Peaks(), self._tile(subtree.start // _TILE)
        places = range(subtree.start, subtree.start + (1 << subtree.height))
        peaks.extend(
            [merkle.hash_leaf(tile[n].text) if n in tile else _MISSING_HASH for n in places]
        )
        return peaks.root()

    def _read_tile(self, number: int) -> dict[int | None, Leaf]:
        """Reads the leaves under one of the lowest stored subtrees, by index."""
        return {leaf.index: leaf for leaf in self.leaves(number * _TILE, (number + 1) * _TILE)}


def _leaves(block: AnyRow, start: int = 0, end: int = 2**63) -> list[Leaf]:
    first, sealed_at, inherited, text = block
    sealed_at = sealed_at if isinstance(sealed_at, int) else 0  # SQLite takes any type
    skipped = max(start - first, 0)
    lines = str(text).split("\n")[skipped : end - first]
    return [Leaf(n, line, sealed_at, inherited) for n, line in enumerate(lines, first + skipped)]
