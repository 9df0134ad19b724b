"""A loopback TCP proxy that can cut its connections or go silent, to stand in for a bad network."""

import socket
import threading
from contextlib import suppress

_READY_FOR_QUERY = b"Z\0\0\0\5"  # how PostgreSQL ends a login


class Proxy:
    def __init__(self, host, port):
        self._target = (host, port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        self._silent = set()
        self._state = "up"
        self.answers_to_lose = 0
        self.logins_silenced = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        _close(self._listener)

    def cut(self):
        self._state = "cut"
        for line in list(self._sockets):
            _close(line)

    def silence(self):
        """Connections stay open and carry nothing, for good."""
        self._state = "silent"
        self._silent.update(self._sockets)

    def silence_after_login(self):
        """Connections are cut. New ones carry a PostgreSQL login, and then nothing, for good."""
        self.cut()
        self._state = "logins only"

    def restore(self):
        self._state = "up"

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                if self._state == "cut":
                    _close(near)
                    continue
                far = socket.create_connection(self._target)
                # Before a cut or a pump can close them, since an error here would end this loop.
                for line in (near, far):
                    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets += [near, far]
                for source, sink in ((near, far), (far, near)):
                    arguments = (source, sink, source is far)
                    threading.Thread(target=self._pump, args=arguments, daemon=True).start()

    def _pump(self, source, sink, is_answer):
        with suppress(OSError):
            while data := source.recv(65536):
                if is_answer and self.answers_to_lose:
                    self.answers_to_lose -= 1
                    break
                if self._state == "silent":
                    self._silent.update((source, sink))
                if source not in self._silent:
                    if self._state == "logins only" and is_answer and _READY_FOR_QUERY in data:
                        self._silent.update((source, sink))
                        self.logins_silenced += 1
                    sink.sendall(data)
        if source not in self._silent or not is_answer:
            _close(source)
            _close(sink)


def _close(line):
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
    line.close()
