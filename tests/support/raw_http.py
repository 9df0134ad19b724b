"""Speaking HTTP over a bare socket."""

import json
import socket
from http.client import HTTPResponse

from tests.support.auctions import example, unique

SALES = [("acme", 1120000), ("bolt", 1066667)]
GET = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
GZIP = {"Content-Encoding": "gzip"}


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=60)


def answer(line):
    response = HTTPResponse(line)
    response.begin()
    return response.status, json.loads(response.read())


def new_auction(size=0):
    return json.dumps(example(id=unique())).encode().ljust(size)
