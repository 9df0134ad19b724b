"""Advertisers who try to have clicks waived, each through many campaigns on a simulated clock.

Every campaign meets the same kind of traffic: it wins whenever it may bid the going price.
"""

import heapq
from collections.abc import Callable
from random import Random
from typing import Literal, NamedTuple

from app.budgets.pacing import FULL_PACE
from app.budgets.tracker import CampaignTracker
from app.campaigns.models import CampaignContent
from app.core.clock import DAY, HOUR, MINUTE, SECOND
from app.core.money import NANOS
from app.core.settings import DEFAULT_PENDING_TIME
from harness.pacing.day import NEWS, WORKERS, Account
from harness.pacing.market import START, Bidder

_VALUE = 1.5 * NANOS  # of a click, whose usual price is 1.00
_IMPRESSION = NANOS // 1000


class Trick(NamedTuple):
    budget: float  # of each campaign, and so in clicks
    length: int = DAY  # of its flight
    pacing: Literal["even", "asap"] = "asap"
    opening: Literal["impression", "click", None] = None  # a quick charge of its own, to begin
    gap: int = SECOND // 10  # between auctions, on average
    prices: tuple[float, ...] = (1.0,)  # each auction has one of these
    delay: Callable[[Random], float] = lambda _: 5.0  # minutes from an auction to its click
    rate: float = 0.05  # the seller's click rate, on average
    pending_time: int = DEFAULT_PENDING_TIME  # the operator's setting


class Bill(NamedTuple):
    off: float  # the share of the real clicks' price that was not paid; under 0 if it paid more
    billed: float  # as a share of the budgets


def _late(random: Random) -> float:
    return random.lognormvariate(2, 1.2)


TRICKS = {
    "One-click campaigns": Trick(1),
    "One-click campaigns, clicks up to hours late": Trick(1, delay=_late),
    "The same, with wins pending for an hour": Trick(1, delay=_late, pending_time=HOUR),
    "Five-click campaigns": Trick(5),
    "Cheap wins beside dear ones": Trick(2, HOUR, gap=5 * SECOND, prices=(0.02, 1.0)),
    "One-minute flights, each with an impression": Trick(20, MINUTE, opening="impression"),
    "Ten-minute flights, each with an impression": Trick(50, 10 * MINUTE, opening="impression"),
    "Ten-minute flights, clicks about a minute late": Trick(
        50, 10 * MINUTE, delay=lambda r: r.expovariate(1)
    ),
    "Ten-minute even flights, clicks about a minute late": Trick(
        50, 10 * MINUTE, "even", delay=lambda r: r.expovariate(1)
    ),
    "One-hour even flights, each with an impression": Trick(20, HOUR, "even", "impression"),
    "A quick click of its own, in five-click campaigns": Trick(5, opening="click"),
    "A quick click of its own, in ten-minute flights": Trick(50, 10 * MINUTE, opening="click"),
}


def bill(trick: Trick, campaigns: int, seed: int, real_clicks: float = 1) -> Bill:
    """What so many campaigns paid, if clicks come at `real_clicks` times the seller's rate."""
    random = Random(seed)
    runs = [_run(trick, random, real_clicks) for _ in range(campaigns)]
    paid, worth = sum(paid for paid, _ in runs), sum(worth for _, worth in runs)
    return Bill(1 - paid / worth, paid / (campaigns * trick.budget))


def _run(trick: Trick, random: Random, real_clicks: float) -> tuple[float, float]:
    """What one campaign paid, and the full price of what it got. Its own click is worth nothing."""
    end, budget = START + trick.length, round(trick.budget * NANOS)
    campaign = CampaignContent(
        "c", 1, "a", "USD", total_nanos=budget, starts_at=START, ends_at=end, pacing=trick.pacing
    )
    trackers = [CampaignTracker(campaign, trick.pending_time) for _ in range(WORKERS)]
    account = Account(Bidder(trick.budget), campaign, trackers)
    clicks: list[tuple[int, int, int]] = []  # when it comes, its price, and when it was won
    now, next_news, worth = START, START, 0
    if trick.opening:
        price, chance = (NANOS, trick.rate) if trick.opening == "click" else (_IMPRESSION, 1)
        trackers[0].refresh(now)
        trackers[0].count_win(price, chance, now)
        clicks.append((now + SECOND // 2, price, now))
        worth += price if trick.opening == "impression" else 0

    while now < end and account.billed < trick.budget:
        while clicks and clicks[0][0] <= now:
            when, price, won_at = heapq.heappop(clicks)
            account.charge(price, won_at, when)
        if now >= next_news:
            account.exchange_news(now)
            next_news = now + NEWS
        states = [each.state if now < each.valid_until else each.refresh(now) for each in trackers]
        bids = [0 if s.exclusion else min(_VALUE * s.pace / FULL_PACE, s.left or 0) for s in states]
        worker, price = random.randrange(WORKERS), round(random.choice(trick.prices) * NANOS)
        if price <= bids[worker]:
            chance = trick.rate * random.uniform(0.5, 1.5)
            trackers[worker].count_win(price, chance, now)
            if random.random() < chance * real_clicks:
                heapq.heappush(clicks, (now + round(trick.delay(random) * MINUTE), price, now))
                worth += price
        elif max(bids) < min(trick.prices) * NANOS and not any(t.wins.nanos for t in trackers):
            # To save time, skip to the next moment at which anything can change.
            changes = [tracker.valid_until for tracker in trackers] + [c[0] for c in clicks[:1]]
            now = max(now, min(changes))
        now += round(random.expovariate(1 / trick.gap))
    for when, price, won_at in sorted(clicks):
        account.charge(price, won_at, when)
    return account.billed, worth / NANOS
