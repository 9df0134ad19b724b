"""Connections to PostgreSQL, direct or through a pooler such as PgBouncer."""

import math
import os
import socket
import threading
import time
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import psycopg
from psycopg.pq.abc import PGresult
from sqlalchemy import Engine, NullPool, create_engine

from app.storage import libpq
from app.storage.addresses import Address, describe
from app.storage.connections import PooledConnection, TransactionKind, UnusableError

_OLDEST = 13  # the first with pg_current_xact_id
_FEATURES = """
SELECT current_setting('server_encoding'),
    EXISTS (SELECT FROM pg_settings WHERE name = 'default_toast_compression'
        AND 'lz4' = ANY(enumvals)),
    current_setting('client_connection_check_interval', true) IS NOT NULL AND version() ~ 'linux',
    current_setting('transaction_timeout', true) IS NOT NULL
"""
# Only `off` is overridden. Any other value is durable, and is the operator's choice about standbys.
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true)"
    " WHERE current_setting('synchronous_commit') = 'off'"
)
# We wait this much longer than the server's own time-out, which leaves nothing running there.
_GRACE_SECONDS = 1
# A snapshot has no deadline, so TCP keepalives tell it when its server is gone.
_KEEPALIVES = {"keepalives_idle": "30", "keepalives_interval": "10", "keepalives_count": "3"}


class ServerFeatures(NamedTuple):
    """Which of the settings that only some servers have this one has."""

    lz4: bool
    checks_clients: bool
    limits_transactions: bool

    @classmethod
    def of(cls, driver: psycopg.Connection[Any]) -> "ServerFeatures":
        """Asks the server, and refuses one that Clearslot cannot use."""
        if (version := driver.info.server_version // 10_000) < _OLDEST:
            raise UnusableError(f"it is PostgreSQL {version}. Upgrade it to {_OLDEST} or later.")
        ((encoding, *features),) = driver.execute(_FEATURES).fetchall()
        driver.rollback()
        if encoding != "UTF8":
            raise UnusableError(
                f"its encoding is {encoding}, and names need UTF8. Make one with `createdb "
                "--encoding=UTF8 --template=template0`, and move any data there with pg_dump."
            )
        return cls(*features)


@lru_cache(maxsize=64)
def _begin_statements(kind: TransactionKind, seconds: float, server: ServerFeatures) -> bytes:
    """BEGIN and all of a transaction's settings, as one message.

    A setting made once for a connection would be lost behind a pooler, which gives each transaction
    whichever session is free, and would leak to that session's other users.
    """
    settings: dict[str, object]
    if kind == "snapshot":
        begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        settings = {"statement_timeout": 0, "idle_in_transaction_session_timeout": 0}
        if server.limits_transactions:
            settings["transaction_timeout"] = 0
    else:
        # Writers lock a row and then read what its last holder committed.
        begin = "BEGIN ISOLATION LEVEL READ COMMITTED"
        settings = {
            # Closing a socket does not end a query that waits for a lock.
            "statement_timeout": math.ceil(seconds * 1000),
            # A replica that vanishes in a transaction must not hold its locks.
            "idle_in_transaction_session_timeout": "15s",
        }
    if server.checks_clients:  # ends a query whose connection was cut before its time-out
        settings["client_connection_check_interval"] = 250
    settings["array_nulls"] = "on"  # or a NULL in an array would be read as text
    if kind == "write" and server.lz4:  # the default takes longer than the auction did
        settings["default_toast_compression"] = "lz4"
    statements = [begin, *(f"SET LOCAL {name} = '{value}'" for name, value in settings.items())]
    if kind == "write":
        statements.append(_DURABLE)
    elif kind == "snapshot":  # it is the first query that fixes the moment
        statements.append("SELECT")
    return ";".join(statements).encode()


class SocketDeadline:
    """The time at which to cut a connection's socket. Moving it takes no system call."""

    def __init__(self, descriptor: int, seconds: float) -> None:
        # A duplicate, since the driver may close its own and the number be used again.
        self._socket = socket.socket(fileno=socket.dup(descriptor))
        self._lock = threading.Lock()
        self._ends_at = time.monotonic() + seconds
        self.is_over = False

    def allow(self, seconds: float = math.inf) -> None:
        """Moves the deadline to some seconds from now, or by default lifts it."""
        with self._lock:
            self._ends_at = time.monotonic() + seconds

    def cut(self, *, only_if_late: bool = False) -> None:
        with self._lock:
            if only_if_late and time.monotonic() < self._ends_at:
                return
            self.is_over = True
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._socket.close()


class Watchdog:
    """A thread that cuts connections at their deadlines, since libpq would wait for ever."""

    def __init__(self) -> None:
        self._deadlines: list[SocketDeadline] = []
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        threading.Thread(target=self._cut_late_ones, name="watchdog", daemon=True).start()

    def watch(self, descriptor: int, seconds: float) -> SocketDeadline:
        deadline = SocketDeadline(descriptor, seconds)
        with self._lock:
            self._deadlines.append(deadline)
            if self._stopped.is_set():
                deadline.cut()
        return deadline

    def stop(self) -> None:
        """Cuts every connection, since nothing would end a wait on one from now on."""
        with self._lock:
            self._stopped.set()
            for deadline in self._deadlines:
                deadline.cut()

    def _cut_late_ones(self) -> None:
        while not self._stopped.wait(0.25):
            with self._lock:
                for deadline in self._deadlines:
                    deadline.cut(only_if_late=True)
                self._deadlines = [each for each in self._deadlines if not each.is_over]


class _Driver(psycopg.Connection[Any]):
    deadline: SocketDeadline
    features: ServerFeatures

    def close(self) -> None:
        super().close()
        self.deadline.cut()


class PostgreSQL:
    driver_error: type[Exception] = psycopg.Error

    def __init__(self, address: Address, timeout: float) -> None:
        defaults = _KEEPALIVES | {"connect_timeout": str(math.ceil(timeout))}
        if "," in address.get("host", "") and "PGTARGETSESSIONATTRS" not in os.environ:
            defaults["target_session_attrs"] = "read-write"  # or a standby could be chosen for good
        self.address = defaults | address | {"client_encoding": "UTF8"}
        self._answer_seconds = timeout + _GRACE_SECONDS
        self._watchdog = Watchdog()
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=self._log_in,
            hide_parameters=True,
            poolclass=NullPool,
            use_native_hstore=False,
        )

    def __str__(self) -> str:
        return describe(self.address)

    def connect(self) -> PooledConnection:
        return _PostgreSQLConnection(self._engine, self._answer_seconds)

    def without_secrets(self, text: str) -> str:
        for secret in filter(None, map(self.address.get, ("password", "sslpassword"))):
            text = text.replace(secret, "***")
        return text

    def close(self) -> None:
        self._watchdog.stop()

    def _log_in(self) -> _Driver:
        # Nothing is prepared: through a pooler, the next transaction may be in another session.
        options: dict[str, Any] = self.address | {"prepare_threshold": None}
        driver = _Driver.connect(**options)
        # From the login on, since a proxy may let us in and then have no server to answer.
        driver.deadline = self._watchdog.watch(driver.fileno(), self._answer_seconds)
        try:
            driver.features = ServerFeatures.of(driver)
        except BaseException:
            driver.close()
            raise
        return driver


