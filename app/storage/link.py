"""What `Database` needs of a kind of database: connections, and transactions on them."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Protocol

from sqlalchemy import Connection, Engine

Purpose = Literal["read", "write", "snapshot"]


class UnusableError(Exception):
    """The database cannot be used, for a reason that no driver reports."""


class Link(ABC):
    """One open connection, which one thread at a time uses for many transactions.

    Transactions begin and end on the driver itself. SQLAlchemy's checkout, begin and reset would
    cost a small commit more than its statements do.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._handle = engine.raw_connection()
        self._driver: Any = self._handle.driver_connection
        self._connection = Connection(engine, self._handle)

    @property
    def connection(self) -> Connection:
        if self._connection.get_execution_options():  # they were meant for one transaction
            self._connection = Connection(self._engine, self._handle)
        return self._connection

    @abstractmethod
    def begin(self, purpose: Purpose, seconds: float) -> None: ...

    @abstractmethod
    def commit(self) -> None: ...

    @abstractmethod
    def rollback(self) -> None: ...

    def is_spoiled_by(self, error: BaseException) -> bool:
        """Whether the next transaction would fail here too, and might not on a new connection."""
        return not self._handle.is_valid

    def close(self) -> None:
        """This waits for nothing, and abandons any transaction."""
        if self._handle.is_valid:
            self._handle.invalidate()


class Backend(Protocol):
    driver_error: type[Exception]

    def connect(self) -> Link: ...

    def without_secrets(self, text: str) -> str: ...

    def close(self) -> None:
        """End whatever other threads still wait for, so that the process can exit."""
