"""The independent check rejects every kind of wrong outcome, in both arithmetics."""

import numpy as np
import pytest

from engine import Market, highest_equilibrium, lowest_equilibrium
from engine.kernel.check import Flaw, check
from engine.kernel.jit import compiled
from engine.rational import ZERO, rational
from tests.support.markets import random_market, seeded

check_in_floats = compiled(check)


@pytest.fixture(params=["floats", "exact"])
def flaw(request):
    def judge(market, prices, utilities, owner):
        owner = np.array(owner, np.int64)
        if request.param == "floats":
            numbers = (np.array(vector, float) for vector in (prices, utilities))
            return Flaw(check_in_floats(market._linear.edges, *numbers, owner, 1e-12)[0])
        numbers = (np.array(list(map(rational, vector))) for vector in (prices, utilities))
        edges = market._linear.exact_rows(np.arange(market.buyers))
        return Flaw(check(edges, *numbers, owner, ZERO)[0])

    return judge


def owners(market, result):
    return [result.matching.index(g) if g in result.matching else -1 for g in range(market.goods)]


MARKET = Market.from_values([[9, 5, None], [6, 4, None], [3, 2, 1]], floors=[1, 0, 1])


@pytest.mark.parametrize(
    ("prices", "utilities", "owner", "expected"),
    [
        ([4, 2, 1], [5, 2, 0], [0, 1, 2], Flaw.SOUND),
        ([4, 2, 0.5], [5, 2, 0.5], [0, 1, 2], Flaw.UNDER_FLOOR),
        ([4, 2, 1.5], [5, 2, 0], [0, 1, -1], Flaw.UNSOLD_ABOVE_FLOOR),
        ([4, 2, 1], [5, 0, 0], [0, 2, 1], Flaw.NO_EDGE),
        ([4, 2, 1], [5, 2, 0], [0, 1, 7], Flaw.NO_EDGE),
        ([4, 2, 1], [5, 2, 0], [0, 0, 2], Flaw.TWO_GOODS),
        ([4, 4.5, 1], [5, 0, 0], [0, 1, 2], Flaw.PAST_BREAK_EVEN),
        ([4, 2, 1], [5.000001, 2, 0], [0, 1, 2], Flaw.WRONG_UTILITY),
        ([4, 2, 1], [5, 2, 1], [0, 1, -1], Flaw.WRONG_UTILITY),
        ([3.999999, 2, 1], [5.000001, 2, 0], [0, 1, 2], Flaw.ENVY),
        ([4, 2, 1], [3, 2, 0], [1, 0, 2], Flaw.ENVY),
        ([4, 2, 1], [5, 2, 0], [0, 1, -1], Flaw.FILLABLE),
        ([4.000001, 2, 1], [4.999999, 2, 0], [0, 1, 2], Flaw.NOT_LOWEST),
        ([5, 3, 1], [4, 1, 0], [0, 1, 2], Flaw.NOT_LOWEST),
    ],
)
def test_each_kind_of_flaw_is_named(flaw, prices, utilities, owner, expected):
    assert flaw(MARKET, prices, utilities, owner) == expected


def test_no_equilibrium_but_the_lowest_passes(flaw):
    rejected = 0
    for random in seeded(200):
        market = random_market(random)
        low, high = lowest_equilibrium(market, exact=True), highest_equilibrium(market, exact=True)
        assert flaw(market, low.prices, low.utilities, owners(market, low)) == Flaw.SOUND
        if high.prices != low.prices:
            assert (
                flaw(market, high.prices, high.utilities, owners(market, high)) == Flaw.NOT_LOWEST
            )
            rejected += 1
    assert rejected > 100


@pytest.mark.parametrize("place", range(6))
def test_a_nan_anywhere_fails(place):
    numbers = np.array([4.0, 2, 1, 5, 2, 0])
    numbers[place] = np.nan
    edges = MARKET._linear.edges
    assert check_in_floats(edges, numbers[:3], numbers[3:], np.arange(3), 1e-12)[0] != Flaw.SOUND
