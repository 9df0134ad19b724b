"""False books whose rows are all sealed as the service would seal them, and their true twins."""

import hashlib
import json
import shutil
from contextlib import ExitStack

import pytest
from sqlalchemy import insert, select, text, update

from app.auctions.store import record_of
from app.auctions.tables import auctions
from app.billing.tables import Entry, ledger
from app.billing.totals_queue import enqueue_entries
from app.campaigns.tables import versions
from app.core import clock
from app.core.clock import DAY, HOUR, MINUTE
from app.sealed_log import leaves, sealing
from harness.in_process import at, audit, opened, run
from harness.servers import Server, engine_for, sql, wait_until
from tests.support.histories import among_stored_ads, archive, copy_of, happen, stock
from tests.support.needs import open_database

NOW = clock.now()


@pytest.fixture(scope="module")
def true_books(tmp_path_factory):
    """In auction `a`, `winter` wins under a cap, `spring` and `summer` lose, and `autumn` has no
    money. In `b`, `spring` wins and `winter` loses under a cap, both inline. `c` is a search
    that finds nothing. Edits follow.
    """
    made = {}

    def make(kind):
        folder = tmp_path_factory.mktemp(kind)
        url = stack.enter_context(open_database(kind, folder))
        with Server(folder, url) as server:
            stock(server, total_budget=1.5)
            server.http.put("/v1/campaigns/autumn", json={"advertiser": "dora", "daily_budget": 0})
            server.http.put(
                "/v1/ads/coat", json={"campaign": "autumn", "pricing": "cpc", "value": 1}
            )
            answer = server.clear(among_stored_ads("a", ("shoe", "boot", "tent", "coat")))
            assert answer["excluded"] == {"out_of_budget": ["coat"]}
            bids = [
                {"advertiser": who, "campaign": campaign, "pricing": "cpc", "value": n, "ctr": 0.1}
                for who, campaign, n in (("acme", "winter", 2), ("bolt", "spring", 3))
            ]
            server.clear({"id": "b", "slots": [{"id": "top"}], "bids": bids})
            assert server.report("a", "top", "click") == ["charged"]
            server.http.put("/v1/placements/search", json={"slots": [{"id": 1, "floor_cpc": 0.1}]})
            server.clear({"id": "c", "placement": "search", "query": "boots"})
            for path, change in (
                ("placements/search", {"default_ctr": 0.03}),
                ("campaigns/winter", {"status": "paused", "total_budget": None}),
                ("campaigns/summer", {"status": "paused"}),
                ("ads/boot", {"value": 0.6}),
            ):
                assert server.http.patch(f"/v1/{path}", json=change).status_code == 200
        return url

    with ExitStack() as stack:
        yield lambda kind: made.get(kind) or made.setdefault(kind, make(kind))


def set_first_version(name, **fields):
    def forge(url):
        ((content,),) = sql(
            url, f"SELECT content FROM versions WHERE id = '{name}' AND version = 1"
        )
        forged = json.dumps(json.loads(bytes(content)) | fields).encode()
        sql(url, f"UPDATE versions SET content = :c WHERE id = '{name}' AND version = 1", c=forged)

    return forge


def date_edit(name, moment):
    statement = f"UPDATE versions SET created_at = :t WHERE id = '{name}' AND version = 2"
    return lambda url: sql(url, statement, t=moment)


def rewrite(column, change):
    """Changes the JSON in a column of auction `a`, and hashes the record again."""

    def forge(url):
        with engine_for(url).begin() as connection:
            record = record_of(connection.execute(select(auctions).filter_by(id="a")).one())
            change(value := json.loads(getattr(record, column)))
            setattr(record, column, stored := json.dumps(value).encode())
            values = {column: stored, "digest": record.computed_digest()}
            connection.execute(update(auctions).filter_by(id="a").values(values))

    return forge


def pause_tent(url):
    set_first_version("tent", status="paused")(url)
    ads = dict(sql(url, "SELECT id, content FROM versions WHERE kind = 'ad' AND version = 1"))
    hashes = b"".join(hashlib.sha256(ads[name]).digest() for name in ("shoe", "boot", "tent"))
    rewrite("resolution", lambda r: r.update(contents_hash=hashlib.sha256(hashes).hexdigest()))(url)


