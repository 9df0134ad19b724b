"""What a period takes, how its statements are rounded, and when a close is refused."""

from collections import Counter
from decimal import Decimal
from random import Random

import pytest
from sqlalchemy.exc import DBAPIError

from app.core.clock import DAY, HOUR
from app.core.errors import InvalidError, UnavailableError
from app.core.settings import Settings
from app.statements.closing import CloseRequest, close_period
from clearslot.wire.statements import StatementLine
from harness.in_process import at, audit, opened
from harness.servers import sql
from tests.support.histories import copy_of
from tests.support.statements import (
    close,
    credit,
    day,
    refused,
    statements,
    succeeds,
    two_months,
    win,
)


@pytest.fixture
def store(database):
    with opened(database) as opened_database:
        yield opened_database


def test_each_entry_and_credit_goes_to_the_first_period_that_can_take_it(database, store):
    two_months(store, database)
    found = statements(database)
    assert [(s.number, s.period, s.advertiser, s.total, s.due, s.carried) for s in found] == [
        (1, "2025-01", "acme", "3.504", "3.50", "0.004"),
        (2, "2025-01", "bolt", "2.00", "2.00", "0.00"),
        (3, "2025-02", "acme", "20.50", "20.50", "0.004"),
        (4, "2025-02", "bolt", "-0.25", "-0.25", "0.00"),
    ]
    assert found[0].lines == [
        StatementLine(kind="spend", impressions=1, clicks=2, amount="4.004"),
        StatementLine(kind="credit", amount="-0.50", credit="first", reason="Invalid clicks"),
    ]
    assert found[2].lines == [
        StatementLine(kind="spend", clicks=2, voids=1, amount="15.00"),
        StatementLine(kind="late", occurred_in="2025-01", clicks=1, amount="5.00"),
        StatementLine(kind="reversal", amount="0.50", credit="undone", reason="Given twice"),
    ]
    assert statements(database, "--period", "2025-02", "--advertiser", "bolt") == found[3:]
    assert close(database, "empty", day("04-01"))["statements"] == 0
    for table in ("periods", "statements", "credits"):
        with pytest.raises(DBAPIError, match=f"{table} are append-only"):
            sql(database, f"DELETE FROM {table}")


def test_what_is_due_stays_within_half_a_unit_of_what_was_charged(database, store):
    units = {"USD": Decimal("0.01"), "JPY": Decimal(1), "KWD": Decimal("0.001")}
    random, charged = Random(23), Counter()
    for n in range(15):
        moment = day("01-01") + n * DAY
        for currency, unit in units.items():
            # An exact half at first, and then some days with nothing.
            nanos = random.randrange(3 * int(unit * 10**9)) if n else int(unit * 10**9 / 2)
            if n == 0 or random.random() < 0.8:
                terms = {"price": nanos / 10**6, "pricing": "cpm", "currency": currency}
                win(store, moment, f"{currency}-{n}", "impression", **terms)
                charged[currency] += Decimal(nanos).scaleb(-9)
            if n and random.random() < 0.3:
                with at(moment):
                    credit(database, f"{currency}-{n}", unit * 7 / 4, "--currency", currency)
                charged[currency] -= unit * 7 / 4
        with at(moment + HOUR):
            close(database, f"day-{n}", moment + HOUR)
    total, due, found = Counter(), Counter(), statements(database)
    for each in found:
        unit = units[each.currency]
        total[each.currency] += Decimal(each.total)
        due[each.currency] += Decimal(each.due)
        assert Decimal(each.due).as_tuple().exponent == unit.as_tuple().exponent
        assert total[each.currency] - due[each.currency] == Decimal(each.carried)
        assert abs(total[each.currency] - due[each.currency]) <= unit / 2
    assert total == charged
    assert [each.due for each in found[:3]] == ["0", "0.000", "0.00"]
    assert any(each.due.startswith("-") for each in found)
    assert audit(database_url=database).found == set()


def test_a_total_may_be_more_than_64_bits_of_nanos(database, store):
    for n in range(20):
        win(store, day("01-10"), f"dear-{n}", "click", price=500_000_000)
    assert close(database, "dear", day("02-01"))["totals"][0]["due"] == "10000000000.00"


