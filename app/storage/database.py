"""Connections to SQLite or PostgreSQL that commit durably, and fail in bounded time."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, Self, TypeVar

from sqlalchemy import URL, Connection, Table, create_engine, event, exc, make_url

from app.core.errors import ClearslotError, UnavailableError
from app.core.settings import Settings
from app.storage.watchdog import Watchdog

Result = TypeVar("Result")

log = logging.getLogger("clearslot")

LONG_SECONDS = 120  # for reports and migrations
_MOST_PARAMETERS = 30_000  # in one statement; SQLite takes 32,766 and PostgreSQL 65,535


class DatabaseError(UnavailableError):
    """Its text is safe to show a caller. `cause` is the driver's, for the operator."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "The database is unavailable, so this request is not confirmed. "
            "Retry it: with the same id, that is safe."
        )
        self.cause = cause


class Database:
    def __init__(self, settings: Settings) -> None:
        self.timeout = settings.database_timeout_seconds
        self._url = _read_url(settings.database_url.get_secret_value())
        self.file = Path(self._url.database or "") if self._url.drivername == "sqlite" else None
        options: dict[str, Any] = (
            {"isolation_level": None, "timeout": self.timeout}
            if self.file
            else {"connect_timeout": math.ceil(self.timeout)}
        )
        self._engine = create_engine(
            self._url,
            connect_args=options,
            hide_parameters=True,
            pool_size=10,
            max_overflow=0,
            pool_timeout=self.timeout,
            pool_use_lifo=True,
        )
        event.listen(self._engine, "connect", _tune_sqlite if self.file else _tune_postgresql)
        self._watchdog = None if self.file else Watchdog()

    def __str__(self) -> str:
        """Where it is, without a password."""
        if self.file:
            return str(self.file.absolute())
        return f"postgresql://{self._url.host or ''}:{self._url.port or 5432}/{self._url.database}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.dispose()
        if self._watchdog:
            self._watchdog.stop()

    def read(self, work: Callable[[Connection], Result], seconds: float | None = None) -> Result:
        return self._run(work, seconds or self.timeout, commit=False)

    def write(self, work: Callable[[Connection], Result], seconds: float | None = None) -> Result:
        """Run `work` in one transaction, and return only once that is durable."""
        return self._run(work, seconds or self.timeout, commit=True)

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """One read-only transaction that sees a single moment. It may idle, and last for hours."""
        try:
            with self._engine.connect() as connection:
                if self.file:
                    connection.exec_driver_sql("BEGIN")
                    connection.exec_driver_sql("SELECT count(*) FROM sqlite_master").all()
                else:
                    connection.exec_driver_sql(
                        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY;"
                        "SET LOCAL idle_in_transaction_session_timeout = 0; SELECT 1"
                    )
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            raise self._unavailable(error) from None

    def _run(
        self,
        work: Callable[[Connection], Result],
        seconds: float,
        *,
        commit: bool,
        retry: bool = True,
    ) -> Result:
        try:
            with self._engine.connect() as connection, ExitStack() as watched:
                if self._watchdog:
                    descriptor = connection.connection.fileno()
                    watched.enter_context(self._watchdog.watch(descriptor, seconds))
                elif commit:  # without IMMEDIATE, a busy file is an error at once
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                result = work(connection)
                retry = False  # a failed commit may still have happened
                if commit:
                    connection.commit()
                else:
                    connection.rollback()
                return result
        except (exc.DBAPIError, exc.TimeoutError) as error:
            if retry and getattr(error, "connection_invalidated", False):
                # A pooled connection had died since its last use.
                return self._run(work, seconds, commit=commit, retry=False)
            raise self._unavailable(error) from None

    def _unavailable(self, error: Exception) -> DatabaseError:
        # The first line alone: later ones can quote a row, and so a bid.
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        for secret in (self._url.password, self._url.query.get("password")):
            if secret:
                cause = cause.replace(str(secret), "***")
        log.error("database error", extra={"fields": {"cause": cause}})
        return DatabaseError(f"Cannot use the database {self}: {cause}")


def insert_new(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> int:
    """Insert the rows whose keys are free, and count them. Rows are in the table's column order.

    Many rows go in one statement, since a driver gives up the GIL for each statement and has to
    wait for it again. Sorting takes locks in one order, so that replicas cannot deadlock.
    """
    ordered, size = sorted(rows), _MOST_PARAMETERS // len(table.columns)
    inserted = 0
    for start in range(0, len(ordered), size):
        chunk = ordered[start : start + size]
        statement = _insert_statement(table, len(chunk), connection.dialect.paramstyle)
        inserted += connection.exec_driver_sql(statement, tuple(chain(*chunk))).rowcount
    return inserted


@lru_cache(maxsize=256)
def _insert_statement(table: Table, rows: int, paramstyle: str) -> str:
    row = "(" + ",".join(["?" if paramstyle == "qmark" else "%s"] * len(table.columns)) + ")"
    columns = ",".join(table.columns.keys())
    values = ",".join([row] * rows)
    return f"INSERT INTO {table.name} ({columns}) VALUES {values} ON CONFLICT DO NOTHING"


def _read_url(text: str) -> URL:
    try:
        url = make_url(text.strip())
    except (exc.ArgumentError, ValueError):
        url = URL.create("unknown")
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql") and "@" not in (url.host or ""):
        return url.set(drivername="postgresql+psycopg")
    if backend == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite")
    raise ClearslotError(
        "The database URL must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME, "
        "with any @ in the password written as %40."
    )


def _tune_sqlite(connection: Any, _: object) -> None:
    # A damaged record is for replay to report, not for the driver to choke on.
    connection.text_factory = lambda raw: raw.decode(errors="replace")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA wal_autocheckpoint = 300")  # pages; more make one commit wait long
    connection.execute("PRAGMA fullfsync = ON")  # macOS does not otherwise flush the drive


def _tune_postgresql(connection: Any, _: object) -> None:
    # Prepared multi-row inserts would pile up, one for each size of group.
    connection.prepare_threshold = None
    # A replica that vanishes in a transaction must not hold its locks, nor may commits be lazy.
    connection.execute(
        "SELECT set_config('idle_in_transaction_session_timeout', '15s', false),"
        " CASE WHEN current_setting('synchronous_commit') = 'off'"
        " THEN set_config('synchronous_commit', 'on', false) END"
    )
    # The default compression of a request takes longer than its auction did.
    connection.execute(
        "SELECT set_config(name, 'lz4', false) FROM pg_settings"
        " WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals)"
    )
    connection.commit()
