"""Open connections to a database, and the pool that shares them among threads.

A worker has up to 10. One is kept for storing auctions and events, and queries and background work
share the others in order of arrival. On SQLite, all of the process's writes take turns on the
first.
"""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any, Literal, Protocol

from sqlalchemy import Connection, CursorResult, Engine, Executable

TransactionKind = Literal["read", "write", "snapshot"]


def is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def driver_of(connection: Connection) -> Any:
    """The connection of sqlite3 or of psycopg that lies under SQLAlchemy's."""
    return connection.connection.driver_connection


@contextmanager
def streamed(
    connection: Connection, query: Executable, batch_rows: int
) -> Iterator[CursorResult[*tuple[Any, ...]]]:
    """A query's rows, fetched a batch at a time. A generator may hold them past their connection.

    That happens when the generator's reader stops on an error.
    """
    rows = connection.execute(query, execution_options={"yield_per": batch_rows})
    try:
        yield rows
    finally:
        # SQLite's driver refuses to close the cursor of a connection that is closed.
        if connection.connection.is_valid or not is_sqlite(connection):
            rows.close()


class UnusableError(Exception):
    """The database cannot be used, for a reason that no driver reports."""


class PooledConnection(ABC):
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
    def begin(self, kind: TransactionKind, seconds: float) -> None: ...

    @abstractmethod
    def commit(self) -> None: ...

    @abstractmethod
    def rollback(self) -> None: ...

    def is_broken_by(self, error: BaseException) -> bool:
        """Whether the next transaction would fail here too, and might not on a new connection."""
        return not self._handle.is_valid

    def close(self) -> None:
        """Closes the connection at once, abandoning any transaction."""
        if self._handle.is_valid:
            self._handle.invalidate()


class Backend(Protocol):
    """What `Database` needs of SQLite or PostgreSQL."""

    driver_error: type[Exception]

    def connect(self) -> PooledConnection: ...

    def without_secrets(self, text: str) -> str: ...

    def close(self) -> None:
        """Ends whatever other threads still wait for, so that the process can exit."""


Lease = PooledConnection | None  # None gives its holder the right to open a new connection


class Pool:
    """Lends out up to `size` connections, first come, first served. Borrowers open them."""

    def __init__(self, size: int) -> None:
        self._free: deque[Lease] = deque([None] * size)
        self._waiting: deque[SimpleQueue[Lease]] = deque()
        self._lock = threading.Lock()
        self._closed = False

    def take(self, seconds: float) -> Lease:
        with self._lock:
            if self._free:
                return self._free.pop()
            waiter: SimpleQueue[Lease] = SimpleQueue()
            self._waiting.append(waiter)
        try:
            return waiter.get(timeout=seconds)
        except Empty:
            self._leave_queue(waiter)
            raise UnusableError(f"no connection came free in {seconds:g} seconds") from None
        except BaseException:
            self._leave_queue(waiter)
            raise

    def give_back(self, lease: Lease) -> None:
        """Hands a lease to the longest waiter, so that a thread in a loop cannot starve it."""
        with self._lock:
            if lease and self._closed:
                lease.close()
                lease = None
            if self._waiting:
                self._waiting.popleft().put(lease)
            elif lease:
                self._free.append(lease)  # on top, so that no more are opened than are needed
            else:
                self._free.appendleft(None)

    def close_idle(self) -> None:
        with self._lock:
            for pooled in filter(None, self._free):
                pooled.close()
            self._free = deque([None] * len(self._free))

    def close(self) -> None:
        self._closed = True
        self.close_idle()

    def _leave_queue(self, waiter: SimpleQueue[Lease]) -> None:
        with self._lock:
            if waiter.empty():
                self._waiting.remove(waiter)
                return
        self.give_back(waiter.get())  # it was handed a lease just as it gave up
