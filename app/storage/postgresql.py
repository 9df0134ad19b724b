"""Connections to PostgreSQL, direct or through a pooler such as PgBouncer.

Each transaction brings its own time-outs, isolation level and durability. So a database's own
`lock_timeout` or `statement_timeout` stops no migration, report or audit. `synchronous_commit` is
turned on if the server's default is `off`, and any other default, such as `remote_apply`, is kept.
"""

import math
import os
import socket
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, NamedTuple

import psycopg
from psycopg.pq.abc import PGresult
from sqlalchemy import Engine, NullPool, create_engine

from app.storage import libpq
from app.storage.addresses import Address, describe
from app.storage.connections import PooledConnection, TransactionKind, UnusableError
from app.storage.deadlines import GRACE_SECONDS, Deadline, Watchdog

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
    else:
        # Writers lock a row and then read what its last holder committed.
        begin = "BEGIN ISOLATION LEVEL READ COMMITTED"
        settings = {
            # Closing a socket does not end a query that waits for a lock.
            "statement_timeout": math.ceil(seconds * 1000),
            # A replica that vanishes in a transaction must not hold its locks.
            "idle_in_transaction_session_timeout": "15s",
        }
    settings["lock_timeout"] = 0  # the statement's time-out covers its waits
    if server.limits_transactions:
        settings["transaction_timeout"] = 0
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


def _cut(line: socket.socket) -> None:
    """Ends a wait on a connection's socket, in which libpq would stay for ever."""
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
    line.close()


class _Driver(psycopg.Connection[Any]):
    """A psycopg connection that carries its deadline, and what its server supports."""

    deadline: Deadline
    features: ServerFeatures

    def close(self) -> None:
        super().close()
        self.deadline.enforce()


class PostgreSQL:
    """Connects to PostgreSQL, and does for `Database` what is particular to it."""

    driver_error: type[Exception] = psycopg.Error

    def __init__(self, address: Address, timeout: float) -> None:
        defaults = _KEEPALIVES | {"connect_timeout": str(math.ceil(timeout))}
        if "," in address.get("host", "") and "PGTARGETSESSIONATTRS" not in os.environ:
            defaults["target_session_attrs"] = "read-write"  # or a standby could be chosen for good
        self.address = defaults | address | {"client_encoding": "UTF8"}
        self._answer_seconds = timeout + GRACE_SECONDS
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
        # A duplicate, since the driver may close its own and the number be used again.
        line = socket.socket(fileno=socket.dup(driver.fileno()))
        # From the login on, since a proxy may let us in and then have no server to answer.
        driver.deadline = self._watchdog.watch(partial(_cut, line), self._answer_seconds)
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
        # Even a report need not wait long for BEGIN.
        self._driver.deadline.allow(self._answer_seconds)
        self._send(_begin_statements(kind, seconds, self._driver.features))
        self._driver.deadline.allow(seconds + GRACE_SECONDS)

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
