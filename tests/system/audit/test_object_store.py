"""An archive in a mock of S3 on loopback. A failure of the store is never called tampering."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from harness.in_process import opened
from harness.servers import ROOT, clearslot

SAMPLE = ROOT / "tests/released/1.1-archive"
FILES = {f"day/{f.relative_to(SAMPLE)}": f.read_bytes() for f in SAMPLE.rglob("*") if f.is_file()}
WINDOW = {"event_window_days": 1e-7}  # under which the sample's prune was made
CODES = {403: "AccessDenied", 404: "NoSuchBucket", 503: "SlowDown"}


class Handler(BaseHTTPRequestHandler):
    """Serves `FILES` from the bucket `books`, unless `failure` gives a status for the request."""

    def do_GET(self):
        url = urlsplit(self.path)
        bucket, _, key = unquote(url.path)[1:].partition("/")
        if status := self.server.failure(self.command, unquote(self.path)) or (
            bucket != "books" and 404
        ):
            self.answer(status, f"<Error><Code>{CODES[status]}</Code></Error>".encode())
        elif not key:
            self.answer(200, listing(parse_qs(url.query).get("prefix", [""])[0]))
        else:
            self.answer(200 if key in FILES else 404, FILES.get(key, b""))

    do_HEAD = do_PUT = do_POST = do_GET  # noqa: N815

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def log_message(self, *_):
        pass


def listing(prefix):
    inside = {key[len(prefix) :].partition("/")[:2] for key in FILES if key.startswith(prefix)}
    items = (
        f"<CommonPrefixes><Prefix>{prefix}{name}/</Prefix></CommonPrefixes>"
        if slash
        else f"<Contents><Key>{prefix}{name}</Key><Size>1</Size></Contents>"
        for name, slash in sorted(inside)
    )
    return f"<ListBucketResult>{''.join(items)}</ListBucketResult>".encode()


@pytest.fixture
def store(monkeypatch):
    for name, value in (
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ("AWS_MAX_ATTEMPTS", "1"),
    ):
        monkeypatch.setenv(name, value)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        options = f"region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{server.server_port}"
        server.url = lambda path, secret="hunter2": f"s3://dummy:{secret}@{path}?{options}"
        server.failure = lambda method, path: None
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def cannot_run(*arguments, **settings):
    done = clearslot(*arguments, **WINDOW, **settings)
    assert done.returncode == 2, done.stdout
    assert "FINDING" not in done.stdout
    assert "hunter" not in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def test_an_archive_in_a_store_is_audited(store):
    done = clearslot("audit", "--archive", store.url("books/day"), **WINDOW)
    assert (done.returncode, done.stdout[:24]) == (0, "11 audited: 11 confirmed"), done.stderr


@pytest.mark.parametrize(
    ("status", "method", "file"),
    [
        (503, "HEAD", "cited_ads.parquet"),
        (503, "GET", "cited_ads.parquet"),
        (503, "GET", "ledger/00000000.parquet"),
        (403, "HEAD", "manifest.json"),
    ],
)
def test_a_file_that_the_store_refuses_is_named_and_is_no_finding(store, status, method, file):
    store.failure = lambda asked, path: asked == method and path.endswith(file) and status
    said = cannot_run("audit", "--archive", store.url("books/day"))
    assert f"Cannot read {file} in the archive s3://dummy:***@books/day" in said


def test_a_refused_listing_or_write_and_a_missing_bucket_are_named(store, sqlite):
    assert "no such folder or bucket" in cannot_run("audit", "--archive", store.url("lost/day"))
    store.failure = lambda method, path: "prefix=day/wins" in path and 403
    assert "ACCESS_DENIED" in cannot_run("audit", "--archive", store.url("books/day"))
    with opened(sqlite):
        store.failure = lambda method, path: method in ("PUT", "POST") and 403
        assert "ACCESS_DENIED" in cannot_run("archive", store.url("books/new"), database_url=sqlite)
        store.failure = lambda method, path: None
        assert "lost" in cannot_run("archive", store.url("lost/new"), database_url=sqlite)


def test_a_secret_in_an_address_is_never_echoed(store, sqlite):
    with opened(sqlite):
        for arguments in (
            ("audit", "--archive", store.url("books/day/wins")),
            ("audit", "--archive", store.url("books/day", "hunter/ 2")),
            ("audit", "--archive", store.url("books/day", "12/hunter2")),
            ("audit", "--archive", store.url("books/day") + "&session_token=hunter3"),
            ("audit", "--file", store.url("books/day")),
            ("audit", "--json", store.url("books/day")),
            ("archive", store.url("books/day")),
        ):
            assert "***" in cannot_run(*arguments, database_url=sqlite)
