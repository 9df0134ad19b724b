"""Putting leaves in line to be sealed."""

from collections.abc import Sequence

from sqlalchemy import Column, Connection, MetaData, Table, Text

from app.log.tables import queue
from app.storage.inserts import insert_new

_LEAVES_PER_ROW = 1000
_WITHOUT_ID = Table(queue.name, MetaData(), Column("leaves", Text))  # the database numbers them


def enqueue(connection: Connection, leaves: Sequence[str]) -> None:
    """Call it in the transaction that inserts the leaves' rows, so that neither is ever alone.

    They are sealed in this order. No trigger does this job, since a trigger would also seal a row
    that was inserted behind the service's back.
    """
    for start in range(0, len(leaves), _LEAVES_PER_ROW):
        insert_new(connection, _WITHOUT_ID, [("\n".join(leaves[start : start + _LEAVES_PER_ROW]),)])
