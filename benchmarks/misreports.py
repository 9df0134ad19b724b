"""Searches for profitable lies under each mechanism, when advertisers disagree about click rates.

One advertiser at a time lies while the rest are honest. Its gain is in its own true expected
profit, at the charges. A search finds only some lies, so each share is a lower bound.
"""

import math
from collections.abc import Iterator
from random import Random
from statistics import median

from msgspec.structs import replace

from benchmarks.measure import table
from clearslot.wire.auctions import Bid, Slot
from engine.ads import MECHANISMS, MICROS, WorkLimit, clear, outcome_under, pack_bids

AUCTIONS, BIDDERS, SLOTS = 150, 6, 3
_SHADES = (0.3, 0.5, 0.65, 0.8, 0.9, 0.97, 1.1, 1.5, 3, 20)
_NOISE = 1e-3  # per thousand impressions: more than rounding to a micro is worth
_GROUPS = ("no caps", "caps, unequal", "caps, equal", "all the terms")

Ads = list[Bid]  # one advertiser's


def main() -> None:
    rows = []
    for group in _GROUPS:
        gains: dict[str, list[float]] = {name: [] for name in MECHANISMS}
        for seed in range(AUCTIONS):
            random = Random(seed)
            slots = [Slot(n, floor_cpc=0.5 if group == _GROUPS[3] else 0) for n in range(SLOTS)]
            bidders = [_honest_ads(random, number, group) for number in range(BIDDERS)]
            for liar, ads in enumerate(bidders):
                honest, *tries = (
                    _profits(slots, bidders, liar, told, seed)
                    for told in (ads, *_lies(random, ads))
                )
                for name in MECHANISMS:
                    gains[name].append(max(tried[name] for tried in tries) - honest[name])
        for name, found in gains.items():
            real = [gain for gain in found if gain > _NOISE]
            sizes = (f"{median(real):.2f}", f"{max(real):.2f}") if real else ("–", "–")
            rows.append((group, name, f"{len(real) / len(found):.1%}", *sizes))
    headings = "Bidders", "Mechanism", "Can gain", "Median gain (CPM)", "Largest gain (CPM)"
    table(f"Profitable misreports, {AUCTIONS * BIDDERS} bidders in each group", headings, rows)


def _honest_ads(random: Random, number: int, group: str) -> Ads:
    ads, with_terms = [], group == _GROUPS[3]
    for ad in range(random.randint(1, 2) if with_terms else 1):
        value = round(random.lognormvariate(0, 0.5), 4)
        # Equal caps meet only if the seller's rates are equal too.
        top = 0.05 if group in _GROUPS[2:] else random.lognormvariate(-3, 0.3)
        rates = [round(top / (1 + 0.5 * slot), 6) for slot in range(SLOTS)]
        believed = [round(rate * random.lognormvariate(0, 0.4), 6) for rate in rates]
        caps = None, round(value * random.uniform(0.6, 0.9), 4), 1.0, 1.0
        bid = Bid(number, "cpc", value, ctr=rates, believed_ctr=believed, ad=str(ad))
        bid.max_price = caps[_GROUPS.index(group)]
        if with_terms:
            bid.quality, bid.min_price = random.choice((1, 1, 1.5)), random.choice((0, 0, 0, 0.8))
        ads.append(bid)
    return ads


def _lies(random: Random, ads: Ads) -> Iterator[Ads]:
    """Other values, one slot alone, other beliefs and caps, and fewer ads. Never another `ctr`."""
    for shade in _SHADES:
        yield [replace(bid, value=bid.value * shade) for bid in ads]
    for only in range(SLOTS):
        for shade in (0.6, 1, 3):
            yield [
                replace(bid, value=[bid.value * shade if n == only else None for n in range(SLOTS)])
                for bid in ads
            ]
    for _ in range(12):
        yield [
            replace(
                bid,
                value=[bid.value * random.lognormvariate(0, 0.4) for _ in range(SLOTS)],
                believed_ctr=[random.uniform(0.005, 0.2) for _ in range(SLOTS)],
                max_price=bid.max_price and bid.max_price * random.uniform(0.5, 1.5),
            )
            for bid in ads
        ]
    if len(ads) > 1:
        yield from ([bid] for bid in ads)


def _profits(
    slots: list[Slot], bidders: list[Ads], liar: int, told: Ads, seed: int
) -> dict[str, float]:
    bids = [bid for ads in (*bidders[:liar], told, *bidders[liar + 1 :]) for bid in ads]
    rates, qualities = [bid.ctr for bid in bids], [bid.quality or 1 for bid in bids]
    buyers = [bid.name for bid in bids]
    packed = pack_bids(
        bids, rates, qualities, buyers, lambda rows: [(buyers[n], bids[n].ad) for n in rows]
    )
    clearing = clear(slots, packed, seed, WorkLimit(), screened=False)
    result = dict.fromkeys(MECHANISMS, 0.0)
    for name in MECHANISMS:
        for slot, sale in enumerate(outcome_under(name, clearing, WorkLimit()).sales):
            if sale.row is not None and bids[sale.row].advertiser == liar:
                truth, price = bidders[liar][int(bids[sale.row].ad)], sale.price_micros / MICROS
                profit = 1000 * truth.believed_ctr[slot] * (truth.value - price)
                result[name] = profit if price <= (truth.max_price or math.inf) else -math.inf
    return result
