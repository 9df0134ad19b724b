"""The leaves that are not sealed yet. Their rows are honest, and are audited like the rest."""

from collections.abc import Iterable, Iterator

from sqlalchemy import Connection, select

from app.audit.scratch import Scratch
from app.log import inherited
from app.log.leaves import Leaf, name_of
from app.log.tables import queue


class Waiting:
    def __init__(self, connection: Connection, scratch: Scratch) -> None:
        self._connection, self._scratch = connection, scratch
        self.count = sum(
            scratch.add(name_of(leaf.text), f"{leaf.inherited:d}{leaf.text}") for leaf in self
        )

    def __iter__(self) -> Iterator[Leaf]:
        """In the order in which they will be sealed, as far as budgets care."""
        after = 0
        while batch := inherited.next_batch(self._connection, after):
            after = batch.last
            yield from (Leaf(None, text, inherited=True) for text in batch.leaves)
        query = select(queue.c.leaves).order_by(queue.c.id)
        with self._connection.execute(query, execution_options={"yield_per": 100}) as groups:
            for (group,) in groups:
                yield from (Leaf(None, text) for text in str(group).split("\n"))

    def named(self, names: Iterable[str]) -> list[Leaf]:
        found = filter(None, map(self._scratch.get, names)) if self.count else ()
        return [Leaf(None, value[1:], inherited=value[0] == "1") for value in found]
