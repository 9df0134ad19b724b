"""Load that wrk cannot make: calls that depend on answers, and arrivals on a timetable.

It goes only to a server that the benchmark started on loopback, and ends with its list or its time.
"""

import select
import socket
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack
from itertools import cycle
from time import perf_counter

from harness.servers import Server

Call = tuple[str, bytes]  # a path and a body to post
Caller = Generator[Call, bytes, None]  # is sent each answer's body


class _Line:
    def __init__(self, server: Server, stack: ExitStack) -> None:
        self.socket = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fileno = self.socket.fileno
        self._key = server.http.headers.get("Authorization", "").encode()
        self._received = b""

    def send(self, path: str, body: bytes) -> None:
        head = b"POST %b HTTP/1.1\r\nHost: localhost\r\nAuthorization: %b\r\n"
        head += b"Content-Length: %d\r\n\r\n"
        self.socket.sendall(head % (path.encode(), self._key, len(body)) + body)

    def receive(self) -> bytes | None:
        """The answer's body, once it is whole. A refusal is quicker than an answer, so it fails."""
        if not (data := self.socket.recv(2**20)):
            raise SystemExit("The server closed a connection.")
        self._received += data
        head, whole, body = self._received.partition(b"\r\n\r\n")
        length = head.partition(b"content-length:")[2] or b"0"  # a 204 has none
        if not whole or len(body) < int(length.split()[0]):
            return None
        if not head.startswith(b"HTTP/1.1 20"):
            raise SystemExit(f"A request failed: {body[:300]!r}")
        self._received = b""
        return body


def converse(server: Server, callers: Iterable[Caller]) -> float:
    """Run each caller to its end on a connection of its own, and return the seconds taken."""
    with ExitStack() as stack:
        lines = {_Line(server, stack): caller for caller in callers}
        started = perf_counter()
        ready: list[tuple[_Line, bytes | None]] = [(line, None) for line in lines]
        while True:
            for line, answer in ready:
                try:
                    line.send(*lines[line].send(answer))
                except StopIteration:
                    del lines[line]
            if not lines:
                return perf_counter() - started
            if not (readable := select.select(lines, [], [], 60)[0]):
                raise SystemExit("The server stopped answering.")
            ready = [(line, answer) for line in readable if (answer := line.receive()) is not None]


def steady(
    server: Server, bodies: Sequence[bytes], per_second: float, seconds: float
) -> list[float]:
    """Each auction's wait, timed from when it was due and not from when it could be sent."""
    with ExitStack() as stack:
        idle = deque(_Line(server, stack) for _ in range(128))
        start, turns = perf_counter() + 0.1, cycle(bodies)
        due = deque(start + n / per_second for n in range(int(per_second * seconds)))
        busy: dict[_Line, float] = {}
        waits = []
        while due or busy:
            if perf_counter() > start + seconds + 60:
                raise SystemExit("The server fell a minute behind.")
            while due and idle and due[0] <= perf_counter():
                busy[line := idle.pop()] = due.popleft()
                line.send("/v1/auctions", next(turns))
            pause = max(0, due[0] - perf_counter()) if due and idle else 1
            for line in select.select(busy, [], [], pause)[0]:
                if line.receive() is not None:
                    waits.append(perf_counter() - busy.pop(line))
                    idle.append(line)
        return waits
