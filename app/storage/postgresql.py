"""Connections to PostgreSQL, direct or through a pooler such as PgBouncer."""

import math
import os
from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg.adapt import PyFormat, Transformer
from psycopg.pq import ConnStatus, ExecStatus
from psycopg.pq.abc import PGresult
from sqlalchemy import Connection, Engine, NullPool, create_engine, exc

from app.storage.addresses import Address, describe
from app.storage.beginnings import Abilities, beginning
from app.storage.link import Link, Purpose, UnusableError
from app.storage.watchdog import Watch, Watchdog

# The server's own time-out comes first, since that one leaves nothing running there.
_GRACE_SECONDS = 1
# How a snapshot, which has no deadline, finds out that its server is gone.
_KEEPALIVES = {"keepalives_idle": "30", "keepalives_interval": "10", "keepalives_count": "3"}


class _Driver(psycopg.Connection[Any]):
    watch: Watch
    abilities: Abilities

    def close(self) -> None:
        super().close()
        self.watch.cut()


class PostgreSQL:
    driver_error: type[Exception] = psycopg.Error

    def __init__(self, address: Address, timeout: float) -> None:
        defaults = _KEEPALIVES | {"connect_timeout": str(math.ceil(timeout))}
        if "," in address.get("host", "") and "PGTARGETSESSIONATTRS" not in os.environ:
            defaults["target_session_attrs"] = "read-write"  # or a standby could be chosen for good
        self.address = defaults | address | {"client_encoding": "UTF8"}
        self._patience = timeout + _GRACE_SECONDS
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

    def connect(self) -> Link:
        return _PostgreSQLLink(self._engine, self._patience)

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
        driver.watch = self._watchdog.watch(driver.fileno(), self._patience)
        try:
            driver.abilities = Abilities.of(driver)
        except BaseException:
            driver.close()
            raise
        return driver


class _PostgreSQLLink(Link):
    _driver: _Driver

    def __init__(self, engine: Engine, patience: float) -> None:
        super().__init__(engine)
        self._patience = patience

    def begin(self, purpose: Purpose, seconds: float) -> None:
        self._driver.watch.allow(self._patience)  # even a report need not wait long for BEGIN
        self._send(beginning(purpose, seconds, self._driver.abilities))
        self._driver.watch.allow(seconds + _GRACE_SECONDS)

    def commit(self) -> None:
        if self._send(b"COMMIT").command_status != b"COMMIT":
            raise UnusableError("a statement had failed, so the transaction was rolled back")
        self._driver.watch.allow()

    def rollback(self) -> None:
        self._driver.watch.allow(self._patience)
        self._send(b"ROLLBACK")
        self._driver.watch.allow()

    def is_spoiled_by(self, error: BaseException) -> bool:
        # A session that began read-only stays so. Closing it in mid-transaction makes a pooler
        # drop its own session too.
        read_only = isinstance(getattr(error, "orig", error), psycopg.errors.ReadOnlySqlTransaction)
        return read_only or self._driver.closed

    def _send(self, statements: bytes) -> PGresult:
        """One round trip, for which libpq gives up the GIL once and a cursor several times."""
        return _checked(self._driver, self._driver.pgconn.exec_(statements))


def execute_counting(connection: Connection, statement: str, values: Sequence[Any]) -> int:
    """Run a statement with $1-style parameters, and count the rows that it changed.

    This goes straight to libpq, since psycopg would parse a long statement anew each time.
    """
    driver: Any = connection.connection.driver_connection
    adapter = Transformer(driver)
    try:
        dumped = adapter.dump_sequence(values, [PyFormat.AUTO] * len(values))
        result = driver.pgconn.exec_params(
            statement.encode(), dumped, adapter.types, adapter.formats
        )
        return _checked(driver, result).command_tuples or 0
    except psycopg.Error as error:
        raise exc.DBAPIError.instance(None, None, error, psycopg.Error) from None


def _checked(driver: _Driver, result: PGresult) -> PGresult:
    if result.status in (ExecStatus.COMMAND_OK, ExecStatus.TUPLES_OK):
        return result
    if driver.watch.is_over:
        raise psycopg.OperationalError("the server did not answer in time")
    if driver.pgconn.status == ConnStatus.BAD:
        raise psycopg.OperationalError(driver.pgconn.get_error_message())
    raise psycopg.errors.error_from_result(result)
