"""Lets a worker read only those rows of a table that have changed since it last looked.

Such a table's last column is `stamp`, which each write sets. On SQLite, where writers take turns,
stamps count up. On PostgreSQL a stamp is the id of the writing transaction. Those commit out of
order, so a reader also remembers which were still open. No clock is involved, and no shared lock.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table

from app.storage import bulk
from app.storage.connections import is_sqlite


class Mark(NamedTuple):
    """How far a reader has got: every stamp before `next` was committed, except those `open`."""

    next: int
    open: frozenset[int] = frozenset()


def save(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> None:
    """Inserts or replaces rows, which are given without their stamps."""
    updates = (f"{c.name} = excluded.{c.name}" for c in table.columns if not c.primary_key)
    ending = f"{_on_conflict(table)} {', '.join(updates)}"
    if is_sqlite(connection):
        stamp = f"(SELECT coalesce(max(stamp), 0) + 1 FROM {table.name})"
    else:
        stamp = "pg_current_xact_id()::text::bigint"
    bulk.insert(connection, table, rows, ending, last_column=stamp)


def lock(connection: Connection, table: Table, blanks: Sequence[tuple[Any, ...]]) -> None:
    """Locks the rows with these rows' keys until the commit. A missing one is inserted as given."""
    if not is_sqlite(connection):  # where the transaction has locked everything
        ending = f"{_on_conflict(table)} stamp = 0 WHERE false"
        # Sorted, so that replicas take their locks in one order.
        bulk.insert(connection, table, sorted(blanks), ending, last_column="0")


def mark(connection: Connection, table: Table) -> Mark:
    """The mark of all that has been committed to a table by now."""
    if is_sqlite(connection):
        highest = connection.exec_driver_sql(f"SELECT max(stamp) FROM {table.name}").scalar()
        return Mark((highest or 0) + 1)
    snapshot = connection.exec_driver_sql("SELECT pg_current_snapshot()::text").scalar_one()
    _, following, still_open = snapshot.split(":")
    return Mark(int(following), frozenset(map(int, filter(None, still_open.split(",")))))


def between(connection: Connection, table: Table, earlier: Mark, later: Mark) -> str | bytes:
    """The rows whose last change was committed between two marks, as `bulk.select_json` gives."""
    if earlier == later:
        return "[]"
    condition = f"(stamp >= {earlier.next} AND stamp < {later.next})"
    if ended := earlier.open - later.open:
        condition += f" OR stamp IN ({','.join(map(str, ended))})"
    return bulk.select_json(connection, list(table.columns)[:-1], {}, condition)


def _on_conflict(table: Table) -> str:
    return f"ON CONFLICT ({', '.join(table.primary_key.columns.keys())}) DO UPDATE SET"
