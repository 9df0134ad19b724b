"""A shop's searches on a simulated clock, through the product's index, auction and click rates.

The ads are synthetic. Each has a value, and a true click rate that the service does not know.
"""

from collections import defaultdict
from random import Random
from typing import NamedTuple

import msgspec
import numpy as np

from app.auctions.ad_table import AdTable, pack_ad
from app.auctions.clearing import clear_new
from app.auctions.eligibility import campaign_rows, find_eligible
from app.auctions.request import Lookups, read_request
from app.auctions.search import find_candidates
from app.budgets.tracker import CampaignState
from app.campaigns.models import AdContent, PlacementContent, version_of
from app.listings.rate_model import RateModel, with_totals
from app.listings.tokenizer import Tokenizer
from clearslot.wire.auctions import Slot
from engine.ads import FULL_PACE, WorkLimit

ADS, QUERIES, FOUND = 1000, 50, 100
FLOOR, FACTORS = 0.1, (1, 0.7, 0.5, 0.35)
_LEARN_EVERY = 10  # pages
_PLACEMENT = PlacementContent(
    "search", 1, [Slot(str(n), None, f, FLOOR) for n, f in enumerate(FACTORS)], "USD", ["cpc"], 0.02
)


class TrueAd(NamedTuple):
    advertiser: str
    value: float
    rate: float
    keywords: list[str]
    product: str | None = None


class Shop:
    """With `noisy`, clicks are drawn by chance. Otherwise each win pays for its expected clicks."""

    def __init__(self, seed, *, ads_each=1, noisy=True):
        self.random, self._noisy = Random(seed), noisy
        self._table, self._model = AdTable(Tokenizer("none")), RateModel()
        self._counted, self._pages, self._requests = defaultdict(lambda: [0, 0, 0]), 0, {}
        self.ads, self.wins = {}, defaultdict(int)
        self.paid, self.worth = defaultdict(float), defaultdict(float)  # by advertiser
        keywords = defaultdict(list)
        for query in range(QUERIES):
            for number in self.random.sample(range(ADS), FOUND):
                keywords[number].append(f"q{query}")
        for number, words in sorted(keywords.items()):
            value, rate = self.random.lognormvariate(0, 0.5), self.random.lognormvariate(-3.9, 0.6)
            owner = f"advertiser-{number // ads_each}"
            self.put(f"ad-{number}", TrueAd(owner, round(value, 2), rate, words, f"sku-{number}"))

    def put(self, name, ad):
        self.ads[name] = ad
        fields = {"value": float(ad.value), "keywords": ad.keywords, "product": ad.product}
        content = version_of(AdContent(name, 1, "c", ad.advertiser, "cpc", **fields), 0).content
        self._table[name] = pack_ad(content, self._table.tokenizer)

    def remove(self, name):
        del self._table[name], self.ads[name]

    def best_value(self):
        """What an average page would deliver if the true rates were known."""
        total = 0
        for query in range(QUERIES):
            best = defaultdict(float)
            for ad in self.ads.values():
                if f"q{query}" in ad.keywords:
                    best[ad.advertiser] = max(best[ad.advertiser], ad.value * ad.rate)
            total += np.dot(sorted(best.values(), reverse=True)[: len(FACTORS)], FACTORS)
        return total / QUERIES

    def run(self, pages):
        """Serves shoppers, and returns the share of the best value that they were delivered."""
        before = sum(self.worth.values())
        for _ in range(pages):
            self.search(f"q{self.random.randrange(QUERIES)}")
        return (sum(self.worth.values()) - before) / pages / self.best_value()

    def search(self, query, *, own_click=False):
        """One page. An advertiser's `own_click` is sure to come, and is worth nothing to it."""
        cleared = self._clear(query)
        sold = [slot.winner for slot in cleared.slots if slot.winner]
        for winner, (subject, price, factor) in zip(sold, cleared.click_wins(), strict=True):
            ad = self.ads[winner.ad]
            chance = ad.rate * factor
            clicks = 1 if own_click else self.random.random() < chance if self._noisy else chance
            sums = self._counted[subject]
            sums[:] = sums[0] + price * factor, sums[1] + price * clicks, sums[2] + factor
            self.wins[ad.advertiser] += 1
            self.paid[ad.advertiser] += price * clicks
            self.worth[ad.advertiser] += 0 if own_click else chance * ad.value
        self._pages += 1
        if self._pages % _LEARN_EVERY == 0:
            self._model.add(with_totals(self._counted))
            self._counted.clear()

    def _rates(self, placement, ads, rows, now):
        """Stands in for a worker's `ClickRates`, with no fading and no database."""
        return self._model.rates(ads, rows, placement.default_ctr, 1.0)

    def _clear(self, query):
        if query not in self._requests:
            body = msgspec.json.encode({"placement": "search", "query": query, "seed": 0})
            self._requests[query] = read_request(body, None, Lookups(lambda _: _PLACEMENT))
        request = self._requests[query]
        found = find_candidates(request, _PLACEMENT, np.arange(0), self._table, self._rates, 0)
        eligible = find_eligible(request, found, _SERVING, [], "USD", 0, 0)
        return clear_new(request, "USD", WorkLimit(), 1, eligible)


_SERVING = campaign_rows([None, CampaignState("c", 1, "", "USD", None, FULL_PACE, None)])


def wins_without_clicks(seed, pages, remade_every=None):
    """By tenth of a run, the wins of an ad that bids ten times the others and is not clicked."""
    shop, wins = Shop(seed), []
    shop.run(pages // 4)
    ad = TrueAd("never-clicked", 10, 0, [f"q{query}" for query in range(5)])
    shop.put(name := "junk-0", ad)
    for page in range(1, pages + 1):
        shop.search(f"q{shop.random.randrange(QUERIES)}")
        if remade_every and page % remade_every == 0:
            shop.remove(name)
            shop.put(name := f"junk-{page}", ad._replace(product=name))
        if page % (pages // 10) == 0:
            wins.append(shop.wins[ad.advertiser] - sum(wins))
    return wins


def gains_from_own_clicks(seed, pages, products, efforts):
    """What one of the best advertisers gains, as a share of its honest bill, for each effort.

    It clicks ads of its own at the floor, on keywords that nobody else has: one for its best
    product, or one each for many other products. An effort is what it spends so, as such a share.
    """

    def profit_and_bill(own_clicks):
        shop = Shop(seed, ads_each=5, noisy=False)
        best = max(shop.ads.values(), key=lambda ad: ad.value * ad.rate)
        for number in range(products):
            product = best.product if products == 1 else f"made-up-{number}"
            shop.put(f"own-{number}", best._replace(keywords=[f"own{number}"], product=product))
        made = 0
        for page in range(pages):
            while made < own_clicks * (page + 1) / pages:
                shop.search(f"own{(made := made + 1) % products}", own_click=True)
            shop.search(f"q{shop.random.randrange(QUERIES)}")
        return shop.worth[best.advertiser] - shop.paid[best.advertiser], shop.paid[best.advertiser]

    honest, bill = profit_and_bill(0)
    return [(profit_and_bill(effort * bill / FLOOR)[0] - honest) / bill for effort in efforts]
