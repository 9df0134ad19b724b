"""Cuts a PostgreSQL connection whose server has gone silent, which no driver time-out covers."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Watchdog:
    def __init__(self) -> None:
        self._deadlines: dict[socket.socket, float] = {}
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        threading.Thread(target=self._patrol, name="watchdog", daemon=True).start()

    @contextmanager
    def watch(self, descriptor: int, seconds: float) -> Iterator[None]:
        # A duplicate, since the driver may close its own and the number be used again.
        with socket.socket(fileno=socket.dup(descriptor)) as line:
            with self._lock:
                self._deadlines[line] = time.monotonic() + seconds
            try:
                yield
            finally:
                with self._lock:
                    del self._deadlines[line]

    def stop(self) -> None:
        self._stopped.set()

    def _patrol(self) -> None:
        while not self._stopped.wait(0.25):
            with self._lock:
                for line, deadline in self._deadlines.items():
                    if deadline < time.monotonic():
                        with suppress(OSError):
                            line.shutdown(socket.SHUT_RDWR)
