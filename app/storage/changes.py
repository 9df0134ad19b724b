"""Rows that are changed in place, so that workers can ask for just those that have changed.

Each write stamps its rows. On SQLite, where writers take turns, stamps count up. On PostgreSQL a
stamp is the id of the writing transaction. Those commit out of order, so a reader also remembers
which were still open when it last looked. No clock is involved, and writers share no lock.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table

from app.storage import bulk


class Mark(NamedTuple):
    """All stamps before `next` had been committed, except those that were `open`."""

    next: int
    open: frozenset[int] = frozenset()


def save(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> None:
    """Insert or replace rows, given without their stamps."""
    updates = (f"{c.name} = excluded.{c.name}" for c in table.columns if not c.primary_key)
    ending = f"{_on_conflict(table)} {', '.join(updates)}"
    if bulk.is_sqlite(connection):
        stamp = mark(connection, table).next
        bulk.insert(connection, table, [(*row, stamp) for row in rows], ending)
    else:
        bulk.insert(connection, table, rows, ending, last="pg_current_xact_id()::text::bigint")


def lock(connection: Connection, table: Table, blanks: Sequence[tuple[Any, ...]]) -> None:
    """Lock the rows with these keys until the commit. Where there is none, the blank is put in."""
    if not bulk.is_sqlite(connection):  # where the transaction has locked everything
        ending = f"{_on_conflict(table)} stamp = 0 WHERE false"
        # Sorted, so that replicas take their locks in one order.
        bulk.insert(connection, table, sorted(blanks), ending, last="0")


def mark(connection: Connection, table: Table) -> Mark:
    if bulk.is_sqlite(connection):
        highest = connection.exec_driver_sql(f"SELECT max(stamp) FROM {table.name}").scalar()
        return Mark((highest or 0) + 1)
    snapshot = connection.exec_driver_sql("SELECT pg_current_snapshot()::text").scalar_one()
    _, following, still_open = snapshot.split(":")
    return Mark(int(following), frozenset(map(int, filter(None, still_open.split(",")))))


def between(connection: Connection, table: Table, earlier: Mark, later: Mark) -> str:
    """As `bulk.read_json`: the rows whose last change was committed between two marks."""
    if earlier == later:
        return "[]"
    source = f"{table.name} WHERE (stamp >= {earlier.next} AND stamp < {later.next})"
    if ended := earlier.open - later.open:
        source += f" OR stamp IN ({','.join(map(str, ended))})"
    return bulk.read_json(connection, table.columns.keys()[:-1], source)


def _on_conflict(table: Table) -> str:
    return f"ON CONFLICT ({', '.join(table.primary_key.columns.keys())}) DO UPDATE SET"
