"""Statements that read or write many rows at little cost in Python."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec
from sqlalchemy import BigInteger, Connection, Table

# Statements over many rows that cost little in Python, since billing runs them all the time.
#
# Rows travel as one JSON text where they can. psycopg is slow with many parameters, and SQLite's
# driver gives up the GIL for each row that it returns, and has to wait for it again.

_ROWS_AT_ONCE = 100  # so that few statements differ: SQLite parses one slower than it runs it

_encode = msgspec.json.Encoder().encode


def is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def among(connection: Connection, column: str, kind: str = "text", parameter: str = "") -> str:
    """A condition that takes one parameter, made by `listed`."""
    if is_sqlite(connection):
        return f"{column} IN (SELECT value FROM json_each({parameter or '?'}))"
    values = f"json_array_elements_text(CAST({parameter or '%s'} AS json))"
    return f"{column} = ANY(ARRAY(SELECT CAST({values} AS {kind})))"


def listed(values: object) -> str:
    return _encode(values).decode()


def read_json(
    connection: Connection, columns: Sequence[str], source: str, *parameters: object
) -> str:
    """The rows of `SELECT columns FROM source`, as a JSON list of lists."""
    names = ", ".join(columns)
    rows = (
        f"json_group_array(json_array({names}))"
        if is_sqlite(connection)
        else f"json_agg(json_build_array({names}))::text"
    )
    return connection.exec_driver_sql(f"SELECT {rows} FROM {source}", parameters).scalar() or "[]"


def insert(
    connection: Connection,
    table: Table,
    rows: Sequence[tuple[Any, ...]],
    ending: str = "",
    last: str = "",
) -> list[tuple[Any, ...]]:
    """Insert rows in the order given. They are in the table's column order.

    On PostgreSQL, the statement's `ending` may ask for rows back, and `last` may be SQL for a last
    column that the rows leave out.
    """
    if is_sqlite(connection):
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            chunk = rows[start : start + _ROWS_AT_ONCE]
            statement = f"INSERT INTO {_values(table, len(chunk))} {ending}"
            connection.exec_driver_sql(statement, tuple(chain(*chunk)))
    elif rows:
        statement = f"INSERT INTO {_from_json(table, last)} {ending}"
        result = connection.exec_driver_sql(statement, (listed(rows),))
        if result.returns_rows:
            return list(map(tuple, result.all()))
    return []


@lru_cache(maxsize=512)
def _values(table: Table, count: int) -> str:
    row = f"({','.join('?' * len(table.columns))})"
    return f"{_target(table)} VALUES {','.join([row] * count)}"


@lru_cache
def _from_json(table: Table, last: str) -> str:
    cells = [
        f"(cells->>{place})::{'bigint' if isinstance(column.type, BigInteger) else 'text'}"
        for place, column in enumerate(table.columns)
    ]
    chosen = ",".join([*cells[:-1], last or cells[-1]])
    return f"{_target(table)} SELECT {chosen} FROM jsonb_array_elements(%s::jsonb) AS cells"


def _target(table: Table) -> str:
    return f"{table.name} ({','.join(table.columns.keys())})"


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