def reseal(url, last=None):
    """Seals every row afresh in the order of their times, but the leaves that start with `last`."""
    with engine_for(url).begin() as connection:
        rows = [
            *(
                (r.created_at, leaves.auction_leaf(r.id, r.digest))
                for r in read(connection, auctions)
            ),
            *(
                (r.recorded_at, leaves.ledger_row_leaf(r._mapping))
                for r in read(connection, ledger)
            ),
            *((r.created_at, leaves.version_leaf(*r[1:])) for r in read(connection, versions)),
        ]
        for table in ("log_blocks", "log_nodes", "log_mentions", "log_queue"):
            connection.execute(text(f"DELETE FROM {table}"))
        connection.execute(text("UPDATE log_head SET size = 0, peaks = :none"), {"none": b""})
        for moment, leaf in sorted(rows, key=lambda row: (row[1].startswith(last or "-"), row)):
            with at(moment):
                sealing.append(connection, sealing.lock(connection), [leaf])


def read(connection, table):
    return connection.execute(select(table)).all()


def as_released(folder):
    """The same archive in the first format."""
    shutil.rmtree(folder / "earlier_versions", ignore_errors=True)
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format": "clearslot-archive-1"}))
    return folder


def findings(url, folder, since=None):
    """What the database gives. Its archives must agree, also those of the time `since` alone."""
    found = audit(database_url=url).found
    assert audit("--archive", archive(folder / "small parts", url)).found == found
    assert run("archive", folder / "whole", database_url=url).returncode == 0
    assert audit("--archive", as_released(folder / "whole")).found == found
    if since:
        period = "--from", clock.to_text(since)
        assert audit(*period, database_url=url).found == found
        recent = audit("--archive", archive(folder / "recent", url, *period))
        assert (recent.found, recent.log["first_leaf"] > 0) == (found, True)
    return found


EARLIER = NOW - 2 * HOUR
# What is forged, and the auctions and the check that must then be named.
FORGERIES = {
    "nothing": (lambda url: None, "", ""),
    "an edit a moment before": (
        lambda url: date_edit(
            "boot", sql(url, "SELECT min(created_at) FROM auctions")[0][0] - MINUTE
        )(url),
        "",
        "",
    ),
    "replaced ad": (date_edit("boot", EARLIER), "a", "version"),
    "replaced placement": (date_edit("search", EARLIER), "c", "version"),
    "another floor": (
        set_first_version("search", slots=[{"id": "1", "floor_cpc": 2}]),
        "c",
        "version",
    ),
    "winner with no version": (
        rewrite("outcome", lambda slots: slots[0]["winner"].pop("campaign_version")),
        "a",
        "version",
    ),
    "paused winner": (set_first_version("winter", status="paused"), "ab", "eligibility"),
    "ended winner": (set_first_version("spring", ends_at=EARLIER), "ab", "eligibility"),
    "winner yet to start": (set_first_version("winter", starts_at=NOW + DAY), "ab", "eligibility"),
    "loser paused by an edit": (date_edit("summer", EARLIER), "a", "eligibility"),
    "paused ad": (pause_tent, "a", "eligibility"),
    "cap with no budget": (set_first_version("winter", total_nanos=None), "ab", "budget"),
    "pace with no budget": (
        rewrite("resolution", lambda r: r.update(paces=[10**6, 10**6, 500_000, 10**6])),
        "a",
        "budget",
    ),
    "out of no budget": (set_first_version("autumn", daily_nanos=None), "a", "budget"),
}


@pytest.fixture
def books(request, true_books, tmp_path):
    with copy_of(true_books(getattr(request, "param", "sqlite")), tmp_path) as url:
        sql(url, "UPDATE versions SET created_at = :t WHERE version = 1", t=NOW - 3 * DAY)
        yield url


@pytest.mark.parametrize("forgery", FORGERIES)
def test_an_auction_must_have_run_on_what_was_in_force(books, tmp_path, forgery):
    forge, ids, check = FORGERIES[forgery]
    forge(books)
    reseal(books)
    assert findings(books, tmp_path, NOW - HOUR) == {(f"auction {name}", check) for name in ids}


@pytest.mark.parametrize("books", ["sqlite", "postgresql"], indirect=True)
def test_a_long_replaced_campaign_version_is_found(books, tmp_path):
    date_edit("winter", EARLIER)(books)
    sql(books, "UPDATE ledger SET campaign_version = 2")
    reseal(books)
    expected = {("auction a", "version"), ("auction b", "eligibility"), ("auction b", "budget")}
    assert findings(books, tmp_path, NOW - HOUR) == expected | {("auction a", "eligibility")}


