"""Searches for profitable lies under each mechanism, when advertisers disagree about click rates.

One bidder at a time lies while the rest are honest. Its gain is in its own true expected utility,
at unrounded prices. A search finds only some lies, so each share is a lower bound.
"""

from collections.abc import Iterator
from random import Random
from statistics import median

from msgspec.structs import replace

from benchmarks.measure import table
from clearslot.wire.auctions import Bid, Slot
from engine.ads.clearing import clear
from engine.ads.rivals import MECHANISMS
from engine.solver import Budget

AUCTIONS, BIDDERS, SLOTS = 150, 6, 3
_SHADES = (0.3, 0.5, 0.65, 0.8, 0.9, 0.97, 1.1, 1.5, 3, 20)
_NOISE = 1e-3  # per thousand impressions: more than rounding or a cap's one-micro drop is worth
_GROUPS = ("no caps", "caps, unequal", "caps, equal")


def main() -> None:
    rows = []
    for group in _GROUPS:
        gains: dict[str, list[float]] = {name: [] for name in MECHANISMS}
        for seed in range(AUCTIONS):
            random = Random(seed)
            bids = _honest_bids(random, group)
            for liar in range(BIDDERS):
                honest = _utilities(bids, liar, bids[liar], seed)
                tries = [_utilities(bids, liar, lie, seed) for lie in _lies(random, bids[liar])]
                for name in MECHANISMS:
                    gains[name].append(max(tried[name] for tried in tries) - honest[name])
        for name, found in gains.items():
            real = [gain for gain in found if gain > _NOISE]
            sizes = (f"{median(real):.2f}", f"{max(real):.2f}") if real else ("–", "–")
            rows.append((group, name, f"{len(real) / len(found):.1%}", *sizes))
    headings = "Bidders", "Mechanism", "Can gain", "Median gain (CPM)", "Largest gain (CPM)"
    table(f"Profitable misreports, {AUCTIONS * BIDDERS} bidders in each group", headings, rows)


def _honest_bids(random: Random, group: str) -> list[Bid]:
    bids = []
    for number in range(BIDDERS):
        value = round(random.lognormvariate(0, 0.5), 4)
        # Equal caps meet only if the search engine's rates are equal too.
        top = 0.05 if group == "caps, equal" else random.lognormvariate(-3, 0.3)
        rates = [round(top / (1 + 0.5 * slot), 6) for slot in range(SLOTS)]
        believed = [round(rate * random.lognormvariate(0, 0.4), 6) for rate in rates]
        caps = None, round(value * random.uniform(0.6, 0.9), 4), 1.0
        cap = caps[_GROUPS.index(group)]
        bids.append(Bid(number, "cpc", value, ctr=rates, believed_ctr=believed, max_price=cap))
    return bids


def _lies(random: Random, bid: Bid) -> Iterator[Bid]:
    """Other values, values for one slot alone, and other beliefs and caps. Never another `ctr`."""
    for shade in _SHADES:
        yield replace(bid, value=bid.value * shade)
    for only in range(SLOTS):
        for shade in (0.6, 1, 3):
            values = [bid.value * shade if slot == only else None for slot in range(SLOTS)]
            yield replace(bid, value=values)
    for _ in range(12):
        yield replace(
            bid,
            value=[bid.value * random.lognormvariate(0, 0.4) for _ in range(SLOTS)],
            believed_ctr=[random.uniform(0.005, 0.2) for _ in range(SLOTS)],
            max_price=bid.max_price and bid.max_price * random.uniform(0.5, 1.5),
        )


def _utilities(bids: list[Bid], liar: int, report: Bid, seed: int) -> dict[str, float]:
    truth, slots = bids[liar], [Slot(slot) for slot in range(SLOTS)]
    clearing = clear(slots, [*bids[:liar], report, *bids[liar + 1 :]], seed, Budget())
    result = dict.fromkeys(MECHANISMS, 0.0)
    for name, mechanism in MECHANISMS.items():
        allocation = mechanism(clearing, Budget())
        if liar in (owners := allocation.owner.tolist()):
            slot = owners.index(liar)
            price = allocation.prices[slot] / (1000 * truth.ctr[slot])
            affordable = truth.max_price is None or price <= truth.max_price + 1.001e-6
            gain = 1000 * truth.believed_ctr[slot] * (truth.value - price)
            result[name] = gain if affordable else -float("inf")
    return result
