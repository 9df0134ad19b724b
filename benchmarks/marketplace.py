"""A synthetic marketplace of stored ads with paced budgets, and pages among them."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from random import Random

from more_itertools import chunked
from sqlalchemy import Connection

from app.campaigns import store
from app.campaigns.models import AdContent, CampaignContent, VersionContent
from app.core import clock
from app.core.money import NANOS
from app.core.settings import Settings
from app.sealed_log.sealing import seal_all
from app.storage.database import LONG_SECONDS, Database
from app.storage.schema import migrate
from benchmarks.measure import compact

ADS = 10_000
_CAMPAIGNS = 1000
# Less than a campaign would spend at a benchmark's rate, so that paces move, and enough to last.
_DAILY_BUDGET = 10_000


def stock(url: str, ads: int = ADS, *, favourite: bool = False) -> None:
    """Values are in cents, and a third have a round cap. Each campaign has its own advertiser.

    With `favourite`, one campaign has a tenth of the ads, worth far more and in twenty groups.
    """
    write(url, _contents(ads, favourite))


def write(url: str, contents: Iterable[VersionContent], *, sealed: bool = False) -> None:
    def append(connection: Connection, chunk: list[VersionContent]) -> None:
        store.lock_versions(connection)
        store.append(connection, [store.PendingVersion.of(each, clock.now()) for each in chunk])

    with Database(Settings(database_url=url)) as database:
        migrate(database)
        for chunk in chunked(contents, 20_000):
            database.write(partial(append, chunk=chunk), LONG_SECONDS)
        if sealed:
            seal_all(database)


def pages(count: int, candidates: int, slots: int, ads: int = ADS) -> list[bytes]:
    return [page(Random(seed).sample(range(ads), candidates), slots) for seed in range(count)]


def page(ads: list[int], slots: int) -> bytes:
    random = Random(ads[0])
    return compact(
        {
            "slots": [
                {
                    "id": f"slot-{n + 1}",
                    "floor_cpc": 0.25,
                    "position_factor": round(1 / (1 + 0.3 * n), 2),
                }
                for n in range(slots)
            ],
            "candidates": {
                "ads": [f"sku-{number}" for number in ads],
                "ctr": [round(random.lognormvariate(-3.3, 0.3), 6) for _ in ads],
            },
        }
    )


def _contents(ads: int, favourite: bool) -> Iterator[VersionContent]:
    random, campaigns = Random(0), max(_CAMPAIGNS, ads // 50)
    for number in range(campaigns):
        budget = _DAILY_BUDGET * (1000 if favourite and not number else 1) * NANOS
        names = f"campaign-{number}", 1, f"advertiser-{number}", "USD"
        yield CampaignContent(*names, starts_at=clock.now(), daily_nanos=budget)
    for number in range(ads):
        owner, value, group = number % campaigns, round(random.lognormvariate(0, 0.5), 2), None
        cap = max(0.5, math.floor(2 * value) / 2) if random.random() < 1 / 3 else None
        if favourite and number % 10 == 0:
            owner, value, cap, group = 0, round(value + 5, 2), None, str(number // 10 % 20)
        names = f"sku-{number}", 1, f"campaign-{owner}", f"advertiser-{owner}", "cpc"
        yield AdContent(*names, value=value, max_price=cap, group=group)
