"""Inserts and selects many rows in one statement, at little cost in Python.

Serving and billing run these all the time, so they go straight to the driver: SQLAlchemy costs more
for a statement than a small one takes to run. A result comes back as one value, since SQLite's
driver gives up the GIL for each value that it returns, and then has to wait for it.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec
from more_itertools import sliced
from sqlalchemy import (
    ARRAY,
    Column,
    ColumnElement,
    Connection,
    Table,
    Text,
    any_,
    func,
    literal,
    select,
    text,
)

from app.storage import libpq
from app.storage.connections import driver_of, is_sqlite
from app.storage.tables import python_type

Rows = Sequence[tuple[Any, ...]]  # each in the order of its table's columns
Among = Mapping[Column[Any], Collection[Any]]  # for each column, the values that it may have

_SKIP_TAKEN = "ON CONFLICT DO NOTHING"
_SQLITE_ROWS = 256  # in one statement
_POSTGRESQL_ROWS = 5000

_encode = msgspec.json.Encoder().encode


def insert(
    connection: Connection, table: Table, rows: Rows, on_conflict: str = "", last_column: str = ""
) -> int:
    """Inserts rows in the order given, and returns how many it wrote.

    `on_conflict` is an ON CONFLICT clause. `last_column` is SQL for the value of the table's last
    column, which the rows then leave out.
    """
    count = 0
    if is_sqlite(connection):
        for chunk in sliced(rows, _SQLITE_ROWS):
            room = _round_up(len(chunk))
            padding = [0] * ((room - len(chunk)) * len(chunk[0]))
            statement = _insert_values(table, room, on_conflict, last_column)
            values = [*chain.from_iterable(chunk), *padding, len(chunk)]
            count += driver_of(connection).execute(statement, values).rowcount
    else:
        for chunk in sliced(rows, _POSTGRESQL_ROWS):
            result = _insert_arrays(connection, table, chunk, on_conflict, last_column)
            count += result.command_tuples
    return count


def insert_new(connection: Connection, table: Table, rows: Rows) -> int:
    """Inserts the rows whose keys are free, and returns how many those were."""
    # Sorted, so that replicas take their locks in one order and cannot deadlock.
    return insert(connection, table, sorted(rows), _SKIP_TAKEN)


def add(connection: Connection, table: Table, rows: Rows) -> None:
    """Inserts rows with different keys. Where a key is taken, it adds to the other columns."""
    key = ",".join(table.primary_key.columns.keys())
    sums = (f"{c.name} = {c} + excluded.{c.name}" for c in table.columns if not c.primary_key)
    insert(connection, table, rows, f"ON CONFLICT ({key}) DO UPDATE SET {', '.join(sums)}")


def insert_unless_raced(connection: Connection, table: Table, rows: Rows) -> set[tuple[Any, ...]]:
    """Inserts rows whose keys this transaction has found free.

    Returns the keys that another transaction has taken since, whose rows are left out. The primary
    key must be the table's first columns.
    """
    if is_sqlite(connection) or not rows:  # SQLite has one writer at a time
        insert(connection, table, rows)
        return set()
    key = table.primary_key.columns
    names = ",".join(key.keys())
    ending = f"ON CONFLICT ({names}) DO NOTHING RETURNING {names}"
    result = _insert_arrays(connection, table, sorted(rows), ending)
    if result.command_tuples == len(rows):
        return set()
    return {row[: len(key)] for row in rows} - set(libpq.rows_of(result, [*map(python_type, key)]))


def select_json(
    connection: Connection, columns: Sequence[Column[Any]], among: Among, condition: str = "true"
) -> str | bytes:
    """Selects some columns of one table, as a JSON list with a list for each row.

    Bytes come as hexadecimal. SQLite lets an edit put anything in a column of integers, and what
    is no integer comes as null.
    """
    rows = _json_of(tuple(columns), is_sqlite(connection))
    return _select_value(connection, rows, columns[0].table.name, among, condition) or "[]"


def query_json(
    connection: Connection, query: str, names: Sequence[str], parameters: Mapping[str, Any]
) -> str:
    """Like `select_json`, for the named columns of any query. Its parameters are `:name`."""
    if is_sqlite(connection):
        rows = f"json_group_array(json_array({','.join(names)}))"
    else:
        rows = f"CAST(json_agg(json_build_array({','.join(names)})) AS text)"
        connection.exec_driver_sql("SET LOCAL jit = off")  # compiling takes longer than it saves
    statement = text(f"SELECT {rows} FROM ({query}) AS found")
    return connection.scalar(statement, parameters) or "[]"


def select_lines(
    connection: Connection, column: Column[bytes], source: str, among: Among
) -> list[bytes]:
    """Selects a column of bytes that have no line breaks. `source` is SQL for a table or a join."""
    if is_sqlite(connection):
        joined = f"CAST(group_concat({column.name}, char(10)) AS BLOB)"
    else:
        joined = f"string_agg({column.name}, chr(10)::bytea)"
    lines: bytes = _select_value(connection, joined, source, among) or b""
    return lines.splitlines()


def is_in(
    connection: Connection, column: ColumnElement[str], texts: list[str]
) -> ColumnElement[bool]:
    """Like `column.in_(texts)`, for a long list: many parameters are slow to bind."""
    if is_sqlite(connection):
        return column.in_(select(func.json_each(_encode(texts).decode()).table_valued("value")))
    return column == any_(literal(texts, ARRAY(Text)))


def _round_up(count: int) -> int:
    """Rounds up to three binary digits, so that a table needs few different statements.

    SQLite takes longer to parse an INSERT than to run it, and its driver keeps those it has parsed.
    """
    step = 1 << max(count.bit_length() - 3, 0)
    return -(-count // step) * step


@lru_cache(maxsize=256)
def _insert_values(table: Table, room: int, on_conflict: str, last_column: str) -> str:
    """SQLite's INSERT, with room for some rows. Its last parameter says how many are real."""
    row = f"({','.join('?' * (len(table.columns) - bool(last_column)))})"
    chosen = f"*, {last_column}" if last_column else "*"
    # OR FAIL saves a journal for undoing this one statement. A failure undoes the transaction.
    return (
        f"INSERT OR FAIL INTO {_target(table)} SELECT {chosen}"
        f" FROM (VALUES {','.join([row] * room)}) LIMIT ? {on_conflict}"
    )


