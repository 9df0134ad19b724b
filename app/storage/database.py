"""Transactions on SQLite or PostgreSQL that commit durably, and fail in bounded time."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic, sleep
from typing import Self, TypeVar

from sqlalchemy import Connection, exc, make_url

from app.core.errors import ClearslotError, UnavailableError
from app.core.settings import Settings
from app.storage.bulk import insert_new as insert_new
from app.storage.connections import (
    Backend,
    Lease,
    Pool,
    PooledConnection,
    TransactionKind,
    UnusableError,
)
from app.storage.sqlite import SQLite

Result = TypeVar("Result")
Work = Callable[[Connection], Result]

log = logging.getLogger("clearslot")

LONG_SECONDS = 120  # for reports and migrations
_MAX_CONNECTIONS = 10


class DatabaseError(UnavailableError):
    """The database failed. The message is safe to show a caller, and `cause` is for operators."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "The database is unavailable, so this request is not confirmed. "
            "Retry it: with the same id, that is safe."
        )
        self.cause = cause


class Database:
    """A pool of connections that runs functions in transactions. Any thread may use it."""

    def __init__(self, settings: Settings) -> None:
        self.timeout = settings.database_timeout_seconds
        self.backend = _backend_for(settings.database_url.get_secret_value().strip(), self.timeout)
        self.file = self.backend.file if isinstance(self.backend, SQLite) else None
        self._faults = (exc.DBAPIError, self.backend.driver_error, UnusableError)
        self._reserved, self._shared = Pool(1), Pool(_MAX_CONNECTIONS - 1)
        # SQLite takes one writer at a time, and leaves the others to poll for their turn.
        self._writing = self._reserved if self.file else self._shared
        self._closed = False

    def __str__(self) -> str:
        """The database's address, without a password."""
        return str(self.backend)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self._reserved.close()
        self._shared.close()
        self.backend.close()

    def read(self, work: Work[Result], seconds: float | None = None) -> Result:
        """Runs `work`, which only reads. Its queries may see different moments."""
        return self._run(self._shared, "read", work, seconds or self.timeout)

    def write(self, work: Work[Result], seconds: float | None = None) -> Result:
        """Runs `work` in one transaction, and returns only once that is durable."""
        return self._run(self._writing, "write", work, seconds or self.timeout)

    def write_reserved(self, work: Work[Result]) -> Result:
        """Like `write`, on a connection kept for the writer, so that no query delays it."""
        return self._run(self._reserved, "write", work, self.timeout)

    def let_others_write(self) -> None:
        """Call it between the writes of a long job, so that it does not keep out the service."""
        if self.file:  # SQLite's waiting writers poll for the lock, and need a gap to find it free
            sleep(0.1)

    def check_worker_count(self, workers: int) -> None:
        """Refuses more workers than this database can take."""
        if self.file and workers > 1:
            raise ClearslotError(
                "SQLite takes one writing process. For several workers, "
                "set CLEARSLOT_DATABASE_URL to a PostgreSQL database."
            )

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Opens a read-only transaction that sees one moment. It may idle, and last for hours."""
        try:
            pooled = self._begin(self._shared, "snapshot", math.inf)
            try:
                yield pooled.connection
            finally:
                pooled.close()  # with whatever cursors its user left open
                self._shared.give_back(None)
        except self._faults as error:
            raise self._unavailable(error) from None

    def _run(self, pool: Pool, kind: TransactionKind, work: Work[Result], seconds: float) -> Result:
        try:
            pooled = self._begin(pool, kind, seconds)
            try:
                result = work(pooled.connection)
                if kind == "write":
                    pooled.commit()
                else:
                    pooled.rollback()
            except BaseException as error:
                pool.give_back(self._reusable(pooled, error))
                raise
            pool.give_back(pooled)
            return result
        except self._faults as error:
            raise self._unavailable(error) from None

    def _begin(self, pool: Pool, kind: TransactionKind, seconds: float) -> PooledConnection:
        pooled = pool.take(min(seconds, LONG_SECONDS))
        may_retry, started = pooled is not None, monotonic()
        while True:
            try:
                if self._closed:
                    raise UnusableError("the program is stopping")
                pooled = pooled or self.backend.connect()
                pooled.begin(kind, seconds)
                return pooled
            except BaseException as error:
                pooled = pooled and self._reusable(pooled, error)
                # A connection that died while idle is no reason to fail, if there is still time.
                died = may_retry and pooled is None and isinstance(error, self._faults)
                if not died or monotonic() - started > self.timeout:
                    pool.give_back(pooled)
                    raise
                may_retry = False

    def _reusable(self, pooled: PooledConnection, error: BaseException) -> Lease:
        """Rolls back a failed transaction, and returns its connection unless that is broken."""
        if isinstance(error, Exception) and not pooled.is_broken_by(error):
            with suppress(*self._faults):
                pooled.rollback()
                return pooled
        pooled.close()
        # The idle ones are likely to be as bad, and each could cost a caller a time-out.
        self._reserved.close_idle()
        self._shared.close_idle()
        return None

    def _unavailable(self, error: Exception) -> DatabaseError:
        # Only the first line is kept, since later ones can quote a row, and so reveal a bid.
        cause = self.backend.without_secrets(str(getattr(error, "orig", error)).partition("\n")[0])
        if not self._closed:
            log.error("database error", extra={"fields": {"cause": cause}})
        return DatabaseError(f"Cannot use the database {self}: {cause}")


def _backend_for(text: str, timeout: float) -> Backend:
    if re.match(r"postgres(ql)?(\+\w+)?://|\w+ *=", text):
        # Imported late, since the driver takes a tenth of a second to load.
        from app.storage.addresses import read_address
        from app.storage.postgresql import PostgreSQL

        if (address := read_address(text)) is not None:
            return PostgreSQL(address, timeout)
    with suppress(exc.ArgumentError, ValueError):
        url = make_url(text)
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return SQLite(url.set(drivername="sqlite"), timeout)
    raise ClearslotError(
        "The database URL must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME, "
        "with any @ in the password written as %40."
    )
