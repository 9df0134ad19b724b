"""Real servers and databases for tests and benchmarks, all on loopback."""

import json
import os
import secrets
import socket
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
import psycopg
from sqlalchemy import create_engine, make_url, text
from sqlalchemy.pool import NullPool

from harness import processes
from harness.processes import CLEARSLOT

ROOT = Path(__file__).parents[1]
POSTGRES = os.environ.get(
    "CLEARSLOT_TEST_POSTGRES", "postgresql://postgres@127.0.0.1:5432/postgres"
)


def free_port():
    """A port that the system gives to nobody else for a minute, while its server starts.

    The end of a connection that closes first waits in TIME_WAIT, and that keeps its port from being
    chosen. A server can still ask for it by number, since servers set SO_REUSEADDR.
    """
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        listener.accept()[0].close()
        return listener.getsockname()[1]


def environment(**settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("CLEARSLOT_")}
    return inherited | {f"CLEARSLOT_{name.upper()}": str(v) for name, v in settings.items()}


def clearslot(*arguments, stdin=b"", cwd=None, **settings):
    """Run the installed command. Its output comes back as text."""
    return processes.run([*CLEARSLOT, *arguments], environment(**settings), cwd, stdin)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def postgres_is_up():
    try:
        psycopg.connect(POSTGRES, connect_timeout=30).close()
    except psycopg.OperationalError:
        return False
    return True


@contextmanager
def scratch_database(kind, folder):
    """The URL of an empty database."""
    name = f"clearslot_test_{secrets.token_hex(6)}"
    if kind == "sqlite":
        yield f"sqlite:///{folder / name}.db"
        return
    with closing(psycopg.connect(POSTGRES, autocommit=True)) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            yield make_url(POSTGRES).set(database=name).render_as_string(hide_password=False)
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def engine_for(url):
    return create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=NullPool)


def sql(url, statement, **parameters):
    """Go behind the service's back."""
    with engine_for(url).begin() as connection:
        result = connection.execute(text(statement), parameters)
        return result.all() if result.returns_rows else None


class Server:
    """`clearslot serve` in a process group of its own."""

    def __init__(self, folder, database_url=None, command=None, **settings):
        self.port = settings.pop("port", None) or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.database_url = database_url
        self.log_file = folder / f"server-{secrets.token_hex(4)}.log"
        self.http = httpx.Client(base_url=self.url, timeout=120)
        self.get, self.post = self.http.get, self.http.post
        if database_url:
            settings["database_url"] = database_url
        with self.log_file.open("wb") as log:
            self.process = processes.start(
                [*(command or [*CLEARSLOT, "serve"]), "--port", str(self.port)],
                cwd=folder,
                env=environment(**settings),
                stdout=log,
                stderr=log,
            )

    def __enter__(self):
        try:
            wait_until(self._answers, 300)
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(15)
        self.kill()

    def kill(self):
        processes.kill_group(self.process)

    def _answers(self):
        assert self.process.poll() is None, self.log()
        with suppress(httpx.TransportError):
            return self.get("/readyz").status_code == 200

    def log(self):
        return self.log_file.read_text()

    def log_lines(self):
        return [json.loads(line) for line in self.log().splitlines()]

    def command(self, *arguments, **options):
        return clearslot(*arguments, database_url=self.database_url, **options)

    def sql(self, statement, **parameters):
        return sql(self.database_url, statement, **parameters)

    def clear(self, auction):
        response = self.post("/v1/auctions", json=auction)
        assert response.status_code == 201, response.text
        return response.json()

    def report(self, auction, slot, *types, **more):
        events = [{"auction": auction, "slot": slot, "type": kind, **more} for kind in types]
        response = self.post("/v1/events", json={"events": events})
        assert response.status_code == 200, response.text
        return [result["status"] for result in response.json()["results"]]

    def metric(self, name):
        lines = self.get("/metrics").text.splitlines()
        return sum(
            float(line.split()[-1]) for line in lines if line.startswith(f"clearslot_{name}")
        )

    def new_key(self, *roles):
        made = self.command("keys", "create", *(f"--role={role}" for role in roles))
        assert made.returncode == 0, made.stderr
        return made.stdout.removesuffix("\n")
