"""The product's pacing through whole simulated days, beside throttling and no pacing, and tricks.

Everything is seeded and nothing is timed, so any machine prints the same figures, which
docs/background/pacing.md sums up.

The rule `throttling` uses the same controller to skip auctions at a full bid, and `none` is `asap`.
For a budget of 200 clicks or more, pacing aims to bill 97%, waive under 1%, stay within 5% of the
even line, make 0.9 of the best profit, and leave under 5% to gain by understating. A smaller budget
should bill 90%. A trick should get at most 5% off, or 10% when clicks are twice as predicted.
"""

from typing import get_args

from benchmarks.measure import table
from harness.pacing.day import Day
from harness.pacing.figures import BURST, MARKETS, Figures, gain_from_understating, measure
from harness.pacing.hindsight import best_even_profit, best_fixed
from harness.pacing.market import Market, Rule
from harness.pacing.tricks import TRICKS, Trick, bill

SEEDS = range(100, 105)  # the controller's constants were chosen on others
_SEEDS_FOR_LIES = 3
_CLICKS_PER_TRICK = 1000  # the sum of its campaigns' budgets


def main() -> None:
    headings = (
        *("Market", "Rule", "Clicks", "Billed, worst", "Waived, mean (worst)"),
        *("From the line, worst", "Profit, mean (worst)", "Gain from understating"),
    )
    rows = (
        (name, rule, *_row(following(market, rule)))
        for name, market in MARKETS.items()
        for rule in get_args(Rule)
    )
    table(f"Pacing, {len(SEEDS)} synthetic days in each row", headings, rows)
    burst = measure([Day(BURST, seed) for seed in SEEDS])
    table("A burst, with `asap`", headings[2:5], [_cells(burst)[:3]])
    crowd = [Day(MARKETS["Eight paced campaigns"], seed) for seed in SEEDS]
    even = sum(map(best_even_profit, crowd)) / sum(best_fixed(day).profit for day in crowd)
    print(f"\nAmong the eight, the best spending that is even by the hour would make {even:.2f}.")
    table(
        "Tricks",
        ("Trick", "Off", "Billed", "Off, at twice the clicks", "Billed, at twice the clicks"),
        ((name, *_trick_row(trick)) for name, trick in TRICKS.items()),
    )


def following(market: Market, rule: Rule) -> Market:
    return market._replace(bidders=tuple(b._replace(rule=rule) for b in market.bidders))


def _row(market: Market) -> list[str]:
    days = [Day(market, seed) for seed in SEEDS]
    gain = gain_from_understating(market, days[:_SEEDS_FOR_LIES])
    return [*_cells(measure(days)), f"{gain:.1%}"]


def _trick_row(trick: Trick) -> list[str]:
    campaigns = round(_CLICKS_PER_TRICK / trick.budget)
    bills = (bill(trick, campaigns, SEEDS[0], real_clicks) for real_clicks in (1, 2))
    return [f"{share:.1%}" for each in bills for share in each]


def _cells(figures: Figures) -> list[str]:
    return [
        f"{figures.clicks:.0f}",
        f"{figures.billed:.1%}",
        f"{figures.waived:.1%} ({figures.most_waived:.1%})",
        f"{figures.furthest:.1%}",
        f"{figures.profit:.2f} ({figures.least_profit:.2f})",
    ]
