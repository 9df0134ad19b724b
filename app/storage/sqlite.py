"""Connections to a SQLite file."""

import sqlite3
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from sqlalchemy import URL, Engine, NullPool, create_engine

from app.core.errors import ClearslotError
from app.storage.connections import PooledConnection, TransactionKind
from app.storage.deadlines import GRACE_SECONDS, Watchdog

_OLDEST = (3, 35)  # the first with RETURNING

# Without an adapter, the driver searches for one at each NULL that it binds, which is slow.
sqlite3.register_adapter(type(None), {None: None}.get)


class SQLite:
    """Opens an SQLite file, and does for `Database` what is particular to it."""

    driver_error: type[Exception] = sqlite3.Error

    def __init__(self, url: URL, timeout: float) -> None:
        if sqlite3.sqlite_version_info < _OLDEST or not _has_json():
            raise ClearslotError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and Clearslot needs "
                f"{_OLDEST[0]}.{_OLDEST[1]} or later with its JSON functions. Use a newer build of "
                "Python, or set CLEARSLOT_DATABASE_URL to a PostgreSQL database."
            )
        self.file = Path(url.database or "")
        options = {
            "isolation_level": None,
            "timeout": timeout,
            "check_same_thread": False,
            "cached_statements": 256,  # `bulk.insert` has up to 28 for each table
        }
        self._engine = create_engine(
            url, connect_args=options, hide_parameters=True, poolclass=NullPool
        )
        self._watchdog = Watchdog()

    def __str__(self) -> str:
        return str(self.file.absolute())

    def connect(self) -> PooledConnection:
        return _SQLiteConnection(self._engine, self._watchdog)

    def without_secrets(self, text: str) -> str:
        return text

    def close(self) -> None:
        self._watchdog.stop()


def _has_json() -> bool:
    """Whether this build of SQLite has the JSON functions, which are optional."""
    with closing(sqlite3.connect(":memory:")) as trial, suppress(sqlite3.Error):
        return bool(trial.execute("SELECT json_valid('1')").fetchone()[0])
    return False


def _interrupt(driver: sqlite3.Connection) -> None:
    with suppress(sqlite3.ProgrammingError):  # it is closed already
        driver.interrupt()


class _SQLiteConnection(PooledConnection):
    def __init__(self, engine: Engine, watchdog: Watchdog) -> None:
        super().__init__(engine)
        self._deadline = watchdog.watch(partial(_interrupt, self._driver))
        # A damaged record is for replay to report, not for the driver to choke on.
        self._driver.text_factory = lambda raw: raw.decode(errors="replace")
        try:
            self._driver.executescript(
                "PRAGMA journal_mode = WAL;"
                "PRAGMA synchronous = FULL;"
                "PRAGMA wal_autocheckpoint = 300;"  # pages; more make one commit wait long
                "PRAGMA fullfsync = ON;"  # macOS does not otherwise flush the drive
            )
        except sqlite3.Error:
            self.close()
            raise

    def begin(self, kind: TransactionKind, seconds: float) -> None:
        if kind == "write":  # without IMMEDIATE, a busy file is an error at once
            self._driver.execute("BEGIN IMMEDIATE")
        elif kind == "snapshot":  # it is the first read that fixes the moment
            self._driver.executescript(
                "PRAGMA query_only = ON; BEGIN; SELECT count(*) FROM sqlite_master;"
            )
        self._deadline.allow(seconds + GRACE_SECONDS)

    def commit(self) -> None:
        self._deadline.allow()
        self._driver.execute("COMMIT")  # unlike commit(), it fails if SQLite has rolled back

    def rollback(self) -> None:
        self._deadline.allow()
        self._driver.rollback()

    def is_broken_by(self, error: BaseException) -> bool:
        # An interrupt also stops later statements, for as long as any cursor is left open.
        return self._deadline.is_over or super().is_broken_by(error)

    def close(self) -> None:
        self._deadline.allow()  # SQLite must not be interrupted while it closes
        super().close()
