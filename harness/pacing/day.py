"""A synthetic market, run for a day on a simulated clock.

Campaigns are paced and charged by the product's own code: each of two workers keeps a tracker, and
the two hear of each other's wins and of charges as often as real ones do. With one slot and plain
values an auction is a second-price auction, so it is cleared here, more quickly than by the engine.
"""

import heapq
from dataclasses import dataclass, field

from app.budgets.balances import TOTAL, Balance, day_of
from app.budgets.charging import cut_to_budget
from app.budgets.pacing import FULL_PACE
from app.budgets.status import PacingPlan, budget_status
from app.budgets.tracker import CampaignTracker
from app.campaigns.models import CampaignContent
from app.core.clock import DAY, MINUTE, SECOND
from app.core.money import NANOS
from harness.pacing.market import START, Bidder, Market, traffic

# The most that it would pay for the impression, its advertiser, campaign, pace and value.
Offer = tuple[float, int, int, float, float]

WORKERS = 2
NEWS = SECOND // 5  # how often workers share wins and follow changes
_CHECKS = 5 * MINUTE  # how often spend is compared with the even line


@dataclass
class Account:
    """One campaign: what the database would hold, each worker's tracker, and the day's results."""

    bidder: Bidder
    campaign: CampaignContent
    trackers: list[CampaignTracker]
    balances: dict[str, Balance] = field(default_factory=dict)
    plan: PacingPlan = field(default_factory=PacingPlan)
    clicks: int = 0
    waived: float = 0.0
    furthest: float = 0.0  # from the even line, as a share of the budget

    @property
    def billed(self) -> float:
        return self.balances[TOTAL].spent / NANOS if self.balances else 0.0

    @property
    def profit(self) -> float:
        return self.clicks * self.bidder.value - self.billed

    def charge(self, price: int, won_at: int, now: int) -> None:
        name, day = self.campaign.id, day_of(won_at, "UTC")
        daily, total = (self.balances.get(p, Balance(name, p)) for p in (day, TOTAL))
        amount = cut_to_budget(price, self.campaign, self.campaign, daily.spent, total.spent)
        for balance in (daily, total):
            self.balances[balance.period] = balance.charged(amount, price, now - won_at)
        self.clicks += 1
        self.waived += (price - amount) / NANOS

    def exchange_news(self, now: int) -> bool:
        """Returns whether any wins are still unshared."""
        for tracker in self.trackers:
            if (wins := tracker.wins).nanos and tracker.should_share(now):
                self.plan = budget_status(self.campaign, self.balances, self.plan, wins, now).plan
                tracker.mark_shared(wins, self.plan, now)
        for tracker in self.trackers:
            tracker.update_plan(self.plan)
            for balance in self.balances.values():
                tracker.update_balance(balance)
        return any(tracker.wins.nanos for tracker in self.trackers)


class Day:
    def __init__(self, market: Market, seed: int) -> None:
        self.market, self.seed, self.traffic = market, seed, traffic(market, seed)
        self.accounts = [_open(number, bidder) for number, bidder in enumerate(market.bidders)]
        self.to_beat: list[float] = []  # for the first advertiser, in each auction
        self._clicks: list[tuple[int, int, int, int]] = []  # when, whose, the price, when won
        self._with_news: set[int] = set()
        self._next_news = self._next_check = START
        rates, rivals = self.traffic.rates.tolist(), self.traffic.rivals.tolist()
        for number, now in enumerate(self.traffic.times):
            self._pass_time(now)
            self._clear(number, now, rates[number], rivals[number])
        self._pass_time(START + DAY)
        self._charge_until(START + 8 * DAY)

    def _pass_time(self, now: int) -> None:
        while self._next_check <= min(now, START + DAY):
            self._charge_until(self._next_check)
            due = (self._next_check - START) / DAY
            for account in self.accounts:
                off = abs(account.billed / account.bidder.budget - due)
                account.furthest = max(account.furthest, off)
            self._next_check += _CHECKS
        self._charge_until(now)
        if now >= self._next_news:
            self._with_news = {n for n in self._with_news if self.accounts[n].exchange_news(now)}
            self._next_news = now + NEWS

    def _charge_until(self, now: int) -> None:
        while self._clicks and self._clicks[0][0] <= now:
            when, whose, price, won_at = heapq.heappop(self._clicks)
            self.accounts[whose].charge(price, won_at, when)
            self._with_news.add(whose)

    def _clear(self, number: int, now: int, rates: list[float], rival: float) -> None:
        floor, offers = self.market.floor, []
        for whose, account in enumerate(self.accounts):
            tracker, bidder = account.trackers[number % WORKERS], account.bidder
            state = tracker.state if now < tracker.valid_until else tracker.refresh(now)
            pace = state.pace / FULL_PACE
            if bidder.rule == "throttling":  # the same controller, setting a chance to take part
                pace = float(self.traffic.coins[number] < pace)
            value = bidder.value * bidder.stated
            bid = min(pace * value, bidder.cap, (state.left or 0) / NANOS)
            if bid and bid >= floor and not state.exclusion:
                offers.append((bid * rates[whose], bidder.advertiser, whose, pace, value))
        self.to_beat.append(_to_beat(offers, rival, self.accounts[0].bidder.advertiser))
        if (sale := sell(offers, rates, rival, floor)) is None:
            return
        whose, price = sale
        nanos = round(price * NANOS)
        self.accounts[whose].trackers[number % WORKERS].count_win(nanos, rates[whose], now)
        self._with_news.add(whose)
        if self.traffic.luck[number] < rates[whose] / self.market.promised:
            heapq.heappush(self._clicks, (now + self.traffic.delays[number], whose, nanos, now))


def sell(
    offers: list[Offer], rates: list[float], rival: float, floor: float
) -> tuple[int, float] | None:
    """The winning campaign and its price for a click. A test holds this to the engine's answer."""
    if not offers or (top := max(offers))[0] <= rival:
        return None
    # Of the winning advertiser's ads, it shows the one with the greatest utility.
    score, choices = _to_beat(offers, rival, top[1]), []
    for offer, advertiser, whose, pace, value in offers:
        if advertiser == top[1] and offer >= score:
            price = max(score / rates[whose], floor)
            choices.append((rates[whose] * (value - price / pace), whose, price))
    return max(choices)[1:]


def _to_beat(offers: list[Offer], rival: float, advertiser: int) -> float:
    return max([rival, *[offer[0] for offer in offers if offer[1] != advertiser]])


def _open(number: int, bidder: Bidder) -> Account:
    campaign = CampaignContent(
        f"c{number}",
        1,
        f"a{bidder.advertiser}",
        "USD",
        daily_nanos=round(bidder.budget * NANOS),
        pacing="asap" if bidder.rule == "none" else "even",
    )
    return Account(bidder, campaign, [CampaignTracker(campaign) for _ in range(WORKERS)])
