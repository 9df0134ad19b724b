"""Parses a PostgreSQL address, written as a URL or as libpq's keywords."""

import re
from contextlib import suppress
from itertools import cycle
from urllib.parse import quote

from psycopg import ProgrammingError
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import exc, make_url
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg

Address = dict[str, str]  # by libpq's keywords

_SCHEME = re.compile(r"^postgres(ql)?(\+\w+)?://")
# SQLAlchemy's spellings that libpq would accept and misread: + for a space, and ?host=NAME:PORT.
_SQLALCHEMY_QUERY = re.compile(r"\?.*\+|[?&]host=[^&:]*(:|%3A)\d+(&|$)|[?&]host=.*&host=")


def read_address(text: str) -> Address | None:
    """Parses an address, or returns None: the parsers' own errors could quote the password."""
    text = _SCHEME.sub("postgresql://", text)
    readers = [_as_libpq, _as_sqlalchemy]
    if _SQLALCHEMY_QUERY.search(text):
        readers.reverse()
    for reader in readers:
        with suppress(ProgrammingError, exc.ArgumentError, ValueError):
            address = reader(text)
            # A password with a bare @ or / ends up in the host or the port, and must not be shown.
            hosts, ports = address.get("host", "").split(","), address.get("port", "")
            if re.fullmatch(r"[\d,]*", ports) and not any("@" in host[1:] for host in hosts):
                return address
    return None


def describe(address: Address) -> str:
    """The address as a URL for messages, without the user or the password."""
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
