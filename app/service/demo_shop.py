"""The demo's synthetic outdoor shop: its placements, its advertisers, and what its shoppers do."""

import math
from collections.abc import Iterator
from random import Random
from typing import Any, NamedTuple

from msgspec.structs import replace

from app.campaigns.models import AdContent, CampaignContent, PlacementContent, VersionContent
from app.core.clock import DAY, HOUR, MINUTE, Period
from app.core.money import NANOS
from app.core.settings import Settings
from clearslot.wire.auctions import Slot

SPENT_SO_FAR = -1  # in `Shop.history`, a total budget of just what the campaign has spent by then


class _ProductKind(NamedTuple):
    keywords: list[str]
    searches: list[str]  # the commonest first
    click_value: float
    price: float


class _Seller(NamedTuple):
    advertiser: str
    products: str
    daily_budget: float | None  # for a thousand page views a day
    conversion: float  # the share of its clicks that lead to a purchase


class Product(NamedTuple):
    """How shoppers really take to a product. The service has to learn it."""

    ctr: float  # in the best slot
    conversion: float
    price: float


_KINDS = {
    "shoes": _ProductKind(
        ["running shoes", "trail shoes", "-kids"],
        ["running shoes", "trail shoes", "Red running shoes"],
        1.2,
        45,
    ),
    "jacket": _ProductKind(
        ["jacket", "raincoat"], ["rain jacket", "waterproof jackets", "raincoat"], 1.4, 55
    ),
    "tent": _ProductKind(["tent", "-pegs"], ["tent", "2 person tent", "family tents"], 1.7, 70),
    "torch": _ProductKind(['"head torch"', "headlamp"], ["head torch", "headlamp"], 0.9, 18),
    "backpack": _ProductKind(
        ["backpack", "rucksack"], ["backpack", "hiking backpack", "rucksack"], 1.1, 35
    ),
}
_SEARCHES_WITH_NO_AD = (
    *("sleeping bag", "water bottle", "kids running shoes", "camping stove", "tent pegs"),
    *("wool socks", "walking poles", "gift card", "compass", "dry bag"),
)
_SELLERS = {
    "acme-always": _Seller("Acme Outdoors", "shoes shoes-pro jacket tent backpack", 38, 0.1),
    "bolt-trail": _Seller("Bolt Trail", "shoes jacket torch torch-pro", 30, 0.14),
    "cora-camping": _Seller("Cora Camping", "tent tent-pro torch backpack", 12, 0.09),
    "dune-flash": _Seller("Dune Sports", "shoes jacket tent backpack", None, 0.07),
    "echo-outlet": _Seller("Echo Outlet", "shoes jacket tent torch backpack", None, 0.06),
    "fern-launch": _Seller("Fern & Field", "jacket jacket-pro backpack", None, 0.1),
    "gale-clearance": _Seller("Gale Gear", "shoes tent torch", 25, 0.012),
    "halo-brand": _Seller("Halo Travel", "", 10, 0.1),
}
_BANNER = Product(0.06, 0.1, 90)
_FLOOR_CPM = 5  # without it, a `cpm` ad with no rival would win for nothing


