"""A dictionary in a temporary file, so that an audit's memory does not grow with its rows."""

import sqlite3
from typing import Self


class DiskDict:
    """Maps text to text. A key keeps its first value."""

    def __init__(self) -> None:
        self._file = sqlite3.connect("")  # SQLite names it, and deletes it when it is closed
        self._file.execute("PRAGMA journal_mode = OFF")
        self._file.execute("PRAGMA cache_size = -16000")  # KiB
        self._file.execute("CREATE TABLE items (key BLOB PRIMARY KEY, value) WITHOUT ROWID")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, key: str, value: str = "") -> bool:
        """Store a value, unless the key has one. Returns whether the key was new."""
        statement = "INSERT OR IGNORE INTO items VALUES (?, ?)"
        return self._file.execute(statement, (_encoded(key), value)).rowcount > 0

    def get(self, key: str) -> str | None:
        query = "SELECT value FROM items WHERE key = ?"
        row = self._file.execute(query, (_encoded(key),)).fetchone()
        return None if row is None else str(row[0])


def _encoded(key: str) -> bytes:
    return key.encode(errors="surrogatepass")
