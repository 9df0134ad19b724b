"""Closing and reading over HTTP: both clients, proofs, and the CSV files."""

import csv
import io
import json
import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import partial
from http.client import HTTPConnection
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from app.core import clock
from app.sealed_log import sealing
from clearslot import ClientError
from clearslot.proofs import ProofError, read_checkpoint, verify_statement
from clearslot.wire.statements import Credit
from harness.in_process import audit, opened, run
from harness.servers import Server, wait_until
from tests.support.catalog import faults_of
from tests.support.histories import among_stored_ads, stock
from tests.support.needs import require
from tests.support.statements import day, lone_bid, two_months, win


def now():
    return clock.to_text(clock.now())


def rows_of(text):
    return [*csv.DictReader(io.StringIO(text.removeprefix("\ufeff"), newline=""))]


def follow(method, **filters):
    page = method(**filters)
    rest = follow(method, **filters | {"cursor": page.next_cursor}) if page.next_cursor else []
    return page.items + rest


def test_the_statuses_of_a_close(own_server):
    def put(name, until, **query):
        return own_server.http.put(f"/v1/periods/{name}", json={"until": until}, params=query)

    stock(own_server)
    for name, ads in (("a", ["shoe", "boot"]), ("b", ["boot", "tent"])):
        own_server.clear(among_stored_ads(name, ads))
        own_server.report(name, "top", "impression", "click")
    own_server.clear(lone_bid("c", price=0.25))
    own_server.report("c", "top", "click")
    until = now()
    trial = put("p", until, dry_run=True)
    assert (trial.status_code, trial.json()["dry_run"]) == (200, True)
    assert own_server.get("/v1/periods/p").status_code == 404
    first, again = put("p", until), put("p", until)
    assert (first.status_code, again.status_code, again.json()) == (201, 200, first.json())
    totals = [{"currency": "USD", "statements": 2, "total": "1.75", "due": "1.75"}]
    assert first.json()["totals"] == trial.json()["totals"] == totals
    lines = own_server.get("/v1/statements/1").json()["lines"]
    assert [(x["campaign"], x["impressions"], x["clicks"], x["amount"]) for x in lines] == [
        (None, 0, 1, "0.25"),
        ("winter", 1, 1, "1.00"),
    ]
    assert put("p", now()).status_code == 409
    for name, end in (("q", until), ("q", "2999-01-01"), ("q", "soon"), ("-q", now())):
        assert put(name, end).status_code == 422
    for path, status in (
        ("statements/3", 404),
        ("statements/0", 422),
        ("ledger?statement=3", 404),
        ("statements?cursor=x", 422),
        ("statements?period=%00", 422),
        ("statements?period=p&advertiser=nobody", 200),
        ("credits?cursor=%00", 422),
        ("periods/%00", 404),
        ("statements?format=csv&limit=5", 422),
    ):
        assert own_server.get(f"/v1/{path}").status_code == status, path
    for form in ("json", "csv"):
        misspelt = own_server.get("/v1/statements", params={"period": "typo", "format": form})
        assert faults_of(misspelt) == {"/period": 'No closed period has the id "typo".'}


def test_a_client_reads_and_proves_a_statement_and_each_entry_behind_it(own_server, connect):
    with opened(own_server.database_url) as store:
        two_months(store, own_server.database_url)
        win(store, day("03-10"), "euros", "click", currency="EUR")
        win(store, day("03-10"), "dollars", "click")
    books = connect(own_server.url)
    given = books.put_credit("c", Credit(advertiser="bolt", amount=Decimal("0.10"), reason="Why"))
    assert books.list_credits(advertiser="bolt").items[-1] == given
    assert books.close_period("rest", now(), time_zone="Asia/Tokyo") == books.fetch_period("rest")
    page = books.list_periods(limit=2)
    assert [each.id for each in page.items] == ["2025-01", "2025-02"]
    assert [each.id for each in books.list_periods(cursor=page.next_cursor).items] == ["rest"]

    def entries(number, **filters):
        found = follow(books.list_entries, statement=number, limit=1, **filters)
        listed = [f"{each.auction} {each.type}" for each in found]
        in_file = rows_of(books.entries_csv(statement=number, **filters))
        assert [f"{row['auction']} {row['type']}" for row in in_file] == listed
        return listed

    assert [entries(number) for number in range(1, 8)] == [
        ["a click", "a impression", "voided click"],
        ["b click"],
        ["late click", "ahead click", "early click", "voided void"],
        [],
        ["euros click"],
        ["dollars click"],
        [],
    ]
    assert entries(3, start="2025-02-02") == ["voided void"]
    assert entries(3, advertiser="bolt") == []

    checkpoint = read_checkpoint(books.checkpoint())
    found = follow(books.list_statements, advertiser="acme", limit=3)
    assert [each.number for each in found] == [1, 3, 5, 6]
    for each in found:
        proof = books.prove_statement(each.number, size=checkpoint.size)
        assert books.fetch_statement(each.number) == each
        verify_statement(each, proof, checkpoint)
        saved = json.dumps(own_server.get(f"/v1/statements/{each.number}").json(), indent=2)
        verify_statement(saved, proof, checkpoint)
        for false in (replace(each, due="0.01"), "[]", "not JSON"):
            with pytest.raises(ProofError):
                verify_statement(false, proof, checkpoint)
    with pytest.raises(ClientError, match="sealed later"):
        books.prove_statement(1, size=read_checkpoint(found[0].checkpoint).size)


