"""What ordinary HTTP clients, proxies and monitors send, and what they need back."""

import gzip
import json
import socket
import time
from random import Random

import pytest

from tests.support.auctions import example, sales
from tests.support.raw_http import GET, GZIP, SALES, answer, connect, new_auction

UPGRADE = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
POST = b"POST /v1/auctions HTTP/1.1\r\nHost: localhost\r\n"


def sized(body):
    return b"Content-Length: %d\r\n\r\n%b" % (len(body), body)


def chunked(body):
    return b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)


@pytest.mark.parametrize("frame", [sized, chunked])
@pytest.mark.parametrize(("size", "piece"), [(0, 10**9), (0, 37), (500_000, 10**9)])
def test_an_offer_of_http2_is_declined_and_the_body_read(api, frame, size, piece):
    with connect(api) as line:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for offer in (UPGRADE, b"", UPGRADE):
            request = POST + offer + frame(new_auction(size))
            for start in range(0, len(request), piece):
                line.sendall(request[start : start + piece])
                time.sleep(0.001)
            status, cleared = answer(line)
            assert status == 201
            assert sales(cleared) == SALES


def test_an_offers_body_is_never_taken_for_a_request(api):
    hidden = GET + b"\r\n"
    with connect(api) as line:
        line.sendall(POST + UPGRADE + sized(hidden) + GET + UPGRADE + b"Connection: close\r\n\r\n")
        received = line.makefile("rb").read()
    assert [part[:3] for part in received.split(b"HTTP/1.1 ")[1:]] == [b"400", b"200"]
    assert b"not JSON" in received


@pytest.mark.parametrize(
    "sent",
    [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"GET /v1/auctions?from=2026-12-22 09:00 HTTP/1.1\r\n\r\n",
        b"CONNECT localhost:1 HTTP/1.1\r\n\r\n",
    ],
    ids=["HTTP/2", "a space", "CONNECT"],
)
def test_what_is_not_http_gets_a_problem_too(api, sent):
    with connect(api) as line:
        line.sendall(sent)
        status, problem = answer(line)
    assert (status, problem["status"]) == (400, 400)


@pytest.mark.parametrize("encoding", ["gzip", "GZIP", "x-gzip", "identity, gzip", None])
def test_a_gzip_body_is_the_same_request(api, encoding):
    body = new_auction()
    packed = gzip.compress(body[:50]) + gzip.compress(body[50:])
    headers = {"Content-Encoding": encoding} if encoding else {}
    response = api.post("/v1/auctions", content=packed, headers=headers)
    assert response.status_code == 201
    assert sales(response.json()) == SALES
    assert body in api.get(f"/v1/auctions/{response.json()['id']}").content


def test_events_may_be_compressed(api):
    event = {"auction": api.clear(example())["id"], "slot": "top", "type": "click"}
    packed = gzip.compress(json.dumps({"events": [event]}).encode())
    response = api.post("/v1/events", content=packed, headers=GZIP)
    assert response.json()["results"][0]["amount"] == "1.12"


@pytest.mark.parametrize("size", [2**16 - 1, 2**16, 2**16 + 1, 2**17, 2_000_000])
def test_gzip_of_any_size_arrives_whole(api, size):
    body = new_auction()
    body = bytes(Random(size).choices(b" \t\r\n", k=size - len(body))) + body
    response = api.post("/v1/auctions", content=gzip.compress(body, 1), headers=GZIP)
    assert response.status_code == 201


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda packed: packed[:-3], "cut short"),
        (lambda packed: packed[:-8] + bytes(8), "not valid gzip"),
        (lambda packed: packed + b"more", "not valid gzip"),
        (gzip.decompress, "not valid gzip"),
        (lambda packed: gzip.compress(b"") * 5000 + packed, "over 4,096 parts"),
        (lambda packed: b"", "empty"),
    ],
)
def test_bad_gzip_is_a_400(api, spoil, words):
    response = api.post("/v1/auctions", content=spoil(gzip.compress(new_auction())), headers=GZIP)
    assert response.status_code == 400
    assert words in response.json()["detail"]


@pytest.mark.parametrize("encoding", ["br", "deflate", "zstd", "gzip, gzip", "utf-8"])
def test_another_encoding_is_a_415(api, encoding):
    response = api.post("/v1/events", content=b"{}", headers={"Content-Encoding": encoding})
    assert (response.status_code, response.json()["status"]) == (415, 415)
    assert response.headers["accept-encoding"] == "gzip"


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/v1/auctions/none", "/console", "/docs"])
def test_head_is_get_without_the_body(api, path):
    head, got = api.http.head(path), api.get(path)
    assert (head.status_code, head.content) == (got.status_code, b"")
    assert head.headers["content-length"] == str(len(got.content))


def test_allow_lists_every_method_of_a_path(api):
    documented = api.get("/openapi.json").json()["paths"]
    assert {"get", "post"} <= documented["/v1/auctions"].keys()
    for path, operations in documented.items():
        response = api.http.request("OPTIONS", path)
        allowed = set(response.headers["allow"].lower().split(", "))
        assert response.status_code == 405
        assert allowed >= operations.keys()
        assert ("head" in allowed) == ("get" in allowed)
    assert api.http.put("/v1/auctions").headers["allow"] == "GET, HEAD, POST"
    assert api.http.head("/v1/events").headers["allow"] == "POST"
