"""The markets that pacing is judged in, and the figures that it is judged by."""

from statistics import mean
from typing import NamedTuple

from harness.pacing.day import Day
from harness.pacing.hindsight import best_fixed
from harness.pacing.market import Bidder, Market

_LIES = (1.15, 1.0, 1.4)  # the share of its value that a liar states, over the best fixed pace

_USUAL = (Bidder(100),)
_CROWD = tuple(Bidder(130 + 10 * n, value=2 + n / 8, advertiser=n) for n in range(8))
MARKETS = {
    "Budget of 100": Market(_USUAL),
    "Budget of 300": Market((Bidder(300),)),
    "Clicks up to hours late": Market(_USUAL, delay=lambda random, n: random.lognormal(2, 1.2, n)),
    "A floor sets the price": Market((Bidder(170),), floor=0.8, rival=0.5),
    "A cap binds": Market((Bidder(100, value=20, cap=1),)),
    "Eight paced campaigns": Market(_CROWD, auctions=80_000),
    "Two of one advertiser": Market((Bidder(110), Bidder(150, value=3))),
    "Click rates twice too high": Market(_USUAL, promised=2),
    "Click rates twice too low": Market(_USUAL, promised=0.5),
    "Twenty clicks": Market((Bidder(6),)),
    "Five clicks": Market((Bidder(2),)),
}
BURST = Market((Bidder(200, rule="none"),), auctions=90_000, burst=5 / 9)


class Figures(NamedTuple):
    """Over some days. Shares of the budget are the worst of any campaign on any day."""

    clicks: float  # the first campaign's mean
    billed: float
    waived: float
    most_waived: float
    furthest: float
    profit: float  # the first advertiser's, over the best in hindsight
    least_profit: float


def measure(days: list[Day]) -> Figures:
    accounts = [account for day in days for account in day.accounts]
    waived = [account.waived / account.bidder.budget for account in accounts]
    profits = [(_profit(day), best_fixed(day).profit) for day in days]
    return Figures(
        mean(day.accounts[0].clicks for day in days),
        min(account.billed / account.bidder.budget for account in accounts),
        mean(waived),
        max(waived),
        max(account.furthest for account in accounts),
        sum(made for made, _ in profits) / sum(best for _, best in profits),
        min(made / best for made, best in profits),
    )


def gain_from_understating(market: Market, honest: list[Day]) -> float:
    """The best of a few understatements of the first campaign's value, on the same days."""
    first, *others = market.bidders
    pace = mean(best_fixed(day).pace for day in honest)
    factors = _LIES if first.rule == "pace" else _LIES[:1]  # one lie shows the other rules' fault
    liars = (first._replace(stated=min(pace * factor, 1)) for factor in factors)
    lies = (market._replace(bidders=(liar, *others)) for liar in liars)
    best = max(sum(_profit(Day(lie, day.seed)) for day in honest) for lie in lies)
    return best / sum(map(_profit, honest)) - 1


def _profit(day: Day) -> float:
    first = day.accounts[0].bidder.advertiser
    return sum(account.profit for account in day.accounts if account.bidder.advertiser == first)
