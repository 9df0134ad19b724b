"""A fixed number of places for connections, which threads get in the order that they asked."""

import threading
from collections import deque
from queue import Empty, SimpleQueue

from app.storage.link import Link, UnusableError

Place = Link | None  # None is the right to open a connection


class Pool:
    def __init__(self, size: int) -> None:
        self._free: deque[Place] = deque([None] * size)
        self._waiting: deque[SimpleQueue[Place]] = deque()
        self._lock = threading.Lock()
        self._closed = False

    def take(self, seconds: float) -> Place:
        with self._lock:
            if self._free:
                return self._free.pop()
            turn: SimpleQueue[Place] = SimpleQueue()
            self._waiting.append(turn)
        try:
            return turn.get(timeout=seconds)
        except Empty:
            self._leave_queue(turn)
            raise UnusableError(f"no connection came free in {seconds:g} seconds") from None
        except BaseException:
            self._leave_queue(turn)
            raise

    def give_back(self, place: Place) -> None:
        """Straight to the longest waiter, or a thread in a loop would take it again first."""
        with self._lock:
            if place and self._closed:
                place.close()
                place = None
            if self._waiting:
                self._waiting.popleft().put(place)
            elif place:
                self._free.append(place)  # on top, so that no more are opened than are needed
            else:
                self._free.appendleft(None)

    def close_idle(self) -> None:
        with self._lock:
            for link in filter(None, self._free):
                link.close()
            self._free = deque([None] * len(self._free))

    def close(self) -> None:
        self._closed = True
        self.close_idle()

    def _leave_queue(self, turn: SimpleQueue[Place]) -> None:
        with self._lock:
            if turn.empty():
                self._waiting.remove(turn)
                return
        self.give_back(turn.get())  # its turn came at the last moment
