"""The pivoting solver against answers found other ways."""

from fractions import Fraction

import numpy as np
import pytest

from engine import (
    Market,
    TooLargeError,
    inductive_equilibrium,
    lowest_equilibrium,
)
from engine.solver import WorkLimit, solve, solve_exactly
from harness.peers import expert_vcg, textbook_vcg
from tests.support.markets import (
    random_market,
    random_rows,
    seeded,
)


@pytest.mark.parametrize("solver", [solve, solve_exactly])
def test_the_rotation_step_runs_and_is_right(solver):
    rotated = 0
    for random in seeded(200, salt=2):
        market = random_market(random, 4, 4)
        solution = solver(market._linear, WorkLimit())
        if solution.rotations:
            rotated += 1
            assert list(solution.in_floats().prices) == pytest.approx(
                inductive_equilibrium(market).prices
            )
    assert rotated >= 10


@pytest.mark.parametrize(("buyers", "goods"), [(5, 3), (30, 10), (300, 40)])
def test_plain_values_give_scipys_vcg(buyers, goods):
    for seed in range(5):
        values = np.random.default_rng(seed).lognormal(size=(goods, buyers)).round(seed + 1)
        prices = lowest_equilibrium(Market.from_values(values.T)).prices
        assert prices == pytest.approx(textbook_vcg(values), abs=1e-9)
        assert prices == pytest.approx(expert_vcg(values), abs=1e-9)


def test_neither_order_nor_one_buyers_scale_changes_a_price():
    for random in seeded(200, salt=3):
        rows, floors = random_rows(random)
        prices = lowest_equilibrium(Market.from_points(rows, floors), exact=True).prices
        scale = random.choice((Fraction(1, 10**9), 7, 10**9))
        rows[0] = [curve and [(x, y * scale) for x, y in curve] for curve in rows[0]]
        random.shuffle(rows)
        market = Market.from_points(rows, floors)
        assert lowest_equilibrium(market, exact=True).prices == prices
        assert lowest_equilibrium(market).prices == pytest.approx(prices, abs=1e-9)


def test_what_floats_cannot_tell_apart_is_solved_exactly():
    hair = Fraction(1, 10**30)
    cliff = [(0, 5), (1, 4), (1 + hair, 0)]
    market = Market.from_points([[cliff, [(0, 2), (2, 0)]], [cliff, [(0, 1), (1, 0)]]])
    assert solve(market._linear, WorkLimit()).exact
    assert lowest_equilibrium(market).matching == (1, 0)
    assert lowest_equilibrium(market).utilities == (2.0, 2.0)


@pytest.mark.parametrize("solver", [solve, solve_exactly])
def test_work_past_the_budget_is_refused(solver):
    market = random_market(next(seeded(1)), 20, 10)
    with pytest.raises(TooLargeError, match="budget"):
        solver(market._linear, WorkLimit(100))
