"""Books with a past: wins and their events at chosen times, credits, and closed periods."""

import json
from functools import partial

import msgspec

from app.auctions import store
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.core import clock
from clearslot.wire.statements import Statement
from harness.in_process import WINDOW, at, run
from tests.support.clearing import cleared


def day(text):
    return clock.from_text(f"2025-{text}")


def lone_bid(name, advertiser="acme", price=1, pricing="cpc", currency="USD"):
    """An auction whose one bid pays the floor, which is `price`."""
    bid = {"advertiser": advertiser, "ad": "boots", "pricing": pricing, "value": price, "ctr": 1}
    slot = {"id": "top", f"floor_{pricing}": price}
    bid["value"] = min(2 * price, 10**9)
    return {"id": name, "currency": currency, "slots": [slot], "bids": [bid]}


def win(database, moment, name, *types, **terms):
    """Stores an auction and bills its events, all at that moment. Nothing is sealed."""
    database.write(partial(store.insert, new=[cleared(lone_bid(name, **terms), moment)]))
    report(database, moment, name, *types)


def report(database, moment, name, *types, occurred_at=None):
    events = [ReceivedEvent(name, "top", t, occurred_at or moment, moment, WINDOW) for t in types]
    results = database.write(partial(bill_events, events=events))
    assert {each.result.status for each in results} <= {"charged", "voided", "recorded"}


def succeeds(url, *arguments):
    done = run(*arguments, database_url=url)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refused(url, *arguments):
    done = run(*arguments, database_url=url)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
    return done.stderr


def close(url, name, until, *more):
    return json.loads(
        succeeds(url, "close", name, "--until", clock.to_text(until), "--json", *more)
    )


def credit(url, name, amount, *more, advertiser="acme"):
    terms = "--advertiser", advertiser, "--amount", amount, "--reason", "Invalid clicks"
    return succeeds(url, "credit", name, *terms, *more)


def statements(url, *filters):
    lines = succeeds(url, "statements", "--json", *filters).splitlines()
    return [msgspec.json.decode(line, type=Statement) for line in lines]


def two_months(database, url):
    """January and February, with a late click, a late void, a click dated ahead and credits."""
    win(database, day("01-10"), "a", "impression", "click", price=1.004)
    win(database, day("01-11"), "b", "click", advertiser="bolt", price=2)
    win(database, day("01-12"), "free", "impression", advertiser="cora")
    win(database, day("01-30"), "voided", "click", price=3)
    win(database, day("01-31"), "late", price=5)
    win(database, day("01-31"), "ahead", price=7)
    report(database, day("01-31"), "ahead", "click", occurred_at=day("02-01"))
    with at(day("01-31T12")):
        credit(url, "first", "0.50")
    win(database, day("02-01T06"), "early", "click", price=11)
    with at(day("02-01T07")):
        credit(url, "second", "0.25", advertiser="bolt")
    with at(day("02-02")):
        succeeds(url, "close", "2025-01")
    report(database, day("02-03"), "late", "click", occurred_at=day("01-31T23"))
    report(database, day("02-03"), "voided", "void")
    with at(day("02-04")):
        succeeds(url, "credit", "undone", "--reverses", "first", "--reason", "Given twice")
        succeeds(url, "log", "seal")
    with at(day("03-02")):
        succeeds(url, "close", "2025-02")
