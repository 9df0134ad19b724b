"""Statements over many rows that cost little in Python, since billing runs them all the time.

Rows travel as one JSON text where they can. psycopg is slow with many parameters, and SQLite's
driver gives up the GIL for each row that it returns, and has to wait for it again.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec
from sqlalchemy import BigInteger, Connection, Table

_ROWS_AT_ONCE = 1000  # SQLite takes 32,766 parameters

_encode = msgspec.json.Encoder().encode


def is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def among(connection: Connection, column: str, kind: str = "text") -> str:
    """A condition that takes one parameter, made by `listed`."""
    if is_sqlite(connection):
        return f"{column} IN (SELECT value FROM json_each(?))"
    return f"{column} = ANY(ARRAY(SELECT json_array_elements_text(%s::json)::{kind}))"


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
    """Insert rows in the order given, and return whatever the statement's `ending` asks for.

    Rows are in the table's column order. `last` is SQL for a last column that they leave out.
    """
    returned: list[tuple[Any, ...]] = []
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        if is_sqlite(connection):
            source, parameters = _values(table, len(chunk), last), tuple(chain(*chunk))
        else:
            source, parameters = _from_json(table, last), (listed(chunk),)
        result = connection.exec_driver_sql(f"INSERT INTO {source} {ending}", parameters)
        if result.returns_rows:
            returned += map(tuple, result.all())
    return returned


@lru_cache(maxsize=256)
def _values(table: Table, count: int, last: str) -> str:
    row = "(" + "?," * (len(table.columns) - 1) + (last or "?") + ")"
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
