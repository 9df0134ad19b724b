"""For tests of the clients: the async one without `await`, and a service that answers as told."""

import asyncio
import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from clearslot import AsyncClient


class Awaited:
    """An `AsyncClient` whose every call is run to its end."""

    def __init__(self, url, **options):
        self._client = AsyncClient(url, **options)
        self._runner = asyncio.Runner()

    def __getattr__(self, name):
        method = getattr(self._client, name)
        return lambda *arguments, **options: self._runner.run(method(*arguments, **options))

    def close(self):
        self.aclose()
        self._runner.close()


def http_answer(status, content, *headers):
    body = json.dumps(content)
    lines = [f"HTTP/1.0 {status} X", f"Content-Length: {len(body)}", *headers, "", body]
    return "\r\n".join(lines).encode()


class Stub(ThreadingHTTPServer):
    """Answers each POST with `at_once`, and then `slowly` at twenty bytes a second.
    With `None`, it never answers.
    """

    request_queue_size = 1000

    def __init__(self, at_once, slowly=b""):
        super().__init__(("127.0.0.1", 0), _Answering)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.at_once, self.slowly = at_once, slowly
        self.bodies = []
        self.finished, self.hung_up, self.stopped = (threading.Event() for _ in range(3))
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.stopped.set()
        self.shutdown()
        self.server_close()


class _Answering(BaseHTTPRequestHandler):
    def do_POST(self):
        stub = self.server
        with suppress(ConnectionError, json.JSONDecodeError):
            stub.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            if stub.at_once is None:
                stub.stopped.wait()
                return
            self.wfile.write(stub.at_once)
            for byte in stub.slowly:
                if not stub.stopped.wait(0.05):
                    self.wfile.write(bytes([byte]))
            stub.finished.set()
            return
        stub.hung_up.set()
