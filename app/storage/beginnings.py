"""How a PostgreSQL transaction begins: with all its settings, in the same message as BEGIN.

A setting made once for a connection would be lost behind a pooler, which gives each transaction
whichever session is free, and would leak to that session's other users.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import psycopg

from app.storage.link import Purpose, UnusableError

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
    if purpose == "write" and server.lz4:  # the default takes longer than the auction did
        settings["default_toast_compression"] = "lz4"
    statements = [begin, *(f"SET LOCAL {name} = '{value}'" for name, value in settings.items())]
    if purpose == "write":
        statements.append(_DURABLE)
    elif purpose == "snapshot":  # it is the first query that fixes the moment
        statements.append("SELECT")
    return ";".join(statements).encode()
