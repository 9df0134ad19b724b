"""`clearslot audit` catches every edit of an auction, and raises no false alarm."""

import gzip
import json

import pytest
from msgspec.structs import replace

from app.audit import export
from harness.in_process import audit, run
from harness.servers import clearslot
from harness.synthetic import synthetic_auction
from tests.support.auctions import example
from tests.support.clearing import cleared, fill
from tests.support.markets import random_auction, seeded, wild_auction
from tests.support.records import EDITS, edited, exported, forged


def found(result):
    return [(d["slot"], d["field"], d["stored"], d["expected"]) for d in result["differences"]]


def test_edits_in_the_database_are_caught(own_server):
    server = own_server
    for number, (part, old, new, difference) in enumerate(EDITS.values()):
        server.post("/v1/auctions", content=json.dumps(example(id=f"a{number}")))
        ((stored,),) = server.sql(f"SELECT {part} FROM auctions WHERE id = 'a{number}'")
        tampered = bytes(stored).replace(old.encode(), new.encode())
        server.sql(f"UPDATE auctions SET {part} = :new WHERE id = 'a{number}'", new=tampered)
        result = server.get(f"/v1/auctions/a{number}/replay").json()
        assert (result["verdict"], result["checks"]["digest"]) == ("mismatch", False)
        assert difference in found(result)
        assert server.get(f"/v1/auctions/a{number}/explanation").status_code == 409
        assert "Mismatch" in server.get(f"/console/auctions/a{number}").text

    changes = ["created_at = created_at - 1", "seed = 5", "currency = 'EUR'", "engine = '0'"]
    changes += ["format = 'other'", "created_at = 4611686018427387904"]
    if server.database_url.startswith("sqlite"):  # where a column takes any type
        changes += ["created_at = 'noon'", "seed = 'x'", "outcome = replace(outcome, '56', '55')"]
        changes += ["digest = CAST(x'ff' AS TEXT)", "request = 5", "currency = x'00'"]
    for number, change in enumerate(changes):
        server.clear(example(id=f"b{number}"))
        server.sql(f"UPDATE auctions SET {change} WHERE id = 'b{number}'")
        assert server.get(f"/v1/auctions/b{number}/replay").json()["verdict"] == "mismatch", change
        assert server.get(f"/console/auctions/b{number}").status_code == 200

    server.clear(example(id="untouched"))
    assert server.get("/v1/auctions").json()["damaged"] == ["a6"]
    assert server.get("/console/auctions").status_code == 200
    from_export = {"stdin": server.command("export").stdout.encode()}
    for done in (
        server.command("audit", "--json"),
        clearslot("audit", "--json", "--file", "-", **from_export),
    ):
        summary = json.loads(done.stdout)
        assert (done.returncode, summary["confirmed"]) == (1, 1)
        assert len(summary["mismatches"]) == summary["mismatched"] == len(EDITS) + len(changes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_edits_in_an_export_are_caught_even_after_windows(tmp_path, encoding):
    record = cleared(example(id="good", labels={"query": "größe\u2028"})).record
    bad = [replace(record, id=name, **edited(record, name)) for name in ("price", "winner", "bid")]
    bad.append(replace(record, id="time", created_at="2020" + record.created_at[4:]))
    bad = [replace(r, digest=forged(record, id=r.id).digest) for r in bad]
    lines = [*map(export.to_line, [record, *bad]), "", export.to_line(record)[:-9], "[]"]
    (tmp_path / "export").write_text("\r\n".join(lines), encoding, newline="")

    done = clearslot("audit", "--file", tmp_path / "export", cwd=tmp_path)
    assert done.returncode == 1
    named = [line[9:] for line in done.stdout.splitlines() if line.startswith("MISMATCH")]
    assert named == ["price", "winner", "bid", "time", "line 7", "line 8"]
    assert "slot top, price_cpm: stored 57.0, expected 56.0" in done.stdout
    assert "7 audited: 1 confirmed, 6 mismatched" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["export"]


def test_ten_thousand_untouched_auctions_raise_no_alarm(sqlite):
    def any_auction(random):
        kind = random.random()
        if kind < 0.05:
            return synthetic_auction(random, 20, 4, random.choice(("plain", "ties", "caps")))
        return wild_auction(random) if kind < 0.25 else random_auction(random)

    fill(sqlite, [cleared(any_auction(random)) for random in seeded(10_000, salt=9)])
    done = clearslot("audit", "--exact", "--json", database_url=sqlite)  # runs both arithmetics
    summary = json.loads(done.stdout)
    assert (summary["mismatches"], done.returncode) == ([], 0)
    assert summary["confirmed"] == summary["identical"] == 10_000


def test_audit_selects_by_id_and_time_and_says_when_it_cannot_run(database, tmp_path):
    day = 86_400 * 10**6
    fill(database, [cleared(example(id=f"day-{n}"), n * day) for n in (1, 2, 3)])
    (tmp_path / "export").write_text(clearslot("export", database_url=database).stdout)
    for source in (["--database-url", database], ["--file", tmp_path / "export"]):
        done = clearslot("audit", "--from", "1970-01-03", "--to", "1970-01-04", *source)
        assert (done.returncode, done.stdout[:22]) == (0, "1 audited: 1 confirmed")
        done = clearslot("audit", "day-1", "day-3", "day-9", *source)
        assert (done.returncode, done.stdout[:22]) == (2, "2 audited: 2 confirmed")
        assert "not found: day-9" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((), "no database"), (("--file", "none"), "none: No such file"), (("--to", "x"), "ISO 8601")],
)
def test_an_audit_that_cannot_run_exits_2_and_creates_nothing(tmp_path, arguments, words):
    done = clearslot("audit", *arguments, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert words in done.stderr


def test_an_audit_of_nothing_says_so(tmp_path, sqlite):
    (export := tmp_path / "export").touch()
    done = clearslot("audit", "--file", export)
    assert (done.returncode, "nothing to audit" in done.stderr) == (0, True)
    fill(sqlite, [cleared(example())])
    done = clearslot("audit", export, database_url=sqlite)
    assert (done.returncode, "put --file before" in done.stderr) == (2, True)


SAVED_AGAIN = {
    "gzip": lambda lines: gzip.compress("\n".join(lines).encode()),
    "two gzips": lambda lines: b"".join(gzip.compress(f"{line}\n".encode()) for line in lines),
    "array": lambda lines: f"[{','.join(lines)}]".encode(),
    "indented array": lambda lines: json.dumps([*map(json.loads, lines)], indent=2).encode(
        "utf-16"
    ),
    "gzipped array": lambda lines: gzip.compress(f"\ufeff[\r\n{','.join(lines)}\r\n]\r\n".encode()),
    "indented": lambda lines: "\n".join(
        json.dumps(json.loads(x), indent=2) for x in lines
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED_AGAIN)
def test_an_export_that_was_compressed_or_saved_as_json_audits_the_same(tmp_path, form):
    lines = exported(3)
    (file := tmp_path / "export").write_bytes(SAVED_AGAIN[form](lines))
    result = audit("--file", file)
    assert (result.status, result.confirmed) == (0, 3)
    lines[1] = lines[1].replace("1120000", "1120001")
    file.write_bytes(SAVED_AGAIN[form](lines))
    assert audit("--file", file).found == {("auction a1", "mismatch")}


@pytest.mark.parametrize(
    "content",
    [
        b"advertiser,spend\r\nacme,1.12\r\n",
        json.dumps(example()).encode(),
        json.dumps([example()], indent=1).encode(),
        b"PAR1" + bytes(range(256)),
        gzip.compress(b"<html>Sign in</html>"),
        b"\x1f\x8b\x08\x00 cut short",
    ],
    ids=["csv", "request", "requests", "binary", "page", "broken gzip"],
)
def test_a_file_that_is_no_export_is_not_called_tampered(tmp_path, content):
    (file := tmp_path / "file").write_bytes(content)
    for command in ("audit", "compare"):
        done = run(command, "--json", "--file", file)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_a_record_that_an_export_has_twice_is_a_finding_and_a_reused_id_is_not(tmp_path):
    first, second = exported(2)
    reused = export.to_line(cleared(example(id="a0"), 10**15).record)
    (file := tmp_path / "export").write_text("\n".join([first, second, reused, second]))
    assert audit("--file", file).findings == [
        {"row": "auction a1", "check": "twice", "detail": "It is at line 2, and again at line 4."}
    ]
