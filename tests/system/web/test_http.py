"""HTTP with other programs as clients, and with servers that have their own settings."""

import gzip
import json
import shutil
import subprocess
import sys
import time

import pytest

from harness.servers import Server, scratch_database, wait_until
from tests.support.auctions import sales
from tests.support.needs import require
from tests.support.raw_http import GET, GZIP, SALES, answer, connect, new_auction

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
    """A server with a small limit, and routes that fail."""
    folder = tmp_path_factory.mktemp("odd")
    command = [sys.executable, "-c", WITH_A_BUG, "serve"]
    with (
        scratch_database("sqlite", folder) as url,
        Server(folder, url, command, max_body_bytes=LIMIT) as server,
    ):
        yield server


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


def test_the_limit_is_on_decoded_bytes_and_their_room_is_given_back(odd):
    for size, status in [(LIMIT, 201), (LIMIT + 1, 413), (100 * LIMIT, 413)] * 8:
        response = odd.post("/v1/auctions", content=gzip.compress(new_auction(size)), headers=GZIP)
        assert response.status_code == status
    assert "200,000 bytes once it is decompressed" in response.text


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


def test_an_idle_connection_lasts_as_long_as_the_setting_says(api, tmp_path, sqlite):
    with (  # not a shared server, which might close another test's connection as it is reused
        Server(tmp_path, sqlite, keep_alive_seconds=1) as hasty,
        connect(api) as usual,
        connect(hasty) as brief,
    ):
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
