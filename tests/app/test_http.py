"""What ordinary HTTP clients, proxies and monitors send, and what they need back."""

import gzip
import json
import shutil
import socket
import subprocess
import sys
import time
from http.client import HTTPResponse
from random import Random

import pytest

from tests.conftest import require
from tests.support.auctions import example, sales, unique
from tests.support.servers import Server, scratch_database, wait_until

SALES = [("acme", 1120000), ("bolt", 1066667)]
UPGRADE = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
POST = b"POST /v1/auctions HTTP/1.1\r\nHost: localhost\r\n"
GET = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
GZIP = {"Content-Encoding": "gzip"}
LIMIT = 200_000

WITH_A_BUG = """
from app.cli import main
from app.service.health import router

@router.get("/v1/bug")
@router.get("/console/bug")
async def bug():
    raise KeyError("a secret bid")

main()
"""
JAVA = """
import java.net.URI;
import java.net.http.*;

class Post {
    public static void main(String[] arguments) throws Exception {
        var client = HttpClient.newHttpClient();
        var request = HttpRequest.newBuilder(URI.create(arguments[0]))
            .POST(HttpRequest.BodyPublishers.ofString(arguments[1])).build();
        for (int n = 0; n < 2; n++) {
            var response = client.send(request, HttpResponse.BodyHandlers.ofString());
            System.out.println(response.statusCode());
        }
    }
}
"""


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """A server with small limits, and routes that fail."""
    folder = tmp_path_factory.mktemp("odd")
    command = [sys.executable, "-c", WITH_A_BUG, "serve"]
    with (
        scratch_database("sqlite", folder) as url,
        Server(folder, url, command, max_body_bytes=LIMIT, keep_alive_seconds=1) as server,
    ):
        yield server


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=60)


def answer(line):
    response = HTTPResponse(line)
    response.begin()
    return response.status, json.loads(response.read())


def new_auction(size=0):
    return json.dumps(example(id=unique())).encode().ljust(size)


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


@pytest.mark.parametrize("flags", [[], ["-H", "Expect: 100-continue"]])
def test_curl_with_http2(api, flags):
    require(shutil.which("curl"), "no curl on PATH")
    command = ["curl", "-sS", "--http2", *flags, "-d", new_auction(), f"{api.url}/v1/auctions"]
    assert sales(json.loads(subprocess.check_output(command))) == SALES


def test_javas_default_client(api, tmp_path):
    require(shutil.which("javac"), "no Java development kit on PATH")
    (tmp_path / "Post.java").write_text(JAVA)
    command = ["java", tmp_path / "Post.java", f"{api.url}/v1/auctions", new_auction()]
    assert subprocess.check_output(command).split() == [b"201", b"200"]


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


def test_the_limit_is_on_decoded_bytes_and_their_room_is_given_back(odd):
    for size, status in [(LIMIT, 201), (LIMIT + 1, 413), (100 * LIMIT, 413)] * 8:
        response = odd.post("/v1/auctions", content=gzip.compress(new_auction(size)), headers=GZIP)
        assert response.status_code == status
    assert "200,000 bytes once it is decompressed" in response.text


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


@pytest.mark.parametrize(
    ("path", "media"), [("/v1/bug", "application/problem+json"), ("/console/bug", "text/html")]
)
def test_a_bug_is_a_problem_that_leads_to_the_log(odd, path, media):
    before = odd.metric('refusals_total{reason="error"}')
    response = odd.get(path)
    assert response.status_code == 500
    assert response.headers["content-type"].startswith(media)
    assert "X-Request-ID" in response.text
    assert odd.metric('refusals_total{reason="error"}') == before + 1
    lines = [line for line in odd.log_lines() if line.get("exception") == "KeyError"]
    assert [line["request_id"] for line in lines].count(response.headers["x-request-id"]) == 1
    assert "secret" not in response.text + odd.log()


@pytest.mark.slow
def test_an_idle_connection_lasts_as_long_as_the_setting_says(api, odd):
    with connect(api) as usual, connect(odd) as brief:
        for line in (usual, brief):
            line.sendall(GET + b"\r\n")
            assert answer(line)[0] == 200
        assert brief.recv(1) == b""
        time.sleep(5)  # Uvicorn's own default
        usual.sendall(GET + b"\r\n")
        assert answer(usual)[0] == 200


def zero_refusals(server):
    lines = server.get("/metrics").text.splitlines()
    prefix = "clearslot_refusals_total"
    return {line.split('"')[1] for line in lines if line.startswith(prefix) and line[-4:] == " 0.0"}


@pytest.mark.parametrize("workers", [1, 2])
def test_refusal_counters_exist_before_the_first_refusal(tmp_path, request, workers):
    database = request.getfixturevalue("sqlite" if workers == 1 else "postgresql")
    with Server(tmp_path, database, workers=workers) as server:
        before = zero_refusals(server)
        assert before >= {"database", "overloaded", "error", "over_budget", "not_found"}
        server.get("/nowhere")
        wait_until(lambda: zero_refusals(server) == before - {"not_found"})
