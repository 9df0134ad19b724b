"""The demo's synthetic marketplace: an outdoor shop's sellers, their products, and its searches."""

from collections.abc import Iterator
from random import Random
from typing import Any, NamedTuple

from msgspec.structs import replace

from app.campaigns.models import AdContent, CampaignContent, Content
from app.core.clock import DAY, HOUR, Period
from app.core.money import NANOS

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


class Product(NamedTuple):
    ad: str
    ctr: float  # in the top slot
    quality: float


class Shop:
    """`history` is every version of its campaigns and ads with its time, oldest first."""

    def __init__(self, random: Random, period: Period, searches: int, currency: str) -> None:
        self._random, self._period = random, period
        self._shelves: dict[str, list[Product]] = {kind: [] for kind, _ in _SEARCHES.values()}
        thousands_a_day = searches * DAY / (period.end - period.start) / 1000
        first: dict[str, Any] = {c.id: c for c in self._campaigns(thousands_a_day, currency)}
        first |= {ad.id: ad for ad in self._ads()}
        self.history: list[tuple[int, Content]] = [
            *((period.start - HOUR, content) for content in first.values()),
            *sorted(self._edits(first), key=lambda edit: edit[0]),
        ]

    def search(self, number: int, floor: float) -> dict[str, Any]:
        """The auction for one shopper's search."""
        random = self._random
        query = random.choice(list(_SEARCHES))
        found = [p for p in self._shelves[_SEARCHES[query][0]] if random.random() < 0.7]
        if random.random() < 0.3:
            found.append(Product("halo-banner", 0.02, 1))
        if random.random() < 0.02:
            found.append(Product("withdrawn-product", 0.05, 1))  # which no stored ad has
        device = random.choice(("phone", "phone", "desktop"))
        slots = _SLOTS[: 2 if device == "phone" and random.random() < 0.5 else 3]
        auction = {
            "id": f"demo-{number:04d}",
            "seed": number,
            "slots": [{"id": name, "floor_cpc": floor, "position_factor": f} for name, f in slots],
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
        random, worth = self._random, dict(_SEARCHES.values())
        for campaign, (products, _, _) in _SELLERS.items():
            seller = _seller(campaign)
            for product in products.split():
                name, kind = f"{seller}-{product}", product.partition("-")[0]
                rate, quality = random.uniform(0.07, 0.14), random.choice((0.8, 1, 1, 1.2))
                self._shelves[kind].append(Product(name, rate, quality))
                value = round(worth[kind] * random.lognormvariate(0, 0.25), 2)
                yield AdContent(name, 1, campaign, seller, "cpc", **_offer(seller, value))
        by_slot = {"top": 70.0, "second": 45.0, "side": 25.0}
        yield AdContent("halo-banner", 1, "halo-brand", "halo", "cpm", value=by_slot)

    def _edits(self, contents: dict[str, Any]) -> Iterator[tuple[int, Content]]:
        """What the sellers changed, and how many hours ago."""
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


def _offer(seller: str, value: float) -> dict[str, Any]:
    """Most state a plain value. One minds high prices more, one has a cap, and one bids low."""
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