class Shop:
    """`history` has every version of its placements, campaigns and ads, in order of time."""

    def __init__(
        self, random: Random, settings: Settings, period: Period, views: int, floor: float
    ) -> None:
        self._random, self._settings, self._period, self._views = random, settings, period, views
        self._thousands_a_day = views * DAY / (period.end - period.start) / 1000
        self.products = {"halo-weekend": _BANNER}
        contents: list[VersionContent] = [
            *self._placements(floor),
            *self._campaigns(),
            *self._ads(),
        ]
        first = {content.id: content for content in contents}
        self.history: list[tuple[int, VersionContent]] = [
            *((period.start - HOUR, content) for content in first.values()),
            *self._edits(first),
        ]

    def page_views(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield the time and the auction of each search or category page, oldest first."""
        random, page, last = self._random, {}, 0
        for number, moment in enumerate(sorted(self._time() for _ in range(self._views)), 1):
            if moment - last > 20 * MINUTE or random.random() > 0.15:  # or the shopper goes back
                page = self._page() | {"user": f"{random.getrandbits(128):032x}"}
            last = moment
            yield moment, page | {"id": f"demo-{number:04d}", "seed": number}

    def _page(self) -> dict[str, Any]:
        random = self._random
        kind, draw = random.choice(list(_KINDS)), random.random()
        if draw < 0.2:
            return {"placement": "category", "categories": [kind]}
        searches = _SEARCHES_WITH_NO_AD if draw > 0.88 else _KINDS[kind].searches
        (query,) = random.choices(searches, [1 / rank for rank in range(1, len(searches) + 1)])
        return {"placement": "search", "query": query}

    def _time(self) -> int:
        """Draw a time. Traffic grows over the period, and is best in afternoons and at weekends."""
        start, end = self._period
        while True:
            moment = self._random.randrange(start, end)
            hour = (3 + math.cos(math.tau * ((moment - 16 * HOUR) % DAY) / DAY)) / 4
            weekday = 1 if moment // DAY % 7 in (2, 3) else 0.75
            if self._random.random() < hour * weekday * (
                0.6 + 0.4 * (moment - start) / (end - start)
            ):
                return moment

    def _placements(self, floor: float) -> Iterator[PlacementContent]:
        currency, factors = self._settings.currency, {"top": 1.0, "middle": 0.6, "bottom": 0.4}
        slots = [Slot(name, None, factor, floor) for name, factor in factors.items()]
        yield PlacementContent("search", 1, slots, currency, ["cpc"], 0.08)
        slots = [replace(slot, floor_cpm=_FLOOR_CPM) for slot in slots[:2]]
        yield PlacementContent("category", 1, slots, currency, ["cpc", "cpm"], 0.08)

    def _campaigns(self) -> Iterator[CampaignContent]:
        now = self._period.end // HOUR * HOUR
        special: dict[str, dict[str, Any]] = {
            "dune-flash": {"pacing": "asap"},
            "fern-launch": {
                "starts_at": now - 20 * DAY,
                "ends_at": now + 10 * DAY,
                "total_nanos": self._budget(250),
            },
        }
        for name, seller in _SELLERS.items():
            daily = self._budget(seller.daily_budget) if seller.daily_budget else None
            campaign = CampaignContent(name, 1, seller.advertiser, self._settings.currency)
            zone = self._settings.time_zone
            yield replace(campaign, daily_nanos=daily, time_zone=zone, **special.get(name, {}))

    def _ads(self) -> Iterator[AdContent]:
        random = self._random
        for campaign, seller in _SELLERS.items():
            brand = campaign.partition("-")[0]
            for item in seller.products.split():
                name, category = f"{brand}-{item}", item.partition("-")[0]
                kind = _KINDS[category]
                price = round(kind.price * random.uniform(0.7, 1.3)) - 0.1
                self.products[name] = Product(random.uniform(0.07, 0.15), seller.conversion, price)
                offer = _offer(brand, round(kind.click_value * random.lognormvariate(0, 0.25), 2))
                ad = AdContent(name, 1, campaign, seller.advertiser, "cpc", product=name, **offer)
                yield replace(ad, keywords=kind.keywords)
                if brand in ("acme", "cora", "echo") and item == category:
                    yield replace(ad, id=f"{name}-category", categories=[category])
        banner = AdContent("halo-banner", 1, "halo-brand", "Halo Travel", "cpm")
        by_slot = {"top": 95.0, "middle": 60.0}
        yield replace(
            banner, value=by_slot, product="halo-weekend", categories=["tent", "backpack"]
        )

    def _edits(self, contents: dict[str, Any]) -> Iterator[tuple[int, VersionContent]]:
        """Yield the advertisers' later edits, each made some hours before the period ends."""
        shoes = contents["acme-shoes"].value
        edits: list[tuple[int, str, dict[str, Any]]] = [
            (600, "acme-shoes", {"value": round(shoes * 1.3, 2)}),
            (400, "acme-always", {"daily_nanos": self._budget(50)}),
            (200, "acme-shoes", {"max_price": round(shoes, 1)}),
            (90, "gale-clearance", {"status": "paused"}),
            (50, "dune-flash", {"total_nanos": SPENT_SO_FAR}),
            (20, "bolt-jacket", {"status": "paused"}),
        ]
        for hours, name, change in edits:
            contents[name] = replace(contents[name], version=contents[name].version + 1, **change)
            yield self._period.end - hours * HOUR, contents[name]

    def _budget(self, amount: float) -> int:
        """Scale a budget for a thousand page views a day to the shop's traffic."""
        return max(round(amount * self._thousands_a_day), 2) * NANOS


def _offer(brand: str, value: float) -> dict[str, Any]:
    """Make a seller's offer: a curve for cora, a cap for bolt, a low value for echo, else plain."""
    if brand == "cora":
        points = (0, 1), (0.5, 0.65), (1, 0)
        return {"utility": [(round(x * value, 2), round(y * value, 2)) for x, y in points]}
    if brand == "bolt":
        return {"value": value, "max_price": round(0.75 * value, 1)}
    return {"value": round(0.55 * value, 2) if brand == "echo" else value}
