"""Inserting many rows with few statements."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from sqlalchemy import Connection, Table

_MOST_PARAMETERS = 30_000  # in one statement; SQLite takes 32,766 and PostgreSQL 65,535


def insert_new(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> int:
    """Insert the rows whose keys are free, and count them. Rows are in the table's column order.

    Many rows go in one statement, since a driver gives up the GIL for each statement and has to
    wait for it again. Sorting takes locks in one order, so that replicas cannot deadlock.
    """
    ordered, size = sorted(rows), _MOST_PARAMETERS // len(table.columns)
    chunks = (ordered[start : start + size] for start in range(0, len(ordered), size))
    return sum(_insert(connection, table, chunk) for chunk in chunks)


def _insert(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> int:
    on_sqlite = connection.dialect.name == "sqlite"
    statement, values = _statement(table, len(rows), on_sqlite), tuple(chain(*rows))
    if on_sqlite:
        return connection.exec_driver_sql(statement, values).rowcount
    from app.storage.postgresql import execute_counting

    return execute_counting(connection, statement, values)


@lru_cache(maxsize=256)
def _statement(table: Table, rows: int, on_sqlite: bool) -> str:
    width = len(table.columns)
    marks = ["?" if on_sqlite else f"${n + 1}" for n in range(rows * width)]
    values = ",".join(f"({','.join(marks[n : n + width])})" for n in range(0, len(marks), width))
    columns = ",".join(f'"{column.name}"' for column in table.columns)
    return f"INSERT INTO {table.name} ({columns}) VALUES {values} ON CONFLICT DO NOTHING"
