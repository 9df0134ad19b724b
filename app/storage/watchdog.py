"""Cuts a PostgreSQL connection whose server has gone silent, which no driver time-out covers."""

import math
import socket
import threading
import time
from contextlib import suppress


class Watch:
    """One connection's deadline. Moving it takes no system call."""

    def __init__(self, descriptor: int, seconds: float) -> None:
        # A duplicate, since the driver may close its own and the number be used again.
        self._line = socket.socket(fileno=socket.dup(descriptor))
        self._lock = threading.Lock()
        self._deadline = time.monotonic() + seconds
        self.is_over = False

    def allow(self, seconds: float = math.inf) -> None:
        with self._lock:
            self._deadline = time.monotonic() + seconds

    def cut(self, *, only_if_late: bool = False) -> None:
        with self._lock:
            if only_if_late and time.monotonic() < self._deadline:
                return
            self.is_over = True
            with suppress(OSError):
                self._line.shutdown(socket.SHUT_RDWR)
            self._line.close()


class Watchdog:
    def __init__(self) -> None:
        self._watches: list[Watch] = []
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        threading.Thread(target=self._patrol, name="watchdog", daemon=True).start()

    def watch(self, descriptor: int, seconds: float) -> Watch:
        watch = Watch(descriptor, seconds)
        with self._lock:
            self._watches.append(watch)
            if self._stopped.is_set():
                watch.cut()
        return watch

    def stop(self) -> None:
        """Cut every connection, since nothing would end a wait on one from now on."""
        with self._lock:
            self._stopped.set()
            for watch in self._watches:
                watch.cut()

    def _patrol(self) -> None:
        while not self._stopped.wait(0.25):
            with self._lock:
                for watch in self._watches:
                    watch.cut(only_if_late=True)
                self._watches = [watch for watch in self._watches if not watch.is_over]