class _PostgreSQLConnection(PooledConnection):
    _driver: _Driver

    def __init__(self, engine: Engine, answer_seconds: float) -> None:
        super().__init__(engine)
        self._answer_seconds = answer_seconds

    def begin(self, kind: TransactionKind, seconds: float) -> None:
        self._driver.deadline.allow(
            self._answer_seconds
        )  # even a report need not wait long for BEGIN
        self._send(_begin_statements(kind, seconds, self._driver.features))
        self._driver.deadline.allow(seconds + _GRACE_SECONDS)

    def commit(self) -> None:
        if self._send(b"COMMIT").command_status != b"COMMIT":
            raise UnusableError("a statement had failed, so the transaction was rolled back")
        self._driver.deadline.allow()

    def rollback(self) -> None:
        self._driver.deadline.allow(self._answer_seconds)
        self._send(b"ROLLBACK")
        self._driver.deadline.allow()

    def is_broken_by(self, error: BaseException) -> bool:
        # A session that began read-only stays so. Closing it in mid-transaction makes a pooler
        # drop its own session too.
        read_only = isinstance(getattr(error, "orig", error), psycopg.errors.ReadOnlySqlTransaction)
        return read_only or self._driver.closed

    def _send(self, statements: bytes) -> PGresult:
        """Runs statements on libpq itself, which gives up the GIL once, as a cursor would not."""
        result: PGresult = libpq.checked(self._driver, self._driver.pgconn.exec_(statements))
        return result
