"""Putting leaves in line to be sealed."""

from collections.abc import Sequence

from sqlalchemy import Connection

from app.log.tables import queue

_LEAVES_PER_ROW = 1000


def enqueue(connection: Connection, leaves: Sequence[str]) -> None:
    """Call it in the transaction that inserts the leaves' rows, so that neither is ever alone.

    They are sealed in this order. No trigger does this job, since a trigger would also seal a row
    that was inserted behind the service's back.
    """
    rows = tuple(
        "\n".join(leaves[start : start + _LEAVES_PER_ROW])
        for start in range(0, len(leaves), _LEAVES_PER_ROW)
    )
    if rows:
        values = ",".join(
            ["(?)" if connection.dialect.paramstyle == "qmark" else "(%s)"] * len(rows)
        )
        connection.exec_driver_sql(f"INSERT INTO {queue.name} (leaves) VALUES {values}", rows)
