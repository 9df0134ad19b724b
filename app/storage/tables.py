"""The metadata and column types of all tables. Migrations create the tables themselves."""

from functools import cache
from typing import Any

from sqlalchemy import Column, ColumnElement, LargeBinary, MetaData
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator

from app.core.clock import Period

metadata = MetaData()


class Blob(TypeDecorator[bytes]):
    """A column that always reads as bytes, even if an edit in SQLite has left text in it."""

    impl = LargeBinary
    cache_ok = True

    def result_processor(self, dialect: Dialect, coltype: Any) -> Any:
        return lambda value: value if isinstance(value, bytes) else str(value).encode()


@cache
def python_type(column: Column[Any]) -> type:
    """The type of a column's values as the database holds them."""
    kind = column.type
    return (kind.impl_instance if isinstance(kind, TypeDecorator) else kind).python_type


def within(time: ColumnElement[Any], period: Period) -> list[ColumnElement[bool]]:
    """The conditions that a column's time is in a period.

    An open end gets none, so that a row whose time is damaged is still read and audited.
    """
    always = Period()
    return [
        *([time >= period.start] if period.start != always.start else []),
        *([time < period.end] if period.end != always.end else []),
    ]
