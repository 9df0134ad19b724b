"""The library as its users meet it: its exports, odd markets and bad input."""

import inspect
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import engine
from engine import CanonicalForm, Market, MarketError, NoEquilibriumError, TooLargeError
from tests.support.markets import evaluate, random_curve, random_rows, seeded

LINE = [(0, 5), (5, 0)]
SOLVERS = [
    engine.lowest_equilibrium,
    engine.highest_equilibrium,
    engine.inductive_equilibrium,
    engine.bounded_equilibrium,
    engine.ascending_auction,
]


def test_the_exports_are_these_and_each_is_documented():
    assert engine.__all__ == sorted(
        """CanonicalForm Equilibrium Market MarketError NoEquilibriumError TooLargeError
        ascending_auction bounded_equilibrium demanded_goods demanding_buyers equilibrium_between
        highest_equilibrium induced_prices induced_utilities inductive_equilibrium is_highest
        is_lowest join lowest_equilibrium meet rematch supporting_matching""".split()  # noqa: SIM905
    )
    assert all(getattr(engine, name).__doc__ for name in engine.__all__)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("rows", "floors", "prices", "matching"),
    [
        ([], None, (), ()),
        ([], [1, 2], (1, 2), ()),
        (np.empty((0, 2)), None, (0, 0), ()),
        ([[], []], None, (), (None, None)),
        ([[None, None]], [0, 3], (0, 3), (None,)),
        ([[-1]], None, (0,), (None,)),
        ([[1, 3, 2]], [2, 3, 3], (2, 3, 3), (1,)),
    ],
)
def test_empty_and_lopsided_markets_just_work(solver, exact, rows, floors, prices, matching):
    result = solver(Market.from_values(rows, floors), exact=exact)
    assert (result.prices, result.matching) == (prices, matching)
    assert result.utilities == (0,) * len(matching)
    assert all(type(price) is (Fraction if exact else float) for price in result.prices)


@pytest.mark.parametrize(
    "tenth", [0.1, Fraction(1, 10), Decimal("0.1"), np.float64(0.1), np.float32(0.1)]
)
def test_exact_mode_reads_a_number_as_it_was_written(tenth):
    market = Market.from_values([[np.int64(3)], [tenth]])
    assert engine.lowest_equilibrium(market, exact=True).prices == (Fraction(1, 10),)


def test_both_end_segments_extend_and_points_come_in_any_order():
    market = Market.from_points([[[(3, 4), (2, 6)]], [[(-2, 9), (-1, 8)]]])
    result = engine.lowest_equilibrium(market)
    assert (result.prices, result.utilities, result.matching) == ((5,), (0, 2), (None, 0))


@pytest.mark.parametrize(
    ("build", "cell", "message"),
    [
        (Market.from_points, [(0, 1), (1, 1)], "flat"),
        (Market.from_points, [(0, 1), (1, 2)], "rising"),
        (Market.from_points, [(0, 1), (0, 0)], "two points at price 0"),
        (Market.from_points, [(0, 1)], "at least two"),
        (Market.from_points, [(0, math.nan), (1, 0)], "finite"),
        (Market.from_points, [(0, 1), (math.inf, 0)], "finite"),
        (Market.from_points, [(0, "1"), (1, 0)], "must be a number"),
        (Market.from_points, 5, "list of"),
        (Market.from_values, math.nan, "finite"),
        (Market.from_values, 10**400, "finite"),
        (Market.from_values, True, "must be a number"),
        (Market.from_functions, lambda x: 1, "never reaches zero"),
        (Market.from_functions, lambda x: 1 / (1 + x), "never reaches zero"),
        (Market.from_functions, lambda x: math.exp(-x), "never reaches zero"),
        (Market.from_functions, lambda x: x - 1, "must fall"),
        (Market.from_functions, lambda x: math.nan, "gives nan"),
        (Market.from_functions, lambda x: 1 / x, "ZeroDivisionError"),
        (Market.from_functions, 5, "expected a function"),
    ],
)
def test_bad_input_names_the_buyer_and_the_good(build, cell, message):
    with pytest.raises(MarketError, match=f"^buyer 1, good 2: .*{message}") as caught:
        build([[None] * 3, [None, None, cell]])
    assert (caught.value.buyer, caught.value.good) == (1, 2)


TWO = Market.from_values([[5, 3], [4, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Market.from_values([[1, 2], [1]]), "buyer 1, good 1: the row has 1 goods"),
        (lambda: Market.from_values([1, 2]), "buyer 0: a row must be a list"),
        (lambda: Market.from_values([[1]], [1, 2]), "one floor for each of 1 goods"),
        (lambda: Market.from_values([[1]], [-1]), "good 0: a floor cannot be negative"),
        (lambda: engine.induced_utilities(TWO, [1]), "one price for each of 2 goods"),
        (lambda: engine.demanded_goods(TWO, [2, 0], [2]), "no buyer 2"),
        (lambda: engine.rematch(TWO, [2, 0]), "say who leaves"),
        (lambda: engine.equilibrium_between(TWO, 1.5), "from 0 to 1"),
        (lambda: engine.ascending_auction(Market.from_points([[[(0, 2), (1, 0)]]])), "quasilinear"),
        (
            lambda: engine.lowest_equilibrium(Market.from_functions([[None]]), exact=True),
            "no exact",
        ),
        (
            lambda: CanonicalForm([[LINE]], [[LINE]]),
            "buyer 0, good 0: a seller's utility must rise",
        ),
        (lambda: CanonicalForm([[LINE]], [[None, None]]), "laid out like"),
    ],
)
def test_misuse_says_what_is_wrong(call, message):
    with pytest.raises(MarketError, match=message):
        call()


