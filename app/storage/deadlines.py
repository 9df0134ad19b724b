"""Ends transactions that run past their time, which neither driver would do by itself."""

import math
import threading
import time
from collections.abc import Callable
from weakref import WeakSet

# A deadline is this much later than PostgreSQL's own time-out, which leaves nothing running there.
GRACE_SECONDS = 1


class Deadline:
    """The time at which to stop what a connection is doing. Moving it takes no system call."""

    def __init__(self, stop: Callable[[], None], seconds: float) -> None:
        self._stop = stop
        self._lock = threading.Lock()
        self._ends_at = time.monotonic() + seconds
        self.is_over = False

    def allow(self, seconds: float = math.inf) -> None:
        """Moves the deadline to some seconds from now, or by default lifts it."""
        with self._lock:
            self._ends_at = time.monotonic() + seconds

    def enforce(self, *, only_if_late: bool = False) -> None:
        with self._lock:
            if not only_if_late or time.monotonic() >= self._ends_at:
                self.is_over = True
                self._stop()


class Watchdog:
    """A thread that enforces deadlines, for as long as their connections exist."""

    def __init__(self) -> None:
        self._deadlines: WeakSet[Deadline] = WeakSet()
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        threading.Thread(target=self._enforce_late_ones, name="watchdog", daemon=True).start()

    def watch(self, stop: Callable[[], None], seconds: float = math.inf) -> Deadline:
        """Has `stop` called from another thread, again and again, while the deadline is past."""
        deadline = Deadline(stop, seconds)
        with self._lock:
            self._deadlines.add(deadline)
            if self._stopped.is_set():
                deadline.enforce()
        return deadline

    def stop(self) -> None:
        """Stops every connection, since nothing would end a wait on one from now on."""
        with self._lock:
            self._stopped.set()
            for deadline in self._deadlines:
                deadline.enforce()

    def _enforce_late_ones(self) -> None:
        while not self._stopped.wait(0.25):
            with self._lock:
                for deadline in self._deadlines:
                    deadline.enforce(only_if_late=True)
