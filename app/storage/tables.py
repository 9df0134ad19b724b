"""What each feature's tables are built on. Migrations create them, and a test compares the two."""

from typing import Any

from sqlalchemy import (
    LargeBinary,
    MetaData,
)
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator


class Blob(TypeDecorator[bytes]):
    """Bytes, even after an edit in SQLite has left text in the column. Replay must read those."""

    impl = LargeBinary
    cache_ok = True

    def result_processor(self, dialect: Dialect, coltype: Any) -> Any:
        return lambda value: value if isinstance(value, bytes) else str(value).encode()


metadata = MetaData()
