"""What tracking stores: no user's id, repeats that are audited, and totals that outlive rows."""

from zoneinfo import ZoneInfo

import pyarrow.parquet as pq
import pytest
from sqlalchemy import inspect

from app.auctions.tables import decompressed
from app.core import clock
from app.reports import queries, totals
from harness.in_process import at, audit, opened, run
from harness.servers import Server, engine_for, sql
from tests.support.histories import archive, copy_of, rebuild_log
from tests.support.needs import DATABASES, open_database
from tests.support.tracking import Shop

USERS = "shopper-in-the-auction", "shopper-in-the-event"
REPEAT = "repeat_of_auction IS NOT NULL"


@pytest.fixture(scope="module", params=DATABASES)
def shop(request, tmp_path_factory):
    """A stopped service that has two charged clicks, a repeat, and a purchase of each user."""
    folder = tmp_path_factory.mktemp("shop")
    with open_database(request.param, folder) as url:
        with Server(folder, url) as server:
            shop = Shop(server)
            server.clear({"id": "unsold", "placement": shop.placement, "query": "nothing"})
            shop.first = shop.token(user=USERS[0], id="first")
            shop.track(shop.first, shop.token(user=USERS[0], id="second"))
            shop.report(shop.token(id="third"), user=USERS[1])
            for user in USERS:
                shop.buy(user, {})
            assert shop.rows("clicks", "repeat_clicks", "sales") == [(3, 1, "20.00")]
        run("log", "seal", database_url=url)
        shop.url = url
        yield shop


def test_no_user_or_secret_is_in_the_log_an_export_or_an_archive(shop, tmp_path):
    def flat(rows):
        cells = (cell for row in rows for cell in row)
        return b" ".join(decompressed(c) if type(c) is bytes else str(c).encode() for c in cells)

    names = inspect(engine_for(shop.url)).get_table_names()
    stored = b" ".join(flat(sql(shop.url, f"SELECT * FROM {name}")) for name in names)
    files = archive(tmp_path / "archive", shop.url).rglob("*.parquet")
    given_out = b" ".join(flat(map(dict.values, pq.read_table(f).to_pylist())) for f in files)
    given_out += (run("export", database_url=shop.url).stdout + shop.server.log()).encode()
    for (hashed,) in sql(shop.url, "SELECT user_hash FROM purchases"):  # so the search can find
        assert hashed.encode() in stored
        assert hashed.encode() in given_out
    assert not any(user.encode() in stored + given_out for user in USERS)
    for (secret,) in sql(shop.url, "SELECT value FROM secrets"):
        assert secret not in given_out
        assert secret.hex().encode() not in given_out
    assert audit("--archive", tmp_path / "archive").found == set()
    assert audit(database_url=shop.url).found == set()


@pytest.mark.parametrize(
    ("change", "where", "check"),
    [
        ("repeat_of_auction = 'unsold'", REPEAT, "repeat"),
        ("user_hash = 'ff'", REPEAT, "repeat"),
        ("occurred_at = occurred_at + 1801000000", REPEAT, "repeat"),
        ("query = 'hats'", REPEAT, "entry"),
        (
            f"user_hash = (SELECT user_hash FROM ledger WHERE {REPEAT})",
            "auction_id = 'third'",
            "repeat",
        ),
    ],
)
def test_a_false_entry_is_found_even_in_a_flawless_log(shop, tmp_path, change, where, check):
    with copy_of(shop.url, tmp_path) as url:
        sql(url, f"UPDATE ledger SET {change} WHERE {where}")
        rebuild_log(url)
        assert {name for _, name in audit(database_url=url).found} - {"totals"} == {check}


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE totals SET spend_nanos = spend_nanos + 1 WHERE level = 4",
        "UPDATE totals SET sales_units = 0 WHERE level = 8",
        "UPDATE totals SET start = start + 86400000000 WHERE level = 2",
        "DELETE FROM totals",
        "UPDATE series SET advertiser = 'another' WHERE rollup = 1",
    ],
)
def test_false_totals_are_found_and_a_recount_mends_them(shop, tmp_path, statement):
    def rows(url):
        amounts = ", ".join(f"{name}_units * 1e9 + {name}_nanos" for name in ("spend", "sales"))
        counted = sql(url, f"SELECT level, start, series, {amounts} FROM totals WHERE clicks <> 0")
        return set(counted), set(sql(url, "SELECT * FROM series"))

    with copy_of(shop.url, tmp_path) as url:
        sql(url, statement)
        assert {check for _, check in audit(database_url=url).found} == {"totals"}
        assert run("recount", database_url=url).returncode == 0
        assert audit(database_url=url).found == set()
        assert rows(url) == rows(shop.url)


def test_a_prune_leaves_the_reports_and_ends_the_tokens(shop, tmp_path):
    def reports(url):
        utc, odd = ZoneInfo("UTC"), clock.Period(1, now + 1)
        with opened(url) as database:
            totals.catch_up(database)
            with database.snapshot() as connection:
                return [
                    queries.count_fill(connection, clock.Period(), utc, ["placement"]),
                    *(queries.add_up(connection, odd, utc, g) for g in (["ad"], ["query", "slot"])),
                ]

    now = clock.now()
    with copy_of(shop.url, tmp_path) as url:
        before = reports(url)
        assert before[0] == {(shop.placement,): (4, 4, 3)}
        assert [row.sales for rows in before[1:] for row in rows.values()] == [20 * 10**9] * 2
        prune = "prune", "--before", "2999-01-01", "-y"
        assert run(*prune, database_url=url).stdout == "Deleted 0 auctions.\n"
        with at(now + 8 * clock.DAY):
            assert run(*prune, database_url=url).stdout == "Deleted 4 auctions and 2 purchases.\n"
            assert audit(database_url=url).found == set()
        assert reports(url) == before
        with Server(tmp_path, url) as shop_again:
            search = {"id": "first", "placement": shop.placement, "query": "boots"}
            tokens = shop.first, shop_again.clear(search)["slots"][0]["winner"]["token"]
            events = [{"token": token, "type": "click"} for token in tokens]
            results = shop_again.post("/v1/events", json={"events": events}).json()["results"]
            assert [result["status"] for result in results] == ["unknown", "charged"]
