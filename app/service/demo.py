"""Fills a database with two weeks of synthetic auctions and events."""

from functools import partial
from random import Random
from typing import Any

import msgspec

from app.auctions import storing
from app.auctions.clearing import clear_new
from app.auctions.examples import MIXED
from app.auctions.request import read_request
from app.billing.ledger import Report, record_events
from app.core import clock
from app.core.settings import Settings
from app.service.synthetic import synthetic_auction
from app.storage.database import LONG_SECONDS, Database
from app.storage.schema import migrate
from engine.ads import Budget

_ADVERTISERS = ("acme", "bolt", "cora", "dune", "echo", "fern", "gale", "halo", "iris", "jade")
_SLOTS = ("top", "second", "side", "footer")
_QUERIES = ("running shoes", "rain jacket", "tent", "head torch", "trail map")
_DAYS = 14


def fill(settings: Settings, count: int) -> None:
    random, now = Random(0), clock.now()
    # Traffic grows over the two weeks, and the newest auction is the README's.
    ages = sorted(
        (_DAYS * clock.DAY * (1 - random.random() ** 0.7) for _ in range(count - 1)), reverse=True
    )
    auctions = [(_auction(random, number), now - int(age)) for number, age in enumerate(ages)]
    auctions.append((MIXED | {"id": "example", "seed": 0}, now))

    cleared, reports = [], []
    for auction, moment in auctions:
        request = read_request(msgspec.json.encode(auction), None)
        cleared.append(clear_new(request, settings.currency, Budget(), moment))
        for slot in cleared[-1].record.slots():
            report = partial(Report, auction["id"], slot.id)
            times = moment, moment, settings.event_window
            if slot.winner:
                reports.append(report("impression", *times))
                if random.random() < (slot.winner.ctr or 0.02):
                    reports.append(report("click", *times))
    with Database(settings) as database:
        migrate(database)
        database.write(partial(storing.store, new=cleared), LONG_SECONDS)
        database.write(partial(record_events, reports=reports), LONG_SECONDS)


def _auction(random: Random, number: int) -> dict[str, Any]:
    names = random.sample(_ADVERTISERS, random.randint(3, 10))
    auction = synthetic_auction(
        random, len(names), random.randint(2, 4), random.choice(("plain", "plain", "caps"))
    )
    for bid, name in zip(auction["bids"], names, strict=True):
        bid["advertiser"] = name
    for place, slot in enumerate(auction["slots"]):
        slot |= {"id": _SLOTS[place], "floor_cpm": (25, 18, 15, 12)[place]}
    labels = {"query": random.choice(_QUERIES), "data": "synthetic"}
    return auction | {"id": f"demo-{number + 1:04d}", "seed": number, "labels": labels}
