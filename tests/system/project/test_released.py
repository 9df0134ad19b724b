"""What a release stored opens, whole, in every later one."""

import base64
import json
from collections import Counter
from decimal import Decimal
from functools import partial

import msgspec
import pytest

from app.auctions.store import fetch, page
from app.billing.tables import Entry
from app.core import clock
from app.core.clock import DAY, Period
from app.core.settings import Settings
from app.sealed_log.leaves import ledger_row_leaf
from app.storage.database import Database
from app.storage.schema import migrate
from harness.in_process import at, audit, run
from harness.servers import ROOT, Server, clearslot, sql
from tests.support.statements import close, statements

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
        if table == "log_head":  # which its migration starts
            sql(url, "DELETE FROM log_head")
        for row in rows:
            names, values = ", ".join(row), ", ".join(f":{name}" for name in row)
            stored = {column: as_stored(column, value) for column, value in row.items()}
            sql(url, f"INSERT INTO {table} ({names}) VALUES ({values})", **stored)
    return released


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
    ],
)
def test_a_released_export_or_archive_is_confirmed(option, sample, count):
    done = clearslot("audit", "--exact", option, RELEASED / sample, **WINDOW)
    assert (done.returncode, done.stdout[:24]) == (0, f"{count} audited: {count} confirmed")
