"""What a release stored opens, whole, in every later one."""

import base64
import json
from collections import Counter
from contextlib import contextmanager
from decimal import Decimal
from functools import partial

import msgspec
import pytest
from sqlalchemy import inspect

from app.auctions.store import fetch, page
from app.billing.tables import Entry
from app.core import clock
from app.core.clock import DAY, Period
from app.core.settings import Settings
from app.sealed_log.leaves import ledger_row_leaf
from app.storage.database import Database
from app.storage.schema import migrate
from harness.in_process import at, audit, run
from harness.servers import ROOT, Server, clearslot, engine_for, sql, wait_until
from tests.support.statements import close, statements
from tests.support.times import clearslot_from

RELEASED = ROOT / "tests/released"
# The samples of 1.1 have a prune, which was made under this short billing window.
WINDOW = {"event_window_days": 1e-7}


def without_new_nulls(today, then):
    """An answer may have gained fields, but only empty ones for what was stored before them."""
    if isinstance(today, list) and len(today) == len(then):
        return list(map(without_new_nulls, today, then))
    if not isinstance(today, dict):
        return today
    kept = {name: value for name, value in today.items() if name in then or value is not None}
    return {name: without_new_nulls(value, then.get(name, value)) for name, value in kept.items()}


def as_stored(column, value):
    if isinstance(value, dict):
        return base64.b64decode(value["base64"])
    return value.encode() if column in ("outcome", "request") else value


def restore(release, url):
    """Its rows go into the schema of that release, and today's program takes it from there."""
    released = json.loads((RELEASED / f"{release}-database.json").read_text())
    with Database(Settings(database_url=url)) as store:
        migrate(store, released["revision"])
    for table, rows in released["tables"].items():
        if table in ("log_head", "secrets"):  # which their migrations fill
            sql(url, f"DELETE FROM {table}")
        for row in rows:
            names, values = ", ".join(row), ", ".join(f":{name}" for name in row)
            stored = {column: as_stored(column, value) for column, value in row.items()}
            sql(url, f"INSERT INTO {table} ({names}) VALUES ({values})", **stored)
    return released


@contextmanager
def resumed(released, folder, url, after):
    """A server whose clock starts this long after the sample's service stopped.

    That service left rows in each of its queues, and this one has worked them off.
    """
    moment = clock.from_text(released["stopped_at"]) + after
    with Server(folder, url, [*clearslot_from(moment), "serve"]) as server:
        server.http.headers["Authorization"] = f"Bearer {released['test_key']}"
        queues = "log_queue", "queued_totals", "queued_wins"
        wait_until(lambda: not any(server.sql(f"SELECT * FROM {name}") for name in queues))
        yield server


@pytest.mark.parametrize("release", ["1.0", "1.1"])
def test_a_released_database_opens_whole(tmp_path, database, release):
    released = restore(release, database)
    with Server(tmp_path, database) as server:
        server.http.headers["Authorization"] = f"Bearer {released['test_key']}"
        for path, answer in released["answers"].items():
            for row in answer.get("rows", ()):
                row.setdefault("waived", "0.00")  # which 1.0 did not have
                roas = 0 if Decimal(row["spend"]) > 0 else None
                row |= {"repeat_clicks": 0, "orders": 0, "sales": "0.00", "roas": roas}
            assert without_new_nulls(server.get(path).json(), answer) == answer
        kept = ["--checkpoint", RELEASED / "1.1.checkpoint"] if release == "1.1" else []
        done = server.command("audit", "--exact", *kept, **WINDOW)
        assert done.returncode == 0, done.stdout
        for table, rows in released["tables"].items():
            assert server.sql(f"SELECT count(*) FROM {table}") == [(len(rows),)]


@pytest.mark.parametrize("release", ["1.0", "1.1"])
def test_what_a_release_billed_is_on_the_first_statements(tmp_path, database, release):
    entries = restore(release, database)["tables"]["ledger"]
    billed = Counter()
    for row in entries:
        billed[row["advertiser"], row["currency"]] += Decimal(row["amount_nanos"]).scaleb(-9)
    assert run("migrate", database_url=database).returncode == 0
    with at(max(clock.now(), *(row["occurred_at"] for row in entries)) + DAY):
        close(
            database, "first", clock.now()
        )  # with no service running, so it has to seal them itself
        totals = {(s.advertiser, s.currency): Decimal(s.total) for s in statements(database)}
        assert +Counter(totals) == +billed != {}
        assert run("archive", tmp_path / "archive", database_url=database, **WINDOW).returncode == 0
        for source in ((), ("--archive", tmp_path / "archive")):
            result = audit(*source, database_url=database, **WINDOW)
            assert (result.found, result.periods[0]["worked_out"]) == (set(), True)


def test_the_third_releases_sample_has_every_table_of_its_schema(sqlite):
    tables = restore("1.2", sqlite)["tables"]
    assert set(inspect(engine_for(sqlite)).get_table_names()) - set(tables) == {"alembic_version"}
    # The backlog only ever holds rows that are older than the log.
    assert [name for name, rows in tables.items() if not rows] == ["log_backlog"]


