"""The ledger of an upgraded database."""

from typing import get_args

from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from clearslot.wire.billing import Status
from harness.servers import Server, sql
from tests.support.billing import spend


def test_the_first_releases_entries_are_reported_whole(tmp_path, database):
    with Database(Settings(database_url=database)) as store:
        migrate(store, "0002")
    for kind, amount in (("click", 1_120_000_000), ("impression", 0)):
        values = f"1, 'old', 'top', '{kind}', 'acme', 'cpc', 'USD', {amount}, 0, 2, 3"
        sql(database, f"INSERT INTO ledger VALUES ({values})")
    with Server(tmp_path, database) as server:
        (row,) = spend(server, "acme", group_by="day,budget_day,campaign,ad,slot")
        assert list(row.values()) == [
            *("acme", "USD", 1, 1, "1.12", 0, 0, "0.00", "1970-01-01", None, None, None, "top"),
            *(0, 0, "0.00", 0),
        ]
        entries = server.get("/v1/ledger").json()["items"]
        assert [(entry["amount"], entry["waived"], entry["sequence"]) for entry in entries] == [
            ("1.12", "0.00", None),
            ("0.00", "0.00", None),
        ]
        for status in get_args(Status):  # each is counted from the start
            assert f'events_total{{status="{status}"}} 0.0' in server.get("/metrics").text
