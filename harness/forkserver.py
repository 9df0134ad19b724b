"""A process that loads Clearslot and its kernels once, and forks a copy for each command.

`harness.processes` starts this file as a script, with the installed command's path and a socket.
Each message on the socket carries four descriptors: a new process's channel, and its standard
input, output and error. The channel brings its arguments, environment and folder as a line of JSON,
and takes back two lines: its process id, and its exit status.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import signal
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

_LIBRARIES = (
    *("alembic.command", "alembic.config", "psycopg", "uvicorn.loops.auto", "uvicorn.lifespan.on"),
    *("sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite"),
)
_LEFT_OUT = ("app.__main__", "app.archives.")  # one runs the command, and PyArrow starts threads


def preload():
    gc.disable()
    own = pkgutil.walk_packages(importlib.import_module("app").__path__, "app.")
    for name in (*_LIBRARIES, *(module.name for module in own)):
        if not name.startswith(_LEFT_OUT):
            importlib.import_module(name)
    importlib.import_module("app.service.warmup").warm_up()
    gc.freeze()  # or each copy's collector would touch, and so copy, every page
    gc.enable()


def next_request(requests):
    """Forks for each request, and returns its descriptors in the copy alone."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that finished copies need no waiting for
    while descriptors := socket.recv_fds(requests, 1, 4)[1]:
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            requests.close()
            return descriptors
        for descriptor in descriptors:
            os.close(descriptor)
    os._exit(0)


def supervise(pid, channel):
    """Reports the process's id and exit status, and kills it if the caller goes away first."""

    def kill_if_abandoned():
        with suppress(ConnectionError):
            channel.recv(1)
        with suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)

    try:
        threading.Thread(target=kill_if_abandoned).start()
        channel.sendall(b"%d\n" % pid)
        channel.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def become(request, streams):
    """Gives this process what a newly started one would have."""
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    sys.argv = request["command"]
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.dup2(streams[number], number)
        os.close(streams[number])
        old = getattr(sys, name)
        buffering = 1 if name == "stderr" else -1
        new = os.fdopen(number, old.mode, buffering, old.encoding, old.errors, "\n", closefd=False)
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)


def exit_without_teardown(statuses):
    """The last exit handler. Freeing every module would take longer than most commands do."""
    if statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


def main(script, requests):
    atexit.register(exit_without_teardown, statuses := [])
    sys.path[0] = str(Path(script).parent)
    preload()
    first, *streams = next_request(socket.socket(fileno=int(requests)))
    channel = socket.socket(fileno=first)
    with channel.makefile() as lines:
        request = json.loads(lines.readline())
    if pid := os.fork():
        os.setpgid(pid, pid)  # as the child does: it must hold before the caller knows the id
        for stream in streams:
            os.close(stream)
        supervise(pid, channel)
    os.setpgid(0, 0)
    channel.close()
    become(request, streams)
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as stop:
        if isinstance(stop.code, int):
            statuses.append(stop.code)
        raise


if __name__ == "__main__":
    main(*sys.argv[1:])