def test_the_third_releases_database_opens_whole_years_later(tmp_path, database):
    released = restore("1.2", database)
    tables = released["tables"]
    with resumed(released, tmp_path, database, after=3000 * DAY) as server:
        for path, answer in released["answers"].items():
            assert without_new_nulls(server.get(path).json(), answer) == answer, path
        for row in tables["auctions"]:
            replay = server.get(f"/v1/auctions/{row['id']}/replay?exact=true").json()
            assert replay["verdict"] == "confirmed", replay
    counts = {name: sql(database, f"SELECT count(*) FROM {name}")[0][0] for name in tables}
    stored = {name: len(rows) for name, rows in tables.items()}
    assert counts == stored | released["rows_once_caught_up"]
    result = audit("--exact", "--checkpoint", RELEASED / "1.2.checkpoint", database_url=database)
    assert (result.found, result.audited) == (set(), 17)
    assert [each["worked_out"] for each in result.periods] == [True, True]


def test_the_third_releases_service_goes_on_where_it_stopped(tmp_path, database):
    def click(token):
        events = [{"token": token, "type": "click"}]
        return server.post("/v1/events", json={"events": events}).json()["results"][0]

    released = restore("1.2", database)
    request, token = released["unclicked"]["request"], released["unclicked"]["token"]
    with resumed(released, tmp_path, database, after=clock.MINUTE) as server:
        found = server.get("/v1/ads/boots/diagnosis?placement=default&query=boots").json()
        assert found["ctr"] == pytest.approx(released["learned_ctr"], rel=0.01)
        # A retry is known for one only if its user has the same hash as before.
        retry = server.post("/v1/auctions", json=request)
        assert (retry.status_code, retry.json()["slots"][0]["winner"]["token"]) == (200, token)
        assert click(token) == {"status": "charged", "amount": "0.20", "currency": "USD"}
        again = server.clear(request | {"id": "again"})["slots"][0]["winner"]["token"]
        assert "repeat" in click(again)["detail"]
        assert server.get("/v1/campaigns/winter").json()["spent_total"] == "2.38193"
    with at(clock.from_text("2027-01-02")):
        close(database, "2026-12", clock.from_text("2026-12-31T23:00"))
        result = audit("--checkpoint", RELEASED / "1.2.checkpoint", database_url=database)
    assert (result.found, [each["worked_out"] for each in result.periods]) == (set(), [True] * 3)
    assert [
        (each.number, each.advertiser, each.brought_forward, each.total, each.due)
        for each in statements(database, "--period", "2026-12")
    ] == [(6, "acme", "-0.00307", "0.40", "0.40"), (7, "dune", "0.00", "0.10", "0.10")]


def test_a_longer_billing_window_of_the_second_release_raises_no_alarm(database):
    tables = restore("1.1", database)["tables"]
    billed = {row["auction_id"] for row in tables["ledger"] if row["type"] == "impression"}
    row = next(r for r in tables["auctions"] if r["id"] not in billed and not r["resolution"])
    with Database(Settings(database_url=database)) as store:
        slots = store.read(partial(fetch, auction_id=row["id"])).slots()
    slot, won = next((s.id, s.winner) for s in slots if s.winner)
    key, moment = (row["created_at"], row["id"], slot, "impression"), row["created_at"] + 11 * DAY
    amount = won.price_micros if won.pricing == "cpm" else 0
    terms = won.advertiser, won.pricing, row["currency"], amount, round((won.ctr or 0) * 10**9)
    late = msgspec.to_builtins(Entry(*key, *terms, moment + 1, moment + 1, won.ad))
    sql(database, f"INSERT INTO ledger ({', '.join(late)}) VALUES (:{', :'.join(late)})", **late)
    sql(database, "INSERT INTO log_queue (leaves) VALUES (:leaf)", leaf=ledger_row_leaf(late))
    assert run("migrate", database_url=database).returncode == 0
    result = audit("--checkpoint", RELEASED / "1.1.checkpoint", database_url=database, **WINDOW)
    assert (result.found, [each["days"] for each in result.billing_windows]) == (set(), [7, 12])


def test_the_first_releases_labels_can_be_searched(tmp_path, database):
    rows = restore("1.0", database)["tables"]["auctions"]
    labels = {row["id"]: json.loads(row["request"]).get("labels") for row in rows}
    ((name, pairs),) = ((name, pairs) for name, pairs in labels.items() if pairs)
    with Database(Settings(database_url=database)) as store:
        migrate(store)
        for key, text in pairs.items():
            search = partial(page, period=Period(), winner=None, limit=9, cursor=None)
            found = store.read(partial(search, label=(key, str(text))))
            assert [answer.id for answer in found.items] == [name]


@pytest.mark.parametrize(
    ("option", "sample", "count"),
    [
        ("--file", "1.0-export.jsonl", 16),
        ("--file", "1.0-caps.jsonl", 20),
        ("--file", "1.1-export.jsonl", 11),
        ("--archive", "1.1-archive", 11),
        ("--file", "1.2-export.jsonl", 17),
        ("--archive", "1.2-archive", 17),
    ],
)
def test_a_released_export_or_archive_is_confirmed(option, sample, count):
    settings = {} if sample.startswith("1.2") else WINDOW
    done = clearslot("audit", "--exact", option, RELEASED / sample, **settings)
    assert (done.returncode, done.stdout[:24]) == (0, f"{count} audited: {count} confirmed")
