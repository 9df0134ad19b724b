"""Learns click rates on one placement, from what was sold and what was paid.

    rate = (paid + 2 × usual) / (sold + 2 × usual / prior)

That is clicks over showings, each weighed by its price, so that an advertiser's own cheap clicks
buy it little. `usual` is the placement's average price of a click. A product's prior is the rate
of its advertiser's other products, whose prior is the placement's, whose prior is `default_ctr`.
Were its own wins in its prior too, they would count twice, and a little bad luck would bury it.

`sold` sums, over `cpc` wins, the price per click times the slot's position factor. `paid` is what
the clicks were charged, so voids and waived parts add nothing. A rate never depends on a bid in the
auction at hand, so honest bidding stays best there.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from app.campaigns.validation import LEAST_CTR
from app.core.clock import DAY
from engine.ads import Array, compiled, leaf, step

HALF_LIFE = 14 * DAY

_PRIOR_CLICKS = 2  # a prior counts for as much as this many clicks at the usual price
_SOLD, _PAID, _SHOWN = range(3)
_EMPTY = 0  # the key of a free place in the hash table


class RateKey(NamedTuple):
    """What has a click rate: a product, an ad without one, an advertiser, or the placement."""

    kind: Literal["product", "ad", "advertiser", "placement"]
    advertiser: str = ""
    id: str = ""

    @classmethod
    def of_ad(cls, advertiser: str, product: str | None, ad: str) -> "RateKey":
        return cls("product", advertiser, product) if product else cls("ad", advertiser, ad)


# sold: the wins' prices per click times their position factors. paid: what their clicks were
# charged. shown: the sum of their position factors.
RateSums = list[float]

WHOLE_PLACEMENT = RateKey("placement")


def decay(elapsed: int) -> float:
    """What is left of a sum after so many microseconds."""
    return float(0.5 ** (elapsed / HALF_LIFE))


def with_totals(sums: Mapping[RateKey, RateSums]) -> dict[RateKey, RateSums]:
    """Adds the sums of products and ads to those of their advertisers and of the placement."""
    totals: dict[RateKey, RateSums] = {}
    for rate_key, (sold, paid, shown) in sums.items():
        for each in {rate_key, RateKey("advertiser", rate_key.advertiser), WHOLE_PLACEMENT}:
            total = totals.setdefault(each, [0.0, 0.0, 0.0])
            total[:] = total[_SOLD] + sold, total[_PAID] + paid, total[_SHOWN] + shown
    return totals


class RateModel:
    """Holds one placement's sums by `RateKey`, in a hash table that compiled code can read.

    Sums decay with time. All are scaled to one fixed time, so that the decay needs no update of
    them.
    """

    def __init__(self) -> None:
        self._keys, self._sums, self._used = np.zeros(16, np.int64), np.zeros((16, 3)), 0

    def add(self, sums: Mapping[RateKey, RateSums], *, replace: bool = False) -> None:
        """Adds to the sums of these keys or, with `replace`, overwrites them."""
        if 2 * (self._used + len(sums)) > len(self._keys):
            taken, size = self._keys != _EMPTY, 1 << (3 * (self._used + len(sums))).bit_length()
            kept = self._keys[taken], self._sums[taken]
            self._keys, self._sums = np.zeros(size, np.int64), np.zeros((size, 3))
            _add(self._keys, self._sums, *kept, False)
        if sums:
            new = np.array([*map(hash, sums)], np.int64), np.array([*sums.values()], float)
            self._used += _add(self._keys, self._sums, *new, replace)

    def rates(self, ads: Array, rows: Array, default_ctr: float, scale: float) -> Array:
        """The rate of each of these rows of the ad table, at a position factor of 1.

        The sums are as of a fixed time, and `scale` converts an amount of today to that time.
        """
        whole = hash(WHOLE_PLACEMENT)
        return _rates(self._keys, self._sums, ads, rows, whole, default_ctr, scale)


@leaf
def _place_of(keys: Array, key: int) -> int:
    """Where a key is, or else the free place where it belongs, whose sums are 0."""
    place = key & (len(keys) - 1)
    while keys[place] != _EMPTY and keys[place] != key:
        place = (place + 1) & (len(keys) - 1)
    return place


@step
def _add_to_table(keys: Array, sums: Array, new_keys: Array, new_sums: Array, replace: bool) -> int:
    """Runs `RateModel.add`, and returns how many of the keys are new."""
    count = 0
    for new in range(len(new_keys)):
        place = _place_of(keys, new_keys[new])
        count, keys[place] = count + int(keys[place] == _EMPTY), new_keys[new]
        for column in range(sums.shape[1]):
            sums[place, column] = new_sums[new, column] + (0 if replace else sums[place, column])
    return count


@step
def _rates_of(
    keys: Array,
    sums: Array,
    ads: Any,
    rows: Array,
    placement: int,
    default_ctr: float,
    scale: float,
) -> Array:
    whole = _place_of(keys, placement)
    usual = sums[whole, _SOLD] / sums[whole, _SHOWN] if sums[whole, _SOLD] > 0 else 0.0
    weight, rates = _PRIOR_CLICKS * usual * scale, np.empty(len(rows))
    placement_rate = _rate(sums[whole, _PAID], sums[whole, _SOLD], weight, default_ctr)
    for at in range(len(rows)):
        ad = ads[rows[at]]
        own, advertiser = _place_of(keys, ad.own_key), _place_of(keys, ad.advertiser_key)
        paid, sold = sums[own, _PAID], sums[own, _SOLD]
        others = sums[advertiser, _PAID] - paid, sums[advertiser, _SOLD] - sold
        rate = _rate(paid, sold, weight, _rate(others[0], others[1], weight, placement_rate))
        rates[at] = np.rint(rate * 1e9) / 1e9  # nine places keep a record short
    return rates


@leaf
def _rate(paid: float, sold: float, weight: float, prior: float) -> float:
    """The formula at the top of this file, where `weight` is its 2 × usual."""
    if not weight > 0:
        return prior
    rate = (max(paid, 0.0) + weight) / (max(sold, 0.0) + weight / prior)
    return min(max(rate, LEAST_CTR), 1.0)


_add, _rates = compiled(_add_to_table), compiled(_rates_of)
