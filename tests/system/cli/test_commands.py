"""`clearslot run`, `demo`, and settings that are wrong."""

import json
import socket

import numba
import pytest

from app.service.warmup import compile_progress
from harness.servers import CLEARSLOT, ROOT, Server, clearslot
from tests.support.auctions import auction, cpc, cpm, example, sales

pytestmark = pytest.mark.usefixtures("no_fork")


def test_a_bare_command_prints_its_help():
    done = clearslot()
    assert (done.returncode, done.stdout) == (0, clearslot("--help").stdout)
    assert "serve" in done.stdout


def test_compiling_shows_its_progress_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    double = numba.njit(lambda number: 2 * number)
    for is_shown in (True, False):
        with compile_progress():
            double(1)
        assert ("1 functions so far" in capsys.readouterr().err) == is_shown


def test_run_prints_a_table_and_touches_no_database(tmp_path):
    done = clearslot("run", ROOT / "examples/auction.json", cwd=tmp_path)
    rows = [line.split() for line in done.stdout.splitlines()]
    assert ["side", "bolt", "1.066667", "per", "click", "32.00"] in rows
    assert (done.returncode, list(tmp_path.iterdir())) == (0, [])


def test_run_reads_standard_input_and_prints_json():
    done = clearslot("run", "-", "--json", stdin=json.dumps(example()).encode("utf-16"))
    assert sales(json.loads(done.stdout)) == [("acme", 1120000), ("bolt", 1066667)]


def test_run_shows_names_as_text():
    done = clearslot("run", "-", stdin=json.dumps(auction(cpm("[red]a[/x] :smile:", 1))).encode())
    assert "[red]a[/x] :smile:" in done.stdout


def test_run_escapes_a_name_that_the_terminal_cannot_show(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = clearslot("run", "-", stdin=json.dumps(auction(cpm("Zoë", 1))).encode())
    assert (done.returncode, r"Zo\xeb" in done.stdout) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (
            ["run", "-"],
            {"stdin": json.dumps(auction(cpc("a", 1, 5))).encode()},
            "/bids/0/ctr: This",
        ),
        (["run", "none.json"], {}, "none.json: No such file"),
        (["run", "-"], {"stdin": b"{}" * 9, "max_body_bytes": 10}, "limit of 10 bytes"),
        (["serve"], {"port": "eighty"}, "CLEARSLOT_PORT"),
        (["serve", "--workers", "2"], {}, "PostgreSQL"),
        (["migrate"], {"database_url": "mysql://host/ads"}, "must be sqlite:///FILE or"),
        (["migrate"], {"database_url": "sqlite:///no/folder.db"}, "Cannot use the database"),
    ],
)
def test_a_mistake_gets_one_clear_line(tmp_path, arguments, options, words):
    done = clearslot(*arguments, cwd=tmp_path, **options)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr


def test_a_crash_in_an_audit_is_not_taken_for_a_mismatch(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise ImportError('a broken install')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = clearslot("audit", "--file", ROOT / "tests/released/1.0-export.jsonl")
    assert (done.returncode, "a broken install" in done.stderr) == (2, True)


def test_a_new_key_names_its_database_in_full(tmp_path):
    done = clearslot("keys", "create", "--role", "audit", cwd=tmp_path)
    assert str(tmp_path / "clearslot.db") in done.stderr


def test_a_port_in_use_is_named(sqlite):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = clearslot("serve", "--port", taken.getsockname()[1], database_url=sqlite)
    assert done.returncode == 2
    assert "--port" in done.stderr


def test_the_demo_serves_billed_auctions_from_a_scratch_database(tmp_path, sqlite):
    with Server(tmp_path, sqlite, command=[*CLEARSLOT, "demo", "--auctions", "50"]) as server:
        assert len(server.get("/v1/auctions?limit=99").json()["items"]) == 50
        assert server.get("/v1/reports/spend").json()["rows"]
        assert server.get("/v1/auctions/demo-0001/replay").json()["verdict"] == "confirmed"
    assert list(tmp_path.iterdir()) == [server.log_file]
