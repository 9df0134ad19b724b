"""Fills a database with some days of a synthetic shop, by the service's own pacing and billing."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from random import Random
from typing import Any

import msgspec
from sqlalchemy import Connection

from app.auctions import store as storing
from app.auctions.ad_cache import eligible_among
from app.auctions.ad_table import PackedAd, pack_ad
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.examples import MIXED
from app.auctions.request import read_request
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.budgets.store import WinsToShare, share_wins
from app.budgets.tracker import CampaignTracker
from app.campaigns import store
from app.campaigns.models import AdContent, Content
from app.core import clock
from app.core.clock import DAY, HOUR, MINUTE, SECOND, Period
from app.core.settings import Settings
from app.sealed_log.sealing import seal_all
from app.service.demo_shop import Shop
from app.storage.database import LONG_SECONDS, Database
from app.storage.schema import migrate
from clearslot.wire.billing import EventType
from engine.ads import WorkLimit

DAYS = 5
FLOOR = 0.1  # per click
_TURN = 30 * MINUTE  # of traffic, stored and billed at once


def fill(settings: Settings, count: int, now: int | None = None, floor: float = FLOOR) -> None:
    """The newest of the `count` auctions is the README's."""
    random, now = Random(0), now or clock.now()
    period = Period(now - DAYS * DAY, now)
    shop = Shop(random, period, count, settings.currency)
    moments = sorted(_moment(random, period) for _ in range(count - 1))
    auctions = [(moment, shop.search(number, floor)) for number, moment in enumerate(moments, 1)]
    auctions.append((now, MIXED | {"id": "example", "seed": 0}))
    with Database(settings) as database:
        migrate(database)
        trade = _Trade(settings, shop, random, now)
        for _, turn in groupby(auctions, lambda auction: auction[0] // _TURN):
            database.write(partial(trade.run, auctions=list(turn)), LONG_SECONDS)
        seal_all(database)


def _moment(random: Random, period: Period) -> int:
    """Afternoons are twice as busy as nights."""
    while True:
        moment = random.randrange(*period)
        if 4 * random.random() < 3 + math.cos(math.tau * ((moment - 16 * HOUR) % DAY) / DAY):
            return moment


class _Trade:
    """Stands in for a worker, on a clock that runs through the past."""

    def __init__(self, settings: Settings, shop: Shop, random: Random, end: int) -> None:
        self._settings, self._random, self._end = settings, random, end
        self._edits = deque(shop.history)
        self._ads: dict[str, PackedAd] = {}
        self._trackers: dict[str, CampaignTracker] = {}

    def run(self, connection: Connection, auctions: list[tuple[int, dict[str, Any]]]) -> None:
        while self._edits and self._edits[0][0] <= auctions[0][0]:
            self._edit(connection, *self._edits.popleft())
        cleared = [self._clear(*auction) for auction in auctions]
        storing.store(connection, cleared)
        reports = [report for auction in cleared for report in self._events(auction)]
        reports.sort(key=lambda report: report.occurred_at)
        for billed in bill_events(connection, reports) if reports else ():
            for balance in billed.balances:
                self._trackers[balance.campaign].update_balance(balance)
        self._share_wins(connection, auctions[-1][0])

    def _edit(self, connection: Connection, moment: int, content: Content) -> None:
        draft = store.PendingVersion.of(content, moment)
        store.lock_versions(connection)
        store.append(connection, [draft])
        if isinstance(content, AdContent):
            self._ads[content.id] = pack_ad(draft.version.content)
        else:
            self._trackers.setdefault(content.id, CampaignTracker(content)).update_campaign(content)

    def _clear(self, moment: int, auction: dict[str, Any]) -> ClearedAuction:
        settings, request = self._settings, read_request(msgspec.json.encode(auction), None)
        ads = [self._ads.get(name) for name in request.candidates]
        states = [ad and self._trackers[ad.details.campaign].refresh(moment) for ad in ads]
        eligible = None
        if request.names_stored:
            eligible = eligible_among(request, ads, states, settings.currency, settings.max_cells)
        cleared = clear_new(request, settings.currency, WorkLimit(), moment, eligible)
        for campaign, price, chance in cleared.campaign_wins():
            if self._trackers[campaign].has_budget:
                self._trackers[campaign].count_win(price, chance, moment)
        return cleared

    def _events(self, auction: ClearedAuction) -> Iterator[ReceivedEvent]:
        """Every win is shown, some are clicked, and a few of those are voided."""
        random = self._random
        for slot in auction.slots:
            if slot.winner is None:
                continue
            events: list[EventType] = ["impression"]
            if random.random() < (slot.winner.ctr or 0):
                events += ["click", "void"] if random.random() < 0.02 else ["click"]
            for step, event in enumerate(events):
                moment = min(auction.created_at + step * 20 * SECOND, self._end)
                window = self._settings.event_window
                yield ReceivedEvent(auction.record.id, slot.id, event, moment, moment, window)

    def _share_wins(self, connection: Connection, now: int) -> None:
        if trackers := [tracker for tracker in self._trackers.values() if tracker.wins.nanos]:
            plans = share_wins(
                connection,
                [WinsToShare(tracker.campaign, tracker.wins, now) for tracker in trackers],
            )
            for tracker, plan in zip(trackers, plans, strict=True):
                tracker.mark_shared(tracker.wins, plan, now)
