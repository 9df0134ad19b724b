"""The service's own path from bytes to a record, without a server, for tests of many auctions."""

import json

from app.auctions import store
from app.auctions.clearing import clear_new
from app.auctions.participants import participants_of
from app.auctions.request import read_request
from app.core.settings import Settings
from app.explain.explanation import Analysis
from app.storage.database import Database
from app.storage.schema import migrate
from engine.solver import WorkLimit


def parsed(auction):
    return read_request(json.dumps(auction).encode(), None)


def cleared(auction, created_at=None):
    return clear_new(parsed(auction), "USD", WorkLimit(), created_at)


def fill(url, results):
    with Database(Settings(database_url=url)) as database:
        migrate(database)
        database.write(lambda connection: store.insert(connection, results), 120)


def analysed(auction):
    return Analysis(participants_of(parsed(auction)), 10**10)


def cleared_sales(request):
    slots = cleared(request).answer.slots
    return [slot.winner and (slot.winner.advertiser, slot.winner.price_micros) for slot in slots]
