"""Fills a database with the history of a synthetic shop, using real search, pacing and billing."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import groupby
from random import Random
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from app.auctions import store as auction_store
from app.auctions.ad_table import AdTable, pack_ad
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.eligibility import EligibleAds, campaign_rows, find_eligible
from app.auctions.request import Lookups, read_request
from app.auctions.search import drop_excluded_and_repeated, find_candidates
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.budgets.balances import TOTAL
from app.budgets.store import WinsToShare, share_wins
from app.budgets.tracker import CampaignState, CampaignTracker
from app.campaigns import store
from app.campaigns.models import AdContent, CampaignContent, PlacementContent, VersionContent
from app.core import clock
from app.core.clock import DAY, HOUR, MINUTE, SECOND, Period
from app.core.errors import InvalidError
from app.core.money import NANOS
from app.core.settings import Settings
from app.listings.click_rates import save_sums
from app.listings.rate_model import RateKey, RateModel, RateSums, decay, with_totals
from app.listings.tokenizer import Tokenizer
from app.reports import totals
from app.sealed_log.sealing import seal_all
from app.service.demo_shop import SPENT_SO_FAR, Shop
from app.statements.closing import CloseRequest, close_period
from app.statements.credits import put_credit
from app.storage.database import LONG_SECONDS, Database
from app.storage.schema import migrate
from app.tracking.purchases import save_purchases
from app.tracking.tables import StoredItem, StoredPurchase
from clearslot.wire.billing import EventType
from clearslot.wire.statements import Credit, PeriodEnd
from engine.ads import Array, WorkLimit

# Enough for 30 days and the 30 before them, a closed month, and a whole one that is still to close.
DAYS = 63
FLOOR = 0.1  # per click
_BATCH_INTERVAL = 2 * HOUR  # of traffic, stored and billed at once
_NONE_NAMED = np.zeros(0, np.int64)


def fill(
    settings: Settings,
    count: int,
    now: int | None = None,
    floor: float = FLOOR,
    progress: Callable[[int], object] | None = None,
) -> None:
    """Store and bill `count` auctions that end at `now`. `progress` is told each batch's size."""
    random, now = Random(0), now or clock.now()
    shop = Shop(random, settings, Period(now - DAYS * DAY, now), count, floor)
    with Database(settings) as database:
        migrate(database)
        worker = _SimulatedWorker(settings, shop, random, now)
        for _, group in groupby(shop.page_views(), lambda view: view[0] // _BATCH_INTERVAL):
            database.write(partial(worker.run, auctions=(batch := list(group))), LONG_SECONDS)
            if progress:
                progress(len(batch))
        database.write(worker.rates.save, LONG_SECONDS)
        totals.catch_up(database)
        _do_the_books(database, settings, now)
        seal_all(database)


def _do_the_books(database: Database, settings: Settings, now: int) -> None:
    """Close the month before last, and give a credit."""
    last_day = datetime.fromtimestamp(now // SECOND, clock.time_zone(settings.time_zone)).date()
    for _ in range(2):
        last_day = last_day.replace(day=1) - timedelta(days=1)
    end = PeriodEnd(str(last_day + timedelta(days=1)), settings.time_zone)
    close_period(database, settings, CloseRequest.read(f"{last_day:%Y-%m}", end))
    credit = Credit(advertiser="Acme Outdoors", amount="5", reason="Clicks from a price crawler")
    with suppress(InvalidError):  # in a tiny demo, it may never have been charged
        put_credit(database, settings, "demo-credit", credit)


class _SimulatedRates:
    """Learns click rates as `ClickRates` does, but at times in the past."""

    def __init__(self, end: int) -> None:
        self._end = end  # all sums are as they stand at this time
        self._models: dict[str, RateModel] = defaultdict(RateModel)
        self._counted: dict[str, dict[RateKey, RateSums]] = defaultdict(dict)

    def rates(self, placement: PlacementContent, ads: Array, rows: Array, now: int) -> Array:
        scale = decay(self._end - now)
        return self._models[placement.id].rates(ads, rows, placement.default_ctr, scale)

    def count(self, placement: str, rate_key: RateKey, sums: RateSums, won_at: int) -> None:
        earlier, scale = (
            self._counted[placement].get(rate_key, [0, 0, 0]),
            decay(self._end - won_at),
        )
        self._counted[placement][rate_key] = [
            a + b * scale for a, b in zip(earlier, sums, strict=True)
        ]

    def learn(self) -> None:
        for placement, sums in self._counted.items():
            self._models[placement].add(with_totals(sums), replace=True)

    def save(self, connection: Connection) -> None:
        for placement, sums in self._counted.items():
            save_sums(placement, with_totals(sums), self._end, connection)


class _SimulatedWorker:
    """Clears, stores and bills auctions as a worker does, but at times in the past."""

    def __init__(self, settings: Settings, shop: Shop, random: Random, end: int) -> None:
        self._settings, self._shop, self._random, self._end = settings, shop, random, end
        self._edits = deque(shop.history)
        self._ads = AdTable(Tokenizer(settings.language))
        self._placements: dict[str, PlacementContent] = {}
        self._trackers: dict[str, CampaignTracker] = {}
        self.rates = _SimulatedRates(end)

    def run(self, connection: Connection, auctions: list[tuple[int, dict[str, Any]]]) -> None:
        while self._edits and self._edits[0][0] <= auctions[0][0]:
            self._edit(connection, *self._edits.popleft())
        cleared = [self._clear(*auction) for auction in auctions]
        auction_store.insert(connection, cleared)
        purchases: list[StoredPurchase] = []
        events = [event for auction in cleared for event in self._shopper_acts(auction, purchases)]
        events.sort(key=lambda event: event.occurred_at)
        for billed in bill_events(connection, events) if events else ():
            for balance in billed.balances:
                self._trackers[balance.campaign].update_balance(balance)
            if click := billed.paid_click:
                self.rates.count(
                    click.placement, click.rate_key, [0, click.amount, 0], click.won_at
                )
        if purchases:
            save_purchases(connection, purchases)
        self.rates.learn()
        self._share_wins(connection, auctions[-1][0])

    def _edit(self, connection: Connection, moment: int, content: VersionContent) -> None:
        if isinstance(content, CampaignContent) and content.total_nanos == SPENT_SO_FAR:
            balance = self._trackers[content.id].balances.get(TOTAL)
            content = replace(content, total_nanos=balance.spent if balance else 0)
        pending = store.PendingVersion.of(content, moment)
        store.lock_versions(connection)
        store.append(connection, [pending])
        if isinstance(content, AdContent):
            self._ads[content.id] = pack_ad(pending.version.content, self._ads.tokenizer)
        elif isinstance(content, CampaignContent):
            new = CampaignTracker(content, self._settings.pending_time)
            self._trackers.setdefault(content.id, new).update_campaign(content)
        else:
            self._placements[content.id] = content

    def _clear(self, moment: int, auction: dict[str, Any]) -> ClearedAuction:
        request = read_request(msgspec.json.encode(auction), None, Lookups(self._placements.get))
        placement, ads = self._placements[auction["placement"]], self._ads
        found = find_candidates(request, placement, _NONE_NAMED, ads, self.rates.rates, moment)
        states = campaign_rows([self._state(name, moment) for name in ads.campaign_ids])
        limits = placement.currency, self._settings.max_cells, moment
        eligible = find_eligible(request, found, states, [], *limits)
        assert isinstance(eligible, EligibleAds)  # these campaign rows are valid for ever
        eligible = drop_excluded_and_repeated(eligible, 0, ads)
        cleared = clear_new(request, placement.currency, WorkLimit(), moment, eligible)
        for campaign, nanos, chance in cleared.campaign_wins():
            self._trackers[campaign].count_win(nanos, chance, moment)
        for rate_key, price, factor in cleared.click_wins():
            self.rates.count(placement.id, rate_key, [price * factor, 0, factor], moment)
        return cleared

    def _state(self, campaign: str, now: int) -> CampaignState | None:
        if (tracker := self._trackers.get(campaign)) is None:
            return None
        return tracker.state if now < tracker.valid_until else tracker.refresh(now)

    def _shopper_acts(
        self, auction: ClearedAuction, purchases: list[StoredPurchase]
    ) -> Iterator[ReceivedEvent]:
        """Yield an impression for every win, a click for some, and a void for a few clicks.

        Some of the other clicks lead to a purchase, which is added to `purchases`.
        """
        random, settings = self._random, self._settings
        windows = settings.event_window, settings.repeat_window
        assert auction.placement is not None
        for terms, slot in zip(auction.placement.slots, auction.slots, strict=True):
            if (won := slot.winner) is None or won.product is None:
                continue
            product = self._shop.products[won.product]
            events: list[EventType] = ["impression"]
            if random.random() < product.ctr * terms.factor:
                events += ["click", "void"] if random.random() < 0.01 else ["click"]
            for step, event in enumerate(events):
                moment = min(auction.created_at + step * 20 * SECOND, self._end)
                yield ReceivedEvent(auction.record.id, slot.id, event, moment, moment, *windows)
            if events[-1] == "click" and random.random() < product.conversion:
                item = StoredItem(won.product, None, round(100 * product.price) * NANOS // 100)
                purchase = StoredPurchase(
                    f"order-{auction.record.id}-{slot.id}",
                    min(auction.created_at + 10 * MINUTE, self._end),
                    settings.attribution_window,
                    won.user_hash or "",
                    auction.record.currency,
                    msgspec.json.encode([item]).decode(),
                )
                purchases.append(purchase)

    def _share_wins(self, connection: Connection, now: int) -> None:
        if trackers := [tracker for tracker in self._trackers.values() if tracker.wins.nanos]:
            plans = share_wins(
                connection,
                [WinsToShare(tracker.campaign, tracker.wins, now) for tracker in trackers],
            )
            for tracker, plan in zip(trackers, plans, strict=True):
                tracker.mark_shared(tracker.wins, plan, now)
