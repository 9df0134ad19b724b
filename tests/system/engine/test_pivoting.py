"""The pivoting solver on hundreds of generated markets, against the paper's recursion."""

from fractions import Fraction

import pytest

from engine import (
    Market,
    highest_equilibrium,
    inductive_equilibrium,
    lowest_equilibrium,
)
from engine.solver import WorkLimit, solve
from tests.support.by_hand import reduced_rows
from tests.support.markets import (
    assert_equilibrium,
    random_auction,
    random_rows,
    seeded,
)


def test_exact_pivoting_equals_the_recursion():
    for random in seeded(600):
        rows, floors = (
            random_rows(random) if random.random() < 0.6 else reduced_rows(random_auction(random))
        )
        market = Market.from_points(rows, floors)
        lowest, highest = (
            lowest_equilibrium(market, exact=True),
            highest_equilibrium(market, exact=True),
        )
        assert lowest == inductive_equilibrium(market, exact=True)
        assert highest.prices == inductive_equilibrium(market, highest=True, exact=True).prices
        for result in (lowest, highest):
            assert_equilibrium(rows, floors, result)
            assert {type(n) for n in result.prices + result.utilities} == {Fraction}


def test_floats_equal_exact_on_larger_markets_and_seldom_need_it():
    fallbacks = 0
    for random in seeded(100, salt=1):
        rows, floors = random_rows(random, random.randint(5, 25), random.randint(5, 12))
        market = Market.from_points(rows, floors)
        fallbacks += solve(market._linear, WorkLimit()).exact
        for solver in (highest_equilibrium, lowest_equilibrium):
            fast, exact = solver(market), solver(market, exact=True)
            assert_equilibrium(rows, floors, exact)
            assert fast.prices == pytest.approx(exact.prices, abs=1e-9)
            assert fast.utilities == pytest.approx(exact.utilities, abs=1e-9)
        assert fast.matching == exact.matching
    assert fallbacks <= 3  # or a broken float kernel would hide behind the exact one
