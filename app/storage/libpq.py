"""Runs PostgreSQL statements on libpq itself, with an array for each parameter.

psycopg would convert each value in Python, and give up the GIL several times for a statement.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection

from app.storage.connections import driver_of

_ARRAY_TYPES = {str: "text", int: "bigint", float: "float8", bool: "boolean", bytes: "bytea"}
_BYTEA_OID = 17
_BINARY = 1  # libpq's code for the format of a parameter or a result
_NULL = struct.pack("!i", -1)

_encode = msgspec.json.Encoder().encode


def parameter(index: int, kind: type) -> str:
    """The SQL for one of `execute`'s arrays, counting from 0."""
    return f"${index + 1}::{_ARRAY_TYPES[kind]}[]"


def execute(
    connection: Connection, statement: str, types: Sequence[type], arrays: Iterable[Sequence[Any]]
) -> Any:
    """Runs a statement, and returns libpq's result, whose values are in the binary format."""
    driver = driver_of(connection)
    values = [
        _bytes_array(array) if kind is bytes else _text_array(array)
        for kind, array in zip(types, arrays, strict=True)
    ]
    formats = [_BINARY if kind is bytes else 0 for kind in types]
    result = driver.pgconn.exec_params(statement.encode(), values, None, formats, _BINARY)
    return checked(driver, result)


def rows_of(result: Any, types: Sequence[type]) -> Iterator[tuple[Any, ...]]:
    """Reads a result whose columns are texts and integers, with no NULL."""
    for row in range(result.ntuples):
        cells = ((kind, result.get_value(row, n)) for n, kind in enumerate(types))
        yield tuple(int.from_bytes(c, signed=True) if k is int else c.decode() for k, c in cells)


def checked(driver: Any, result: Any) -> Any:
    """Returns a result, or raises the error that psycopg would have raised for it."""
    if not result.error_message:
        return result
    import psycopg  # late, since it takes a tenth of a second to load, and SQLite needs none of it

    if driver.deadline.is_over:
        raise psycopg.OperationalError("the server did not answer in time")
    if driver.pgconn.status == psycopg.pq.ConnStatus.BAD:
        raise psycopg.OperationalError(driver.pgconn.get_error_message())
    raise psycopg.errors.error_from_result(result)


def _text_array(values: Sequence[Any]) -> bytes:
    """An array's literal is a JSON list in braces, so long as JSON has had to escape nothing."""
    items = _encode(values)[1:-1]
    if b"\\" in items:
        items = ",".join(map(_quoted, values)).encode()
    return b"{%b}" % items


def _quoted(text: str | None) -> str:
    return "null" if text is None else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _bytes_array(values: Sequence[bytes | None]) -> bytes:
    # One dimension, whether it has a NULL, the items' type, their number, and the first's index.
    parts = [struct.pack("!5i", 1, None in values, _BYTEA_OID, len(values), 1)]
    for value in values:
        parts += (_NULL,) if value is None else (len(value).to_bytes(4), value)
    return b"".join(parts)
