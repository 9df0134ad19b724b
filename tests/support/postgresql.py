"""Watching and changing a scratch PostgreSQL database from outside it."""

from contextlib import contextmanager

import psycopg
from sqlalchemy import make_url

from harness.servers import POSTGRES


def administer(statement, *parameters):
    with psycopg.connect(POSTGRES, autocommit=True) as admin:
        cursor = admin.execute(statement, parameters or None)
        return cursor.fetchall() if cursor.description else None


def set_default(url, setting):
    """For the sessions that start from now on."""
    administer(f"ALTER DATABASE {make_url(url).database} SET {setting}")


def sessions(url, where="true", select="pid"):
    return administer(
        f"SELECT {select} FROM pg_stat_activity"
        f" WHERE datname = %s AND backend_type = 'client backend' AND {where}",
        make_url(url).database,
    )


def waiting_for_locks(url):
    return len(sessions(url, "wait_event_type = 'Lock'"))


def end_sessions(url):
    sessions(url, select="pg_terminate_backend(pid)")


@contextmanager
def holding(url, statement):
    """One more session, which keeps the locks that its statement took."""
    with psycopg.connect(url) as holder:
        holder.execute(statement)
        yield


def through(proxy, url):
    """Unencrypted, so that the proxy can see where a login ends."""
    moved = make_url(url).set(host="127.0.0.1", port=proxy.port, query={"sslmode": "disable"})
    return moved.render_as_string(hide_password=False)
