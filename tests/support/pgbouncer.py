"""A real PgBouncer in transaction mode, on loopback, in front of scratch databases."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from sqlalchemy import make_url

from harness.servers import free_port, wait_until
from tests.support.needs import require


class Bouncer(NamedTuple):
    port: int
    socket_folder: str

    @property
    def url(self):
        return f"postgresql://ads@127.0.0.1:{self.port}/ads"


@contextmanager
def pgbouncer(url, **options):
    """Serves the database at `url` under the name `ads`, to any user."""
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    require(program, "no PgBouncer is installed")
    target = make_url(url).translate_connect_args(username="user", database="dbname")
    with TemporaryDirectory(prefix="pgbouncer-") as folder:
        bouncer = Bouncer(free_port(), folder)
        options |= {
            "listen_addr": "127.0.0.1",
            "listen_port": bouncer.port,
            "unix_socket_dir": folder,
            "auth_type": "any",
            "pool_mode": "transaction",
        }
        lines = ["[databases]", "ads = " + " ".join(f"{k}={v}" for k, v in target.items())]
        lines += ["[pgbouncer]", *(f"{name} = {value}" for name, value in options.items())]
        (config := Path(folder, "pgbouncer.ini")).write_text("\n".join(lines) + "\n")
        user = "nobody" if os.getuid() == 0 else None  # it refuses to run as root
        if user:
            for path in (folder, config):
                shutil.chown(path, user)
        process = subprocess.Popen([program, "--quiet", config], user=user)
        try:
            wait_until(lambda: _listens(process, bouncer))
            yield bouncer
        finally:
            process.kill()
            process.wait()


def _listens(process, bouncer):
    assert process.poll() is None, "PgBouncer did not start"
    with socket.socket() as probe:
        on_tcp = probe.connect_ex(("127.0.0.1", bouncer.port)) == 0
    return on_tcp and Path(bouncer.socket_folder, f".s.PGSQL.{bouncer.port}").exists()
