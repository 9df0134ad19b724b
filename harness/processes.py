"""Starting programs, each in a process group of its own.

Loading Clearslot takes seconds, and the tests start it hundreds of times. So within `forking()`,
the `clearslot` command is forked from `harness.forkserver`, which has already loaded it. It is
still a real process, with its own arguments, environment, folder, streams, signals and exit status.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

CLEARSLOT = [str(Path(sys.executable).with_name("clearslot"))]

_forkserver = None


@contextmanager
def forking():
    """Only on Linux, since other systems' libraries are not safe to use after a fork."""
    global _forkserver
    with closing(ForkServer()) as server:
        _forkserver = server if sys.platform == "linux" else None
        try:
            yield
        finally:
            _forkserver = None


def start(command, env, cwd=None, stdin=None, stdout=None, stderr=None):
    """Like `subprocess.Popen`, with streams that are open files."""
    command = list(map(str, command))
    if _forkserver and _forkserver.can_run(command, env):
        return _forkserver.fork(command, env, cwd, (stdin, stdout, stderr))
    return subprocess.Popen(
        command, env=env, cwd=cwd, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
    )


def kill_group(process):
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def run(command, env, cwd=None, stdin=b"", timeout=600):
    """Like `subprocess.run`, through pipes. The output comes back as text."""

    def feed(pipe):
        with suppress(BrokenPipeError), pipe:
            pipe.write(stdin)

    with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
        (its_in, to_in), (from_out, its_out), (from_err, its_err) = (_pipe(stack) for _ in range(3))
        with its_in, its_out, its_err:
            process = start(command, env, cwd, its_in, its_out, its_err)
        pool.submit(feed, to_in)
        outputs = [pool.submit(pipe.read) for pipe in (from_out, from_err)]
        try:
            status = process.wait(timeout)
        finally:
            kill_group(process)
        return subprocess.CompletedProcess(command, status, *(o.result().decode() for o in outputs))


def _pipe(stack):
    ends = zip(os.pipe(), ("rb", "wb"), strict=True)
    return [stack.enter_context(os.fdopen(end, mode)) for end, mode in ends]


class ForkServer:
    """The caller's side of `harness.forkserver`, which is started when it is first needed."""

    def __init__(self):
        self._environment = _read_at_start(os.environ)
        self._process = self._requests = None
        self._lock = threading.Lock()

    def can_run(self, command, env):
        """A copy cannot heed a variable that is read as Python starts, such as PYTHONPATH."""
        return (
            command[:1] == CLEARSLOT
            and _read_at_start(env) == self._environment
            and not os.environ.get("CLEARSLOT_TEST_NO_FORK")
        )

    def fork(self, command, env, cwd, streams):
        channel, theirs = socket.socketpair()
        with self._lock, theirs:
            if not self._process:
                self._start()
            descriptors = [stream.fileno() if stream else n for n, stream in enumerate(streams)]
            socket.send_fds(self._requests, [b"."], [theirs.fileno(), *descriptors])
        request = {"command": command, "env": env, "cwd": str(Path(cwd or ".").absolute())}
        channel.sendall(json.dumps(request).encode() + b"\n")
        return ForkedProcess(command, channel)

    def _start(self):
        self._requests, theirs = socket.socketpair()
        script = Path(__file__).with_name("forkserver.py")
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, script, *CLEARSLOT, str(theirs.fileno())],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

    def close(self):
        if self._process:
            self._requests.close()
            self._process.kill()
            self._process.wait()


def _read_at_start(env):
    return {k: v for k, v in env.items() if not k.startswith(("CLEARSLOT_", "PYTEST_"))}


class ForkedProcess:
    """What the harness needs of `subprocess.Popen`, for a process that is not our own child."""

    def __init__(self, command, channel):
        self.args, self.returncode = command, None
        self._ended = threading.Event()
        lines = channel.makefile()
        self.pid = int(lines.readline())
        threading.Thread(target=self._await_status, args=(channel, lines), daemon=True).start()

    def _await_status(self, channel, lines):
        with channel, lines:
            self.returncode = int(lines.readline())
        self._ended.set()

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        if not self._ended.wait(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