def test_an_edit_that_was_sealed_after_an_auction_does_not_bind_it(books, tmp_path):
    for name in ("winter", "summer", "boot"):
        date_edit(name, EARLIER)(books)
    reseal(books, last=("campaign winter 2", "campaign summer 2", "ad boot 2"))
    assert findings(books, tmp_path) == set()


def test_an_auction_backdated_to_before_an_edit_is_found(books, tmp_path):
    date_edit("summer", NOW + 3 * HOUR)(books)  # which shows how late the auction was sealed
    reseal(books, last="auction a")
    assert findings(books, tmp_path) == {("auction a", "version")}


def add_entry(url, like, seal=True, **changes):
    with engine_for(url).begin() as connection:
        row = (
            connection.execute(select(ledger).filter_by(auction_id=like)).one()._asdict() | changes
        )
        connection.execute(insert(ledger).values(row))
        sealing.enqueue(connection, [leaves.ledger_row_leaf(row)])
        enqueue_entries(connection, [Entry(**row)])
    if seal:
        run("log", "seal", database_url=url)
    return f"entry {row['auction_id']} {row['auction_created_at']} top click"


def test_a_charge_invented_for_a_pruned_auction_is_found(database, tmp_path):
    with opened(database) as store:
        happen(store, NOW - 10 * DAY, ["billed", "unbilled"], [("billed", "click")])
    run("prune", "--before", "2999-01-01", "-y", database_url=database)
    name = add_entry(database, "billed", False, auction_id="unbilled", amount_nanos=50_000 * 10**9)
    assert audit(database_url=database).found == {(name, "entry")}
    run("log", "seal", database_url=database)
    assert findings(database, tmp_path, NOW - HOUR) == {(name, "entry")}


def test_a_prune_first_seals_the_entries_that_wait(sqlite, monkeypatch):
    with opened(sqlite) as store:
        happen(store, NOW - 10 * DAY, ["billed", "just-in-time"], [("billed", "click")])
    add_entry(sqlite, "billed", False, auction_id="just-in-time")
    monkeypatch.setattr(sealing, "seal_all", lambda database: 0)  # as if it came just after that
    assert "Deleted 2" in run("prune", "--before", "2999-01-01", "-y", database_url=sqlite).stdout
    result = audit(database_url=sqlite)
    assert (result.found, result.entries_of_pruned) == (set(), 2)


@pytest.mark.parametrize(
    ("occurred", "recorded", "is_false"),
    [(7 * DAY, 7 * DAY, False), (0, 7 * DAY + 1, True), (8 * DAY, 0, True), (-HOUR, 0, True)],
)
def test_a_charge_must_be_inside_the_billing_window(sqlite, tmp_path, occurred, recorded, is_false):
    began = NOW - 20 * DAY
    with opened(sqlite) as store:
        happen(store, began, ["billed", "late"], [("billed", "click")])
    times = {"occurred_at": began + occurred, "recorded_at": began + recorded}
    name = add_entry(sqlite, "billed", auction_id="late", **times)
    assert findings(sqlite, tmp_path) == ({(name, "window")} if is_false else set())


def test_a_charge_backdated_into_the_billing_window_is_found(sqlite, tmp_path):
    with opened(sqlite) as store:
        happen(store, NOW - 20 * DAY, ["billed", "late"], [("billed", "click")])
        happen(store, NOW, ["today"])
    name = add_entry(sqlite, "billed", auction_id="late")
    assert findings(sqlite, tmp_path, NOW - HOUR) == {(name, "window")}


def test_a_charge_is_judged_by_the_window_of_its_own_time(database, tmp_path):
    def windows():
        return [window["days"] for window in audit(database_url=database).billing_windows]

    with opened(database) as store:
        happen(store, NOW - 10 * DAY, ["billed", "true", "false"], [("billed", "click")])
    name = add_entry(database, "billed", auction_id="false", recorded_at=NOW - DAY)
    with Server(tmp_path, database, event_window_days=30) as server:
        assert server.report("true", "top", "click") == ["charged"]
        wait_until(lambda: windows() == [7, 30])
    with Server(tmp_path, database):
        wait_until(lambda: windows() == [7, 30, 7])
    assert findings(database, tmp_path) == {(name, "window")}
    assert audit("--from", clock.to_text(clock.now()), database_url=database).found == set()
    assert "Billing window: 30 days from 2" in run("audit", database_url=database).stdout

    sql(database, "DELETE FROM log_mentions WHERE subject = 'billing window'")
    assert "log" in {check for _, check in audit(database_url=database).found}
