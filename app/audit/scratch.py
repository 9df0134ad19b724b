"""A dictionary in a temporary file, so that an audit's memory does not grow as it goes."""

import sqlite3
from collections.abc import Iterable
from typing import Self


class Scratch:
    def __init__(self) -> None:
        self._file = sqlite3.connect("")  # SQLite names it, and deletes it when it is closed
        self._file.execute("PRAGMA journal_mode = OFF")
        self._file.execute("PRAGMA cache_size = -16000")  # KiB
        self._file.execute("CREATE TABLE seen (key BLOB PRIMARY KEY, value) WITHOUT ROWID")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, key: str, value: str = "") -> bool:
        """Whether the key is new. If it is not, its first value stays."""
        statement = "INSERT OR IGNORE INTO seen VALUES (?, ?)"
        return self._file.execute(statement, (_encoded(key), value)).rowcount > 0

    def get(self, key: str) -> str | None:
        found: Iterable[tuple[str]]
        found = self._file.execute("SELECT value FROM seen WHERE key = ?", (_encoded(key),))
        return next((value for (value,) in found), None)


def _encoded(key: str) -> bytes:
    return key.encode(errors="surrogatepass")
