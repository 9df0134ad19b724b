"""A small PostgreSQL server on loopback, for faults that must not reach the shared one."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from harness.servers import free_port, sql, wait_until
from tests.support.needs import require

_USER = "nobody" if os.getuid() == 0 else None  # it refuses to run as root


class Cluster:
    def __init__(self, folder):
        self._folder, self._port = Path(folder), free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{self._port}/postgres"
        found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
        require(any(found), "no initdb is installed")
        self._programs = Path(next(filter(None, found))).resolve().parent
        if _USER:
            shutil.chown(folder, _USER)
        options = "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync"
        assert self._start("initdb", *options, "--wal-segsize=1", "primary").wait() == 0

    @contextmanager
    def serving(self, name="primary"):
        """Every copy answers at the same address, as it would after a failover."""
        address = "-h", "127.0.0.1", "-p", str(self._port)
        process = self._start("postgres", "-D", name, *address, "-k", "", "-F", "-B", "16MB")
        try:
            wait_until(lambda: self._start("pg_isready", *address, "-U", "postgres").wait() == 0)
            yield
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(60)

    def copy(self, name):
        """Makes a replica, which from now on lags."""
        options = "--checkpoint=fast", "--no-sync", f"--dbname={self.url}", f"--pgdata={name}"
        assert self._start("pg_basebackup", *options).wait() == 0

    def limit_file_size(self, size):
        """For the sessions that are open. To them, a limit of 0 is like a full disk."""
        require(shutil.which("prlimit"), "no prlimit on PATH")
        others = "backend_type = 'client backend' AND pid <> pg_backend_pid()"
        for (pid,) in sql(self.url, f"SELECT pid FROM pg_stat_activity WHERE {others}"):
            subprocess.run(["prlimit", f"--pid={pid}", f"--fsize={size}:"], user=_USER, check=True)

    def _start(self, program, *arguments):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [self._programs / program, *arguments]
        return subprocess.Popen(command, cwd=self._folder, user=_USER, **quiet)


@contextmanager
def own_cluster():
    with TemporaryDirectory(prefix="postgresql-") as folder:
        yield Cluster(folder)
