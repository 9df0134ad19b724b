"""Connections to PostgreSQL, direct or through a pooler such as PgBouncer."""

import math
import os
import re
import socket
import threading
import time
from contextlib import suppress
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple
from urllib.parse import quote

import psycopg
from psycopg import ProgrammingError
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq.abc import PGresult
from sqlalchemy import Engine, NullPool, create_engine, exc, make_url
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg

from app.storage import libpq
from app.storage.connections import PooledConnection, Purpose, UnusableError

Address = dict[str, str]  # by libpq's keywords

_SCHEME = re.compile(r"^postgres(ql)?(\+\w+)?://")
# A + for a space, and ?host=NAME:PORT, which libpq would take and misread.
_SQLALCHEMY_QUERY = re.compile(r"\?.*\+|[?&]host=[^&:]*(:|%3A)\d+(&|$)|[?&]host=.*&host=")


def read_address(text: str) -> Address | None:
    """None if it is not one. The parsers' own complaints could quote the password."""
    text = _SCHEME.sub("postgresql://", text)
    readers = [_as_libpq, _as_sqlalchemy]
    if _SQLALCHEMY_QUERY.search(text):
        readers.reverse()
    for reader in readers:
        with suppress(ProgrammingError, exc.ArgumentError, ValueError):
            address = reader(text)
            # These are what is left of a password with a bare @ or /.
            hosts, ports = address.get("host", "").split(","), address.get("port", "")
            if re.fullmatch(r"[\d,]*", ports) and not any("@" in host[1:] for host in hosts):
                return address
    return None


def describe(address: Address) -> str:
    """As a URL, without the user or the password."""
    hosts = address.get("host", address.get("hostaddr", "")).split(",")
    places = (
        f"{f'[{host}]' if ':' in host else quote(host, safe='')}:{port or 5432}"
        for host, port in zip(hosts, cycle(address.get("port", "").split(",")))
    )
    return f"postgresql://{','.join(places)}/{address.get('dbname', '')}"


def _as_libpq(text: str) -> Address:
    address = {name: str(value) for name, value in conninfo_to_dict(text).items()}
    if "@" in address.get("dbname", "") and re.match(r"postgresql://[^@]*:[^@]*/[^@?]*@", text):
        raise ValueError("a password with a bare /")
    return address


def _as_sqlalchemy(text: str) -> Address:
    dialect = PGDialect_psycopg()  # type: ignore[no-untyped-call]
    _, options = dialect.create_connect_args(make_url(text))  # type: ignore[no-untyped-call]
    return {name: str(value) for name, value in options.items()}


# How a PostgreSQL transaction begins: with all its settings, in the same message as BEGIN.
#
# A setting made once for a connection would be lost behind a pooler, which gives each transaction
# whichever session is free, and would leak to that session's other users.

_OLDEST = 13  # the first with pg_current_xact_id
_ABILITIES = """
SELECT current_setting('server_encoding'),
    EXISTS (SELECT FROM pg_settings WHERE name = 'default_toast_compression'
        AND 'lz4' = ANY(enumvals)),
    current_setting('client_connection_check_interval', true) IS NOT NULL AND version() ~ 'linux',
    current_setting('transaction_timeout', true) IS NOT NULL
"""
# Any other value is durable, and is the operator's choice about standbys.
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true)"
    " WHERE current_setting('synchronous_commit') = 'off'"
)


class Abilities(NamedTuple):
    """The settings that only some servers have."""

    lz4: bool
    checks_clients: bool
    limits_transactions: bool

    @classmethod
    def of(cls, driver: psycopg.Connection[Any]) -> "Abilities":
        if (version := driver.info.server_version // 10_000) < _OLDEST:
            raise UnusableError(f"it is PostgreSQL {version}. Upgrade it to {_OLDEST} or later.")
        ((encoding, *abilities),) = driver.execute(_ABILITIES).fetchall()
        driver.rollback()
        if encoding != "UTF8":
            raise UnusableError(
                f"its encoding is {encoding}, and names need UTF8. Make one with `createdb "
                "--encoding=UTF8 --template=template0`, and move any data there with pg_dump."
            )
        return cls(*abilities)


@lru_cache(maxsize=64)
def beginning(purpose: Purpose, seconds: float, server: Abilities) -> bytes:
    settings: dict[str, object]
    if purpose == "snapshot":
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
    if purpose == "write" and server.lz4:  # the default takes longer than the auction did
        settings["default_toast_compression"] = "lz4"
    statements = [begin, *(f"SET LOCAL {name} = '{value}'" for name, value in settings.items())]
    if purpose == "write":
        statements.append(_DURABLE)
    elif purpose == "snapshot":  # it is the first query that fixes the moment
        statements.append("SELECT")
    return ";".join(statements).encode()


class Watch:
    """One connection's deadline. Moving it takes no system call."""

    def __init__(self, descriptor: int, seconds: float) -> None:
        # A duplicate, since the driver may close its own and the number be used again.
        self._line = socket.socket(fileno=socket.dup(descriptor))
        self._lock = threading.Lock()
        self._deadline = time.monotonic() + seconds
        self.is_over = False

    def allow(self, seconds: float = math.inf) -> None:
        with self._lock:
            self._deadline = time.monotonic() + seconds

    def cut(self, *, only_if_late: bool = False) -> None:
        with self._lock:
            if only_if_late and time.monotonic() < self._deadline:
                return
            self.is_over = True
            with suppress(OSError):
                self._line.shutdown(socket.SHUT_RDWR)
            self._line.close()


class Watchdog:
    def __init__(self) -> None:
        self._watches: list[Watch] = []
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        threading.Thread(target=self._patrol, name="watchdog", daemon=True).start()

    def watch(self, descriptor: int, seconds: float) -> Watch:
        watch = Watch(descriptor, seconds)
        with self._lock:
            self._watches.append(watch)
            if self._stopped.is_set():
                watch.cut()
        return watch

    def stop(self) -> None:
        """Cut every connection, since nothing would end a wait on one from now on."""
        with self._lock:
            self._stopped.set()
            for watch in self._watches:
                watch.cut()

    def _patrol(self) -> None:
        while not self._stopped.wait(0.25):
            with self._lock:
                for watch in self._watches:
                    watch.cut(only_if_late=True)
                self._watches = [watch for watch in self._watches if not watch.is_over]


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

    def connect(self) -> PooledConnection:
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


class _PostgreSQLLink(PooledConnection):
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
        result: PGresult = libpq.checked(self._driver, self._driver.pgconn.exec_(statements))
        return result
