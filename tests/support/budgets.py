"""Campaigns and their wins, put straight into a database, so that a test can choose the time."""

from contextlib import contextmanager
from decimal import Decimal

import msgspec
from msgspec.structs import replace

from app.auctions import store as auction_store
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.budgets.tracker import CampaignTracker
from app.campaigns import store
from app.campaigns.models import CampaignContent
from app.core import clock
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from harness.pacing.day import Account
from harness.pacing.market import Bidder
from tests.support.auctions import auction, cpc, unique
from tests.support.clearing import cleared


def nanos(amount):
    return None if amount is None else int(Decimal(str(amount)) * 10**9)


def campaign(daily=None, total=None, **more):
    fields = {"id": unique("c"), "version": 1, "advertiser": unique(), "currency": "USD"} | more
    return CampaignContent(daily_nanos=nanos(daily), total_nanos=nanos(total), **fields)


def account(content):
    """What two workers and the database know of a campaign."""
    return Account(Bidder(1), content, [CampaignTracker(content), CampaignTracker(content)])


def state(tracker, now):
    return tracker.state if now < tracker.valid_until else tracker.refresh(now)


class Books:
    def __init__(self, database):
        self.database = database
        self._template = cleared(auction(cpc("anyone", 9)))

    def save(self, content):
        def write(connection):
            store.lock_versions(connection)
            store.append(connection, [store.PendingVersion.of(content, clock.now())])

        self.database.write(write, 120)
        return content

    def change(self, content, **changes):
        for name in {"daily", "total"} & changes.keys():
            changes[f"{name}_nanos"] = nanos(changes.pop(name))
        return self.save(replace(content, version=content.version + 1, **changes))

    def win(self, content, price, at=None, **winner):
        return self.wins([(content, price, at, winner)])[0]

    def wins(self, sales):
        """The ids of new auctions, each of slot s1, for a price a click."""
        made = [self._auction(*sale) for sale in sales]
        self.database.write(lambda connection: auction_store.insert(connection, made), 120)
        return [each.record.id for each in made]

    def report(self, *events):
        """Each event is an auction, a type, and perhaps when it occurred."""
        now = clock.now()
        reports = [
            ReceivedEvent(made, "s1", kind, when[0] if when else now, now, 36500 * clock.DAY)
            for made, kind, *when in events
        ]
        billed = self.database.write(lambda connection: bill_events(connection, reports), 120)
        return [each.result for each in billed]

    def click(self, *auctions):
        results = self.report(*((made, "click") for made in auctions))
        assert {result.status for result in results} == {"charged"}
        return [(result.amount, result.waived) for result in results]

    def _auction(self, content, price, at, winner):
        at = clock.from_text(at) if isinstance(at, str) else at or clock.now()
        (slot,) = self._template.record.slots()
        fields = {
            "advertiser": content.advertiser,
            "price_micros": nanos(price) // 1000,
            "campaign": content.id,
            "campaign_version": content.version,
        }
        slot.winner = replace(slot.winner, **fields | winner)
        outcome = msgspec.json.encode([slot])
        record = replace(
            self._template.record, id=unique(), created_at=clock.to_text(at), outcome=outcome
        )
        return replace(self._template, record=record, created_at=at, slots=[slot])


@contextmanager
def open_books(url):
    with Database(Settings(database_url=url)) as database:
        migrate(database)
        yield Books(database)
