"""A real Dask cluster on loopback, started as Dask's manual says, for tests and benchmarks."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

from distributed import Client

from harness.servers import environment, free_port

# Without a dashboard each still serves a page of health, which must stay on loopback too.
_LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@contextmanager
def cluster(folder, workers):
    """Gives the scheduler's address, and the workers' processes, each with its `address`."""
    with ExitStack() as stack:
        log = stack.enter_context((folder / "dask.log").open("ab"))

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *map(str, arguments), *_LOCAL]
            process = subprocess.Popen(
                command, cwd=folder, env=environment(), stdout=log, stderr=log
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", port := free_port())
        address, processes = f"tcp://127.0.0.1:{port}", []
        for _ in range(workers):
            options = "--nthreads", 1, "--no-nanny", "--local-directory", folder
            processes.append(
                start("worker", address, "--worker-port", port := free_port(), *options)
            )
            processes[-1].address = f"tcp://127.0.0.1:{port}"
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address, processes
