"""Uvicorn's HTTP/1.1, with two changes.

It declines an upgrade and still reads the request's body. Java's client and `curl --http2` offer
`Upgrade: h2c` with an ordinary request. httptools stops at the end of such a request's head, so
that head is parsed again without the offer.

And it sends an answer's head together with its body, which saves a system call on each side.
"""

import asyncio
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.core.errors import MalformedError
from app.web.bodies import ARRIVED, problem_response

_NOT_HTTP = (
    "The request is not valid HTTP/1.1. Percent-encode the URL, and send it without TLS "
    "or HTTP/2, which are for a proxy in front of the service."
)


class _JoiningTransport:
    """Holds back the head of a 200 or 201 until the next write, or else the loop's next turn."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._loop = transport, asyncio.get_running_loop()
        self._head = b""
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith((b"HTTP/1.1 200", b"HTTP/1.1 201")):
            self._head = data
            self._loop.call_soon(self._flush)
        else:
            data, self._head = self._head + data, b""
            self._transport.write(data)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        if self._head and not self.is_closing():
            self.write(b"")


class Http11(HttpToolsProtocol):
    """Uvicorn's protocol, changed to decline upgrades and to send each answer in one write."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _JoiningTransport(transport)))

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as stop:
                if self.parser.get_method() == b"CONNECT":
                    break
                data = self._head_without_upgrade() + data[stop.args[0] :]
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as Uvicorn's
            except httptools.HttpParserError:
                break
        self._refuse(MalformedError(_NOT_HTTP))

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()
            self.scope[ARRIVED] = True  # type: ignore[literal-required]

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        start = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)
        return _head(start, [header for header in self.headers if header[0] != b"upgrade"])

    def _refuse(self, error: MalformedError) -> None:
        self.app_state["worker"].refusals.labels(error.reason).inc()
        self.logger.warning("invalid HTTP request")
        response = problem_response(error)
        headers = [*response.raw_headers, (b"connection", b"close")]
        self.transport.write(_head(b"HTTP/1.1 400 Bad Request", headers) + response.body)
        self.transport.close()


def _head(start: bytes, headers: list[tuple[bytes, bytes]]) -> bytes:
    return b"\r\n".join([start, *map(b": ".join, headers), b"", b""])
