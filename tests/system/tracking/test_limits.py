"""Calls from the public have a limit of their own, and cannot take the places of auctions."""

import socket
from contextlib import ExitStack

from harness.servers import Server, wait_until
from tests.support.auctions import example

STALLED = b"POST /v1/track HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{"


def test_stalled_public_calls_shed_only_their_own_kind(tmp_path, sqlite):
    def track():
        return server.post("/v1/track", json={"events": []}).status_code

    def stall_and_track(stack):
        line = socket.create_connection(("127.0.0.1", server.port))
        stack.enter_context(line).sendall(STALLED)
        return track()

    with Server(tmp_path, sqlite, max_in_flight=4, max_public_in_flight=6) as server:
        with ExitStack() as stack:
            # One more each time, since a stalled call is shed if `track` has the last place.
            wait_until(lambda: stall_and_track(stack) == 503)
            server.clear(example())
        wait_until(lambda: track() == 204)


def test_a_bad_token_needs_no_table(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        token = server.clear(example(tokens=True))["slots"][0]["winner"]["token"]
        server.sql("ALTER TABLE auctions RENAME TO elsewhere")
        for sent, status in ((token[::-1], 204), (token, 503)):
            body = {"events": [{"token": sent, "type": "click"}]}
            response = server.post("/v1/track", json=body, headers={"User-Agent": "Mozilla/5.0"})
            assert response.status_code == status
