"""Fills a database with a few days of a synthetic outdoor shop, using real pacing and billing."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from random import Random
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection

from app.auctions import store as auction_store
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
from app.campaigns.models import AdContent, CampaignContent, Content
from app.core import clock
from app.core.clock import DAY, HOUR, MINUTE, SECOND, Period
from app.core.money import NANOS
from app.core.settings import Settings
from app.sealed_log.sealing import seal_all
from app.storage.database import LONG_SECONDS, Database
from app.storage.schema import migrate
from clearslot.wire.billing import EventType
from engine.ads import WorkLimit

DAYS = 5
FLOOR = 0.1  # per click
_FLOOR_CPM = 0.5  # without it, a `cpm` ad with no rival would win for nothing
_BATCH_INTERVAL = 30 * MINUTE  # of traffic, stored and billed at once

# Each search, the product that it finds, and what a click on that is usually worth.
_SEARCHES = {
    "running shoes": ("shoes", 1.2),
    "rain jacket": ("jacket", 1.4),
    "tent": ("tent", 1.7),
    "head torch": ("torch", 0.9),
    "backpack": ("backpack", 1.1),
}
_SLOTS = ("top", 1), ("second", 0.6), ("side", 0.35)
# Each seller's campaign, what it sells, and its daily budget for a thousand searches a day.
_SELLERS = {
    "acme-always": ("shoes shoes-pro jacket tent backpack", 24, "UTC"),
    "bolt-trail": ("shoes jacket torch torch-pro", 14, "America/Los_Angeles"),
    "cora-camping": ("tent tent-pro torch backpack", 18, "Asia/Tokyo"),
    "dune-flash": ("shoes jacket tent backpack", 8, "America/New_York"),
    "echo-outlet": ("shoes jacket tent torch backpack", None, "UTC"),
    "fern-launch": ("jacket jacket-pro backpack", None, "Europe/Paris"),
    "gale-clearance": ("shoes tent torch", 12, "UTC"),
    "halo-brand": ("", 10, "UTC"),
}


def fill(settings: Settings, count: int, now: int | None = None, floor: float = FLOOR) -> None:
    """Store and bill `count` auctions that end at `now`. The newest is the README's example."""
    random, now = Random(0), now or clock.now()
    period = Period(now - DAYS * DAY, now)
    shop = _Shop(random, period, count, settings.currency)
    moments = sorted(_random_time(random, period) for _ in range(count - 1))
    auctions = [(moment, shop.search(number, floor)) for number, moment in enumerate(moments, 1)]
    auctions.append((now, MIXED | {"id": "example", "seed": 0}))
    with Database(settings) as database:
        migrate(database)
        worker = _SimulatedWorker(settings, shop, random, now)
        for _, batch in groupby(auctions, lambda auction: auction[0] // _BATCH_INTERVAL):
            database.write(partial(worker.run, auctions=list(batch)), LONG_SECONDS)
        seal_all(database)


def _random_time(random: Random, period: Period) -> int:
    """Draw a time in the period, with afternoons twice as likely as nights."""
    while True:
        moment = random.randrange(*period)
        if 4 * random.random() < 3 + math.cos(math.tau * ((moment - 16 * HOUR) % DAY) / DAY):
            return moment


class _Product(NamedTuple):
    ad: str
    ctr: float  # in the top slot
    quality: float


class _Shop:
    """The shop's sellers and searches. `history` has every campaign and ad version, by time."""

    def __init__(self, random: Random, period: Period, searches: int, currency: str) -> None:
        self._random, self._period = random, period
        self._products_by_kind: dict[str, list[_Product]] = {
            kind: [] for kind, _ in _SEARCHES.values()
        }
        thousands_a_day = searches * DAY / (period.end - period.start) / 1000
        first: dict[str, Any] = {c.id: c for c in self._campaigns(thousands_a_day, currency)}
        first |= {ad.id: ad for ad in self._ads()}
        self.history: list[tuple[int, Content]] = [
            *((period.start - HOUR, content) for content in first.values()),
            *sorted(self._edits(first), key=lambda edit: edit[0]),
        ]

    def search(self, number: int, floor: float) -> dict[str, Any]:
        """Make the auction request for one shopper's search."""
        random = self._random
        query = random.choice(list(_SEARCHES))
        found = [p for p in self._products_by_kind[_SEARCHES[query][0]] if random.random() < 0.7]
        if random.random() < 0.3:
            found.append(_Product("halo-banner", 0.02, 1))
        if random.random() < 0.02:
            found.append(_Product("withdrawn-product", 0.05, 1))  # which no stored ad has
        device = random.choice(("phone", "phone", "desktop"))
        slots = _SLOTS[: 2 if device == "phone" and random.random() < 0.5 else 3]
        auction = {
            "id": f"demo-{number:04d}",
            "seed": number,
            "slots": [
                {"id": name, "floor_cpc": floor, "floor_cpm": _FLOOR_CPM, "position_factor": factor}
                for name, factor in slots
            ],
            "candidates": {
                "ads": [product.ad for product in found],
                "ctr": [round(min(p.ctr * random.lognormvariate(0, 0.3), 0.5), 4) for p in found],
                "quality": [product.quality for product in found],
            },
            "labels": {"query": query, "device": device, "data": "synthetic"},
        }
        if random.random() < 0.15:
            value = round(random.lognormvariate(0, 0.4), 2)
            bid = {"advertiser": "iris-network", "pricing": "cpc", "value": value, "ctr": 0.07}
            auction["bids"] = [bid]
        return auction

    def _campaigns(self, thousands_a_day: float, currency: str) -> Iterator[CampaignContent]:
        start, now = self._period
        special: dict[str, dict[str, Any]] = {
            "dune-flash": {"pacing": "asap"},
            "fern-launch": {
                "starts_at": (start // HOUR + 24) * HOUR,
                "ends_at": (now // HOUR + 72) * HOUR,
                "total_nanos": _whole_amount(110 * thousands_a_day),
            },
        }
        for name, (_, budget, zone) in _SELLERS.items():
            daily = budget and _whole_amount(budget * thousands_a_day)
            campaign = CampaignContent(name, 1, _seller(name), currency, daily_nanos=daily)
            yield replace(campaign, time_zone=zone, **special.get(name, {}))

    def _ads(self) -> Iterator[AdContent]:
        random, usual_values = self._random, dict(_SEARCHES.values())
        for campaign, (products, _, _) in _SELLERS.items():
            seller = _seller(campaign)
            for product in products.split():
                name, kind = f"{seller}-{product}", product.partition("-")[0]
                rate, quality = random.uniform(0.07, 0.14), random.choice((0.8, 1, 1, 1.2))
                self._products_by_kind[kind].append(_Product(name, rate, quality))
                value = round(usual_values[kind] * random.lognormvariate(0, 0.25), 2)
                yield AdContent(name, 1, campaign, seller, "cpc", **_offer(seller, value))
        by_slot = {"top": 70.0, "second": 45.0, "side": 25.0}
        yield AdContent("halo-banner", 1, "halo-brand", "halo", "cpm", value=by_slot)

    def _edits(self, contents: dict[str, Any]) -> Iterator[tuple[int, Content]]:
        """Yield the sellers' later edits, each made some hours before the period ends."""
        shoes, budget = contents["acme-shoes"].value, contents["acme-always"].daily_nanos
        edits: list[tuple[int, str, dict[str, Any]]] = [
            (100, "acme-shoes", {"value": round(shoes * 1.3, 2)}),
            (75, "acme-always", {"daily_nanos": _whole_amount(1.25 * budget / NANOS)}),
            (52, "acme-shoes", {"max_price": round(shoes, 1)}),
            (40, "gale-clearance", {"status": "paused"}),
            (20, "bolt-jacket", {"status": "paused"}),
        ]
        for hours, name, change in edits:
            contents[name] = replace(contents[name], version=contents[name].version + 1, **change)
            yield self._period.end - hours * HOUR, contents[name]


class _SimulatedWorker:
    """Clears, stores and bills auctions as a worker does, but at times in the past."""

    def __init__(self, settings: Settings, shop: _Shop, random: Random, end: int) -> None:
        self._settings, self._random, self._end = settings, random, end
        self._edits = deque(shop.history)
        self._ads: dict[str, PackedAd] = {}
        self._trackers: dict[str, CampaignTracker] = {}

    def run(self, connection: Connection, auctions: list[tuple[int, dict[str, Any]]]) -> None:
        while self._edits and self._edits[0][0] <= auctions[0][0]:
            self._edit(connection, *self._edits.popleft())
        cleared = [self._clear(*auction) for auction in auctions]
        auction_store.insert(connection, cleared)
        reports = [report for auction in cleared for report in self._events(auction)]
        reports.sort(key=lambda report: report.occurred_at)
        for billed in bill_events(connection, reports) if reports else ():
            for balance in billed.balances:
                self._trackers[balance.campaign].update_balance(balance)
        self._share_wins(connection, auctions[-1][0])

    def _edit(self, connection: Connection, moment: int, content: Content) -> None:
        pending = store.PendingVersion.of(content, moment)
        store.lock_versions(connection)
        store.append(connection, [pending])
        if isinstance(content, AdContent):
            self._ads[content.id] = pack_ad(pending.version.content)
        elif isinstance(content, CampaignContent):
            new = CampaignTracker(content, self._settings.pending_time)
            self._trackers.setdefault(content.id, new).update_campaign(content)

    def _clear(self, moment: int, auction: dict[str, Any]) -> ClearedAuction:
        settings, request = self._settings, read_request(msgspec.json.encode(auction), None)
        ads = [self._ads.get(name) for name in request.candidates]
        states = [ad and self._trackers[ad.details.campaign].refresh(moment) for ad in ads]
        eligible = None
        if request.uses_stored:
            eligible = eligible_among(request, ads, states, settings.currency, settings.max_cells)
        cleared = clear_new(request, settings.currency, WorkLimit(), moment, eligible)
        for campaign, price, chance in cleared.campaign_wins():
            self._trackers[campaign].count_win(price, chance, moment)
        return cleared

    def _events(self, auction: ClearedAuction) -> Iterator[ReceivedEvent]:
        """Report an impression for every win, a click for some, and a void for a few clicks."""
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


def _offer(seller: str, value: float) -> dict[str, Any]:
    """Make a seller's offer: a curve for cora, a cap for bolt, a low value for echo, else plain."""
    if seller == "cora":
        points = (0, 1), (0.5, 0.65), (1, 0)
        return {"utility": [(round(x * value, 2), round(y * value, 2)) for x, y in points]}
    if seller == "bolt":
        return {"value": value, "max_price": round(0.75 * value, 1)}
    return {"value": round(0.55 * value, 2) if seller == "echo" else value}


def _seller(campaign: str) -> str:
    return campaign.partition("-")[0]


def _whole_amount(amount: float) -> int:
    return max(round(amount), 2) * NANOS