def test_a_month_ends_at_midnight_in_its_zone_and_is_closed_once(database, store):
    win(store, day("11-30T22:59:59.999999"), "in", "click")
    win(store, day("11-30T23:00"), "out", "click", price=2)
    month = "close", "2025-11", "--time-zone", "europe/paris"
    with at(day("11-30T22:59")):
        assert "still to come" in refused(database, *month)
    assert "Would close 2025-11" in succeeds(database, *month, "--dry-run")
    assert statements(database) == sql(database, "SELECT * FROM periods") == []
    said = succeeds(database, *month)
    assert said.startswith("Closed 2025-11, until 2025-11-30T23:00:00.000000Z: 1 statements.")
    assert succeeds(database, *month) == said.replace("Closed", "Had already closed")
    assert "cannot change" in refused(database, "close", "2025-11")
    assert "Give a later time" in refused(database, "close", "2025-10")
    assert "--until" in refused(database, "close", "2025-13")
    assert "Unknown time zone" in refused(database, "close", "2025-12", "--time-zone", "Paris")
    assert "No closed period" in refused(database, "statements", "--period", "2025-12")
    assert "not valid text" in refused(database, "statements", "--advertiser", "caf\udce9")
    assert "until 2026-01-01T00:00" in succeeds(database, "close", "2025-12")
    assert [each.due for each in statements(database)] == ["1.00", "2.00"]


def close_while(store, name, until, happening):
    """Closes a period, and has something happen once it has begun to read the log."""
    once = [happening]
    request = CloseRequest(name, until, "UTC", dry_run=False, key_id=None)
    return close_period(store, Settings(), request, lambda *_: once and once.pop()())


@pytest.mark.parametrize("rival", ["same", "earlier", "later"])
def test_a_close_that_another_overtakes_starts_again(database, store, rival):
    for month in ("01", "02", "03"):
        win(store, day(f"{month}-10"), month, "click", price=int(month) + 0.004)
    until = {"same": day("03-01"), "earlier": day("02-01"), "later": day("04-01")}[rival]

    def race():
        return close_while(store, "same", day("03-01"), lambda: close(database, rival, until))

    if rival == "later":
        with pytest.raises(InvalidError, match="Give a later time"):
            race()
    else:
        assert race().created == (rival == "earlier")
    assert [(each.number, each.due) for each in statements(database)] == {
        "same": [(1, "3.01")],
        "earlier": [(1, "1.00"), (2, "2.01")],
        "later": [(1, "6.01")],
    }[rival]


def test_a_close_stores_nothing_if_the_database_goes_back_meanwhile(database, store):
    win(store, day("01-10"), "kept", "click")
    succeeds(database, "log", "seal")
    ((size, peaks),) = sql(database, "SELECT size, peaks FROM log_head")
    win(store, day("01-11"), "lost", "click")

    def go_back():
        sql(database, "UPDATE log_head SET size = :size, peaks = :peaks", size=size, peaks=peaks)
        sql(database, "DELETE FROM log_blocks WHERE start >= :size", size=size)

    with pytest.raises(UnavailableError, match="back in time"):
        close_while(store, "january", day("02-01"), go_back)
    assert statements(database) == []


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        ("UPDATE ledger SET amount_nanos = 1 WHERE auction_id = 'march'", "entry march"),
        ("DELETE FROM ledger WHERE auction_id = 'march'", "entry march"),
        ("DELETE FROM credits WHERE id = 'march'", "credit march"),
        ("UPDATE statements SET carried = '0.40' WHERE number = 3", "statement 3"),
        ("UPDATE periods SET log_size = 0 WHERE number = 2", "period 2025-02"),
        ("DELETE FROM periods WHERE number = 2", "period 2025-02"),
    ],
)
def test_a_row_that_was_tampered_with_is_never_put_on_a_statement(sqlite, tmp_path, edit, named):
    with opened(sqlite) as store:
        two_months(store, sqlite)
        win(store, day("03-10"), "march", "click")
    with at(day("03-11")):
        credit(sqlite, "march", 1)
    with copy_of(sqlite, tmp_path) as url:
        sql(url, edit)
        assert f"Nothing was closed: {named} " in refused(url, "close", "2025-03")


def test_a_prune_changes_no_statement_and_no_audit_of_one(database, store):
    two_months(store, database)
    win(store, day("03-10"), "march", "click")
    with at(day("03-11")):
        succeeds(database, "log", "seal")
    before = statements(database)
    assert "Deleted 8" in succeeds(database, "prune", "--before", "2026-01-01", "-y")
    assert close(database, "2025-03", day("04-01"))["totals"][0]["total"] == "1.00"
    assert statements(database)[:4] == before
    result = audit(database_url=database)
    assert (result.found, [each["worked_out"] for each in result.periods]) == (set(), [True] * 3)
