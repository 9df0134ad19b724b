"""Seeded synthetic auctions, for the benchmarks and the tests."""

import math
from random import Random
from statistics import NormalDist
from typing import Any, Literal

Variant = Literal["plain", "ties", "caps"]


def synthetic_auction(
    random: Random, bids: int, slots: int, variant: Variant = "plain"
) -> dict[str, Any]:
    """Make a request with log-normal values and click rates that fall with position.

    A quarter of the bids are CPM, with values by slot. The rest are CPC with four-point curves,
    half of them with click rates of their own. `ties` draws values and rates from a few round
    numbers, with no noise. `caps` gives four bids in five a round cap under their value.
    """
    positions = [1 / (1 + 0.3 * slot) for slot in range(slots)]

    def by_slot(top: float, digits: int) -> list[float]:
        if variant == "ties":
            return [round(top * round(position, 2), 6) for position in positions]
        return [round(top * place * random.lognormvariate(0, 0.15), digits) for place in positions]

    def bid(number: int) -> dict[str, Any]:
        value, rate = random.lognormvariate(0, 0.5), min(0.2, random.lognormvariate(-3.3, 0.3))
        if variant == "ties":
            value, rate = max(0.5, min(2.0, round(value * 2) / 2)), random.choice((0.03, 0.05))
        result: dict[str, Any] = {"advertiser": f"advertiser-{number}"}
        cap = max(0.1, round(value * random.uniform(0.5, 0.9), 1))
        if number % 4 == 0:
            result |= {"pricing": "cpm", "value": by_slot(1000 * rate * value, 4)}
            cap = max(5, 5 * round(200 * rate * cap))
        else:
            bends = (0.7, 0.35) if variant == "ties" else (random.uniform(0.6, 0.8), 0.35)
            shape = ((0, 1), (0.4, bends[0]), (0.75, bends[1]), (1, 0))
            curve = [[round(x * value, 4), round(y * value, 4)] for x, y in shape]
            result |= {"pricing": "cpc", "utility": curve, "ctr": by_slot(rate, 6)}
            if random.random() < 0.5:
                result["believed_ctr"] = by_slot(rate * random.choice((0.8, 1.25)), 6)
        if variant == "caps" and random.random() < 0.8:
            result["max_price"] = cap
        return result

    return {
        "slots": [{"id": f"slot-{slot + 1}", "floor_cpm": 0.5} for slot in range(slots)],
        "bids": [bid(number) for number in range(bids)],
    }


def marketplace_page(
    random: Random, bids: int, slots: int, *, one_rate: bool, equal_slots: bool, mixed: bool = False
) -> dict[str, Any]:
    """Make a request like a shop's search page, with one CPC value for each bid.

    Values are in cents, a third have a round cap, and the floor is near the last winner's value.
    `mixed` makes a tenth of the bids CPM, gives each a quality, and each advertiser about two ads.
    """
    sent: list[dict[str, Any]] = []
    for number in range(bids):
        value, rate = random.lognormvariate(0, 0.5), round(random.lognormvariate(-3.3, 0.4), 4)
        bid = {"advertiser": f"advertiser-{number}", "pricing": "cpc", "value": round(value, 2)}
        bid["ctr"] = 0.04 if one_rate else rate
        if random.random() < 1 / 3:
            bid["max_price"] = max(0.5, math.floor(value * 2) / 2)
        if mixed:
            bid |= {"advertiser": f"advertiser-{random.randrange(bids // 2)}", "ad": f"ad-{number}"}
            bid["quality"] = random.choice((0.8, 1, 1, 1.25))
            if random.random() < 0.1:
                bid |= {"pricing": "cpm", "value": round(20 * value, 2), "max_price": 100}
        sent.append(bid)
    marginal = math.exp(0.5 * NormalDist().inv_cdf(1 - 1.5 * slots / bids))
    floor = round(marginal * 4) / 4
    factors = [1 if equal_slots else round(1 / (1 + 0.3 * slot), 2) for slot in range(slots)]
    return {
        "slots": [
            {"id": f"slot-{place + 1}", "floor_cpc": floor, "position_factor": factor}
            for place, factor in enumerate(factors)
        ],
        "bids": sent,
    }