def _insert_arrays(
    connection: Connection, table: Table, rows: Rows, ending: str, last_column: str = ""
) -> Any:
    """PostgreSQL's INSERT, which takes an array for each column however many rows there are."""
    statement, types = _insert_unnested(table, ending, last_column)
    return libpq.execute(connection, statement, types, zip(*rows, strict=True))


@lru_cache
def _insert_unnested(table: Table, ending: str, last_column: str) -> tuple[str, list[type]]:
    types = [python_type(column) for column in table.columns][: -1 if last_column else None]
    chosen = [f"unnest({libpq.parameter(n, kind)})" for n, kind in enumerate(types)]
    chosen += [last_column] if last_column else []
    return f"INSERT INTO {_target(table)} SELECT {','.join(chosen)} {ending}", types


def _target(table: Table) -> str:
    return f"{table.name} ({','.join(table.columns.keys())})"


def _select_value(
    connection: Connection, aggregate: str, source: str, among: Among, condition: str = "true"
) -> Any:
    on_sqlite = is_sqlite(connection)
    query = f"SELECT {aggregate} FROM {source} WHERE {_where(tuple(among), on_sqlite)}({condition})"
    lists = map(list, among.values())
    if on_sqlite:
        parameters = [_encode(values).decode() for values in lists]
        return driver_of(connection).execute(query, parameters).fetchone()[0]
    return libpq.execute(connection, query, [*map(python_type, among)], lists).get_value(0, 0)


@lru_cache
def _where(columns: tuple[Column[Any], ...], on_sqlite: bool) -> str:
    """A condition on each column, with an AND after it."""
    tests = (
        "IN (SELECT value FROM json_each(?))"
        if on_sqlite
        # The subquery hides the values from the planner, which would weigh each of them.
        else f"= ANY(ARRAY(SELECT unnest({libpq.parameter(n, python_type(column))})))"
        for n, column in enumerate(columns)
    )
    return "".join(f"{column} {test} AND " for column, test in zip(columns, tests, strict=True))


@lru_cache
def _json_of(columns: tuple[Column[Any], ...], on_sqlite: bool) -> str:
    if on_sqlite:
        rows, other = "json_group_array(json_array({}))", "CAST({0} AS TEXT)"
        cells = {bytes: "hex({0})", float: "{0}", int: "iif(typeof({0}) = 'integer', {0}, NULL)"}
    else:
        rows, other = "json_agg(json_build_array({}))::text", "{0}"
        cells = {bytes: "encode({0}, 'hex')"}
    return rows.format(",".join(cells.get(python_type(c), other).format(c) for c in columns))