@contextmanager
def slow_to_read(file):
    """Puts a pipe in a file's place, so that its next reader is held up until the block ends."""
    content, pipes = file.read_bytes(), []

    def has_reader():
        with suppress(OSError):
            pipes.append(os.open(file, os.O_WRONLY | os.O_NONBLOCK))
        return pipes

    file.unlink()
    os.mkfifo(file)
    yield partial(wait_until, has_reader)
    file.unlink()
    file.write_bytes(content)
    with os.fdopen(pipes[0], "wb") as pipe:
        pipe.write(content)


def test_a_long_close_outlives_its_caller_and_is_signed(tmp_path, database):
    key = tmp_path / "signing.key"
    public_key = run("log", "key", key).stdout
    with opened(database) as store:
        win(store, day("01-10"), "a", "click")
        filler = [f"auction other-{n} {'0' * 64}" for n in range(20_001)]
        store.write(lambda c: sealing.append(c, sealing.lock(c), filler), 60)
    with Server(tmp_path, database, signing_key_file=key) as server:
        end, caller = {"until": "2025-02-01"}, HTTPConnection("127.0.0.1", server.port)
        with slow_to_read(key) as wait_for_reader:  # a close begins by reading the key
            caller.request("PUT", "/v1/periods/p", json.dumps(end))
            wait_for_reader()
            caller.close()
            assert server.get("/v1/periods/p").status_code == 404
        wait_until(lambda: server.get("/v1/periods/p").is_success)
        closed = server.http.put("/v1/periods/p", json=end)
        assert (closed.status_code, closed.json()["totals"][0]["due"]) == (200, "1.00")
        made_from = server.get("/v1/statements/1").json()["checkpoint"]
    assert read_checkpoint(made_from, public_key=public_key).size > 20_000


REASONS = ['=HYPERLINK("x";"y")', "+1;=2+2", "\t@SUM(A1)", 'Café, "3 November"\nand after', "-5%"]


@pytest.fixture
def sheet(tmp_path, sqlite):
    """The CSV of one statement, whose advertiser and reasons would be formulas."""
    with Server(tmp_path, sqlite) as server:
        server.clear(lone_bid("a", "=1+1", price=1.004))
        server.report("a", "top", "click", "void")
        for n, reason in enumerate(REASONS):
            terms = {"advertiser": "=1+1", "amount": "2.501", "reason": reason}
            server.http.put(f"/v1/credits/c{n}", json=terms).raise_for_status()
        server.http.put("/v1/periods/p", json={"until": now()}).raise_for_status()
        entries = rows_of(server.get("/v1/ledger?statement=1&format=csv").text)
        assert [(row["advertiser"], row["amount"]) for row in entries] == [
            ("'=1+1", "1.004"),
            ("'=1+1", "-1.004"),
        ]
        content = server.get("/v1/statements?format=csv&period=p").content
        assert server.command("statements", "--csv").stdout.count("c4") == 1
    assert audit(database_url=sqlite).found == set()
    return content


def test_the_csv_adds_up_and_its_text_is_no_formula(sheet):
    assert sheet.startswith(b"\xef\xbb\xbfnumber,period,")
    rows = rows_of(sheet.decode())
    escaped = [reason if reason.startswith("C") else f"'{reason}" for reason in REASONS]
    assert [row["reason"] for row in rows] == ["", *escaped]
    assert {row["advertiser"] for row in rows} == {"'=1+1"}
    assert [
        sum(Decimal(row[column] or 0) for row in rows) for column in ("amount", "total", "due")
    ] == [Decimal("-12.505"), Decimal("-12.505"), Decimal("-12.50")]


def test_libreoffice_reads_amounts_as_numbers_and_reasons_as_text(sheet, tmp_path):
    require(shutil.which("soffice"), "no LibreOffice on PATH")
    (tmp_path / "in.csv").write_bytes(sheet + b'"=1+1"\r\n')  # which shows that formulas do run
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    # Commas, quotes and UTF-8. Without its import dialog, it does not heed the byte-order mark.
    convert = "--headless", "--infilter=CSV:44,34,76", "--convert-to", "fods", "in.csv"
    subprocess.run(["soffice", profile, *convert], cwd=tmp_path, check=True, timeout=120)

    def cells(row):
        for cell in row:
            fields = {name.rpartition("}")[2]: value for name, value in cell.attrib.items()}
            text = "\n".join("".join(line.itertext()) for line in cell)
            value = fields.get("formula") or (float(fields["value"]) if "value" in fields else text)
            yield from [value] * int(fields.get("number-columns-repeated", 1))

    table = ElementTree.parse(tmp_path / "in.fods").iterfind(".//{*}table-row")
    head, *body, control = ([*cells(row)] for row in table)
    columns = dict(zip(head, zip(*body, strict=True), strict=True))
    assert control[0] == "of:=1+1"
    assert (columns["amount"], columns["due"][0]) == ((0, *[-2.501] * 5), -12.5)
    assert set(columns["advertiser"]) == {"'=1+1"}
    assert [text.lstrip("'\t") for text in columns["reason"]] == ["", *map(str.strip, REASONS)]


def test_a_repeat_click_is_counted_but_alone_makes_no_statement_and_allows_no_credit(own_server):
    def click(name, currency):
        own_server.clear(lone_bid(name, currency=currency) | {"user": "shopper"})
        own_server.report(name, "top", "click")

    click("first", "USD")
    click("again", "USD")
    click("in-euros", "EUR")
    terms = {"advertiser": "acme", "amount": 1, "currency": "EUR", "reason": "Invalid clicks"}
    assert "never been charged" in own_server.http.put("/v1/credits/euros", json=terms).text
    own_server.http.put("/v1/periods/p", json={"until": now()}).raise_for_status()
    (statement,) = own_server.get("/v1/statements").json()["items"]
    assert [(line["clicks"], line["amount"]) for line in statement["lines"]] == [(2, "1.00")]