@pytest.mark.parametrize(
    ("prices", "reason"),
    [
        ([1, 0], r"too low: buyers \[0, 1\] must each get a good, but want only goods \[0\]"),
        ([4, 3.5], r"too high: goods \[1\]"),
        ([2 - 1e-7, 0], "too low"),
    ],
)
def test_prices_with_no_supporting_matching_get_the_reason(prices, reason):
    with pytest.raises(NoEquilibriumError, match=reason):
        engine.supporting_matching(TWO, prices)
    assert not engine.is_lowest(TWO, prices)
    assert not engine.is_highest(TWO, prices)


@pytest.mark.parametrize("name", [name for name in engine.__all__ if name.islower()])
def test_an_argument_of_the_wrong_kind_is_a_market_error(name):
    function, low = getattr(engine, name), engine.lowest_equilibrium(TWO)
    right_and_wrong = {
        "market": (TWO, [[5, 3], [4, 1]]),
        **dict.fromkeys(("prices", "utilities"), (low.prices, low)),
        **dict.fromkeys(("first", "second"), (low, low.prices)),
        **dict.fromkeys(("buyers", "goods"), ({0}, 0)),
        **dict.fromkeys(("position", "without_buyer"), (0, [0])),
    }
    taken = inspect.signature(function).parameters.keys() & right_and_wrong
    right = {parameter: right_and_wrong[parameter][0] for parameter in taken}
    function(**right)
    for parameter in taken:
        with pytest.raises(MarketError):
            function(**right | {parameter: right_and_wrong[parameter][1]})


def test_a_price_under_its_floor_supports_nothing():
    with pytest.raises(NoEquilibriumError, match="good 0: its price is under its floor"):
        engine.supporting_matching(Market.from_values([[5]], [2]), [1])


@pytest.mark.parametrize("shape", [(40, 20), (10_000, 1), (3, 500)])
def test_the_recursion_refuses_a_large_market_with_advice(shape):
    with pytest.raises(TooLargeError, match="use lowest_equilibrium"):
        engine.inductive_equilibrium(Market.from_values(np.ones(shape)))


def test_rounded_results_can_be_passed_back_in():
    for random in seeded(80):
        market = Market.from_points(*random_rows(random))
        low, high = engine.lowest_equilibrium(market), engine.highest_equilibrium(market)
        assert engine.is_lowest(market, low.prices)
        assert engine.is_highest(market, high.prices)
        assert engine.supporting_matching(market, low.prices) == low.matching
        assert engine.meet(market, low, high).prices == pytest.approx(low.prices)
        pinned = engine.bounded_equilibrium(market, min_prices=high.prices)
        assert pinned.prices == pytest.approx(high.prices)
        pinned = engine.bounded_equilibrium(market, min_utilities=low.utilities, highest=True)
        assert pinned.prices == pytest.approx(low.prices)


def test_functions_give_what_their_points_give():
    def function(points):
        return points and (lambda price: float(evaluate(points, Fraction(price))))

    for random in seeded(12):
        rows, floors = random_rows(random, 3, 2)
        market = Market.from_points(rows, floors)
        numeric = Market.from_functions([list(map(function, row)) for row in rows], floors)
        for position in (0, 0.5, 1):
            expected = engine.equilibrium_between(market, position).prices
            assert engine.equilibrium_between(numeric, position).prices == pytest.approx(expected)


def test_a_smooth_market_has_its_closed_form_prices():
    market = Market.from_functions([[lambda x: 9 - x * x], [lambda x: math.log(3 / (1 + x))]])
    result = engine.lowest_equilibrium(market)
    assert result.prices + result.utilities == pytest.approx((2, 5, 0))


def test_sellers_with_their_own_utilities_get_a_stable_outcome():
    for random in seeded(60):
        buyers, floors = random_rows(random)
        sellers = [[[(x, 3 - y) for x, y in random_curve(random)] for _ in floors] for _ in buyers]
        form = CanonicalForm(buyers, sellers, floors)
        for solver in (engine.lowest_equilibrium, engine.highest_equilibrium):
            result = solver(form.market, exact=True)
            for i, (j, paid) in enumerate(zip(result.matching, form.payments(result), strict=True)):
                if j is not None:
                    assert evaluate(buyers[i][j], paid) == result.utilities[i]
                    assert evaluate(sellers[i][j], paid) == result.prices[j]
                for other, curve in enumerate(buyers[i]):
                    # The payment that just contents this seller must not tempt the buyer.
                    asked = evaluate([(y, x) for x, y in sellers[i][other]], result.prices[other])
                    assert curve is None or evaluate(curve, asked) <= result.utilities[i]
