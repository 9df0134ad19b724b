"""Replay catches every edit, and raises no false alarm."""

import gzip
import io
import json

import msgspec
import pytest
from msgspec.structs import replace

from app.audit import export
from app.explain.replay import replay
from app.service.synthetic import synthetic_auction
from tests.support.auctions import auction, cpc, cpm, example
from tests.support.clearing import cleared, fill
from tests.support.histories import audit, run
from tests.support.markets import random_auction, seeded, wild_auction
from tests.support.servers import clearslot

# What to replace in which part, and a difference that must then be reported.
EDITS = {
    "price": ("outcome", '"price_cpm":56.0', '"price_cpm":57.0', ("top", "price_cpm", 57.0, 56.0)),
    "charge": ("outcome", "1120000", "1120001", ("top", "price_micros", 1120001, 1120000)),
    "winner": ("outcome", '"acme"', '"dune"', ("top", "winner", "dune", "acme")),
    "stranger": ("outcome", '"acme"', '"zeta"', ("top", "winner", "zeta", "acme")),
    "pricing": ("outcome", '"cpc"', '"cpm"', ("top", "pricing", "cpm", "cpc")),
    "bid": ("request", "[45, 32]", "[45, 33]", ("side", "price_cpm", 32.0, 33.0)),
    "garbled outcome": ("outcome", "[{", "{{", (None, "record", None, None)),
    "garbled request": ("request", '"slots"', "slots", (None, "record", None, None)),
}


def found(result):
    return [(d["slot"], d["field"], d["stored"], d["expected"]) for d in result["differences"]]


def forged(record, **changes):
    record = replace(record, **changes)
    return replace(record, digest=record.computed_digest())


def verdict(record, **options):
    return msgspec.to_builtins(replay(record, **options))


def edited(record, edit):
    part, old, new, _ = EDITS[edit]
    assert old.encode() in getattr(record, part)
    return {part: getattr(record, part).replace(old.encode(), new.encode())}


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


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("engine", ["1", "0"])
@pytest.mark.parametrize("edit", EDITS)
def test_a_wrong_outcome_is_caught_though_its_digest_was_recomputed(edit, engine, exact):
    record = cleared(example()).record
    result = verdict(forged(record, engine=engine, **edited(record, edit)), exact=exact)
    assert (result["verdict"], result["identical"]) == ("mismatch", False)
    assert result["checks"]["digest"]


def test_a_consistent_equilibrium_that_is_not_the_lowest_is_caught():
    record = cleared(auction(cpm("a", 5), cpm("b", 3))).record
    dearer = cleared(auction(cpm("a", 5), cpm("b", 4))).record.outcome
    result = verdict(forged(record, outcome=dearer, engine="0"), exact=True)
    failed = [name for name, passed in result["checks"].items() if not passed]
    assert failed == ["equilibrium", "prices", "exact"]


def test_another_draw_of_a_tie_is_a_mismatch_only_under_the_same_engine():
    tie = auction(cpm("a", 5), cpm("b", 5))
    record = cleared(tie | {"seed": 0}).record
    others = (cleared(tie | {"seed": seed}).record.outcome for seed in range(1, 20))
    redrawn = next(outcome for outcome in others if outcome != record.outcome)
    same = verdict(forged(record, outcome=redrawn))
    assert (same["verdict"], [d["field"] for d in same["differences"]]) == ("mismatch", ["winner"])
    older = verdict(forged(record, outcome=redrawn, engine="0"), exact=True)
    assert (older["verdict"], older["identical"]) == ("confirmed", False)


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


def test_a_near_tie_that_floats_settle_another_way_is_confirmed_in_fractions():
    almost_flat = [[0.5, 9.99999999e-07], [2, 9.99999999999999e-101], [463.5262957061044, 0]]
    request = auction(
        {"advertiser": "bidder-0", "pricing": "cpc", "ctr": 0.1, "utility": almost_flat},
        cpc("bidder-1", [0.999999999999999, 999_999_999], ctr=1, max_price=0.999999999999999),
        cpm("bidder-2", 0.999999999999999),
        cpc("bidder-3", [0.9999999999999, 0], ctr=1),
        floors=(0, 0),
        seed=0,
    )
    result = verdict(cleared(request).record, exact=True)
    assert (result["verdict"], result["differences"]) == ("confirmed", [])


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


def exported(count):
    labels = {"query": 'größe "}],{[" \\'}
    records = (cleared(example(id=f"a{n}", labels=labels)).record for n in range(count))
    return [*map(export.to_line, records)]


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


def test_a_long_array_is_cut_into_its_records_wherever_a_read_ends():
    lines = exported(1) * 2500
    found = export.lines(io.BytesIO(f"[{', '.join(lines)}, 7]".encode()))
    assert [text.strip() for _, text in found] == [*lines, "7"]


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


def test_a_line_has_a_resolution_and_contents_only_if_its_record_does():
    plain = cleared(example()).record
    assert not {"resolution", "contents"} & json.loads(export.to_line(plain)).keys()
    record = replace(plain, resolution=b'{"a":1}', contents=('{"b":"größe"}'.encode(), b"\xff"))
    line = export.to_line(record)
    assert (line.isascii(), export.from_line(line)) == (True, record)
