"""The service's own path from bytes to a record, without a server, for tests of many auctions."""

import json

from app.auctions import storing
from app.auctions.clearing import clear_new
from app.auctions.request import read_request
from app.auctions.roster import inline_roster
from app.audit.analysis import Analysis
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from engine.solver import Budget


def parsed(auction):
    return read_request(json.dumps(auction).encode(), None)


def cleared(auction, created_at=None):
    return clear_new(parsed(auction), "USD", Budget(), created_at)


def fill(url, results):
    with Database(Settings(database_url=url)) as database:
        migrate(database)
        database.write(lambda connection: storing.store(connection, results), 120)


def analysed(auction):
    return Analysis(inline_roster(parsed(auction)), 10**10)
