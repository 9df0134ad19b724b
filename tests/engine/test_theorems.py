"""Each result of the paper, as a seeded property."""

import math
from fractions import Fraction
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

import engine
from engine import Market, NoEquilibriumError
from harness.peers import textbook_vcg
from tests.support.auctions import auction, cpc
from tests.support.by_hand import reduced_rows
from tests.support.clearing import cleared
from tests.support.markets import (
    assert_equilibrium,
    lowest,
    random_auction,
    random_curve,
    random_rows,
    seeded,
)


def highest(rows, floors):
    return engine.highest_equilibrium(Market.from_points(rows, floors), exact=True)


def without(items, index):
    return [*items[:index], *items[index + 1 :]]


def without_good(rows, floors, good):
    return [without(row, good) for row in rows], without(floors, good)


def some_equilibrium(random, rows, floors):
    """The lowest one above random bounds, which makes pairs that neither dominates."""
    ends = zip(lowest(rows, floors).prices, highest(rows, floors).prices, strict=True)
    bounds = [low + Fraction(random.randint(0, 3), 3) * (high - low) for low, high in ends]
    return engine.bounded_equilibrium(
        Market.from_points(rows, floors), min_prices=bounds, exact=True
    )


def subsets(items):
    return (group for size in range(1, len(items) + 1) for group in combinations(items, size))


def test_theorem_1_equilibria_form_a_lattice():
    crossing = 0
    for random in seeded(150):
        rows, floors = random_rows(random, 3, 3)
        market = Market.from_points(rows, floors)
        first, second = (some_equilibrium(random, rows, floors) for _ in range(2))
        for combine, price, utility in ((engine.meet, min, max), (engine.join, max, min)):
            result = combine(market, first, second)
            assert_equilibrium(rows, floors, result)
            assert result.prices == tuple(map(price, first.prices, second.prices))
            assert result.utilities == tuple(map(utility, first.utilities, second.utilities))
        crossing += result.prices not in (first.prices, second.prices)
    assert crossing > 20


def test_theorem_2_each_extreme_follows_from_the_other_in_a_smaller_market():
    for random in seeded(100):
        rows, floors = random_rows(random)
        market, low, high = (
            Market.from_points(rows, floors),
            lowest(rows, floors),
            highest(rows, floors),
        )
        for buyer, held in enumerate(low.matching):
            menu = highest(without(rows, buyer), floors).prices
            assert low.utilities[buyer] == engine.induced_utilities(market, menu)[buyer]
            assert all(price <= offered for price, offered in zip(low.prices, menu, strict=True))
            assert held is None or low.prices[held] == menu[held]
        for good in range(market.goods):
            rest = lowest(*without_good(rows, floors, good)).utilities
            assert high.prices[good] == engine.induced_prices(market, rest)[good]
            for buyer, held in enumerate(high.matching):
                gap = rest[buyer] - high.utilities[buyer]
                assert gap == 0 if held == good else gap >= 0


def test_corollary_1_a_winner_pays_what_the_rest_would_pay_for_her_good():
    for random in seeded(100):
        rows, floors = random_rows(random)
        low = lowest(rows, floors)
        for buyer, good in enumerate(low.matching):
            if good is not None:
                others = without(rows, buyer)
                utilities = lowest(*without_good(others, floors, good)).utilities
                offers = engine.induced_prices(Market.from_points(others, floors), utilities)
                assert low.prices[good] == offers[good]


def test_theorem_3_a_bounded_extreme_touches_one_of_its_bounds():
    for random in seeded(120):
        size = random.randint(1, 4)
        rows = [[random_curve(random) for _ in range(size)] for _ in range(size)]
        floors, market = [0] * size, Market.from_points(rows)
        inside = some_equilibrium(random, rows, floors)
        prices, utilities = (
            [amount * Fraction(random.randint(2, 4), 4) for amount in vector]
            for vector in (inside.prices, inside.utilities)
        )
        bounds = {"min_prices": prices, "min_utilities": utilities, "exact": True}
        low = engine.bounded_equilibrium(market, **bounds)
        high = engine.bounded_equilibrium(market, highest=True, **bounds)
        for result in (low, high):
            assert_equilibrium(rows, floors, result)
        assert min(np.subtract(low.prices, prices)) == 0
        assert min(np.subtract(high.utilities, utilities)) == 0
        assert all(
            a <= b <= c for a, b, c in zip(low.prices, inside.prices, high.prices, strict=True)
        )


def test_corollary_2_a_square_market_has_a_free_good_and_an_indifferent_buyer():
    for random in seeded(150):
        size = random.randint(1, 5)
        rows, floors = random_rows(random, size, size)[0], [0] * size
        assert min(lowest(rows, floors).prices) == 0
        assert min(highest(rows, floors).utilities) == 0


def test_corollary_3_a_continuum_joins_the_lowest_and_the_highest():
    for random in seeded(40):
        rows, floors = random_rows(random)
        market = Market.from_points(rows, floors)
        path = [engine.equilibrium_between(market, Fraction(n, 5), exact=True) for n in range(6)]
        assert path[0].prices == lowest(rows, floors).prices
        assert path[-1].prices == highest(rows, floors).prices
        for step, (here, there) in enumerate(pairwise(path)):
            assert_equilibrium(rows, floors, here)
            assert min(np.subtract(there.prices, here.prices)) >= 0
            near = engine.equilibrium_between(market, Fraction(step, 5) + Fraction(1, 10**12))
            assert near.prices == pytest.approx(here.prices, abs=1e-6)


def test_theorem_4_the_extremes_are_the_equilibria_with_demand_to_spare():
    for random in seeded(100):
        rows, floors = random_rows(random)
        market, low, high = (
            Market.from_points(rows, floors),
            lowest(rows, floors),
            highest(rows, floors),
        )
        for result in (low, high, some_equilibrium(random, rows, floors)):
            prices = result.prices
            dear = [good for good, price in enumerate(prices) if price > floors[good]]
            gaining = [buyer for buyer, utility in enumerate(result.utilities) if utility > 0]
            spare_buyers = all(
                len(engine.demanding_buyers(market, prices, t)) > len(t) for t in subsets(dear)
            )
            spare_goods = all(
                len(engine.demanded_goods(market, prices, s)) > len(s) for s in subsets(gaining)
            )
            assert spare_buyers == engine.is_lowest(market, prices) == (prices == low.prices)
            assert spare_goods == engine.is_highest(market, prices) == (prices == high.prices)


def test_theorem_5_only_the_extremes_survive_any_one_departure():
    def survives(rows, floors, result, buyer=None, good=None):
        market = Market.from_points(rows, floors)
        try:
            matching = engine.rematch(market, result.prices, without_buyer=buyer, without_good=good)
        except NoEquilibriumError:
            return False
        rest = [
            [None if i == buyer or j == good else curve for j, curve in enumerate(row)]
            for i, row in enumerate(rows)
        ]
        least = [result.prices[j] if j == good else floor for j, floor in enumerate(floors)]
        utilities = [0 if i == buyer else utility for i, utility in enumerate(result.utilities)]
        assert_equilibrium(rest, least, engine.Equilibrium(result.prices, utilities, matching))
        return True

    for random in seeded(80):
        rows, floors = random_rows(random)
        low, high = lowest(rows, floors), highest(rows, floors)
        for result in (low, high, some_equilibrium(random, rows, floors)):
            any_buyer = all(survives(rows, floors, result, buyer=i) for i in range(len(rows)))
            any_good = all(survives(rows, floors, result, good=j) for j in range(len(floors)))
            assert any_buyer == (result.prices == low.prices)
            assert any_good == (result.prices == high.prices)


def test_theorem_7_agreed_click_rates_and_plain_values_give_vcg():
    for random in seeded(100):
        slots = random.randint(1, 5)
        rates = np.array(
            [[random.randint(1, 9) / 100 for _ in range(slots)] for _ in range(slots + 3)]
        )
        values = np.array([random.randint(1, 8) / 4 for _ in rates])
        bids = [cpc(f"b{n}", values[n], rates[n].tolist()) for n in range(len(values))]
        prices = [
            slot.price_cpm for slot in cleared(auction(*bids, floors=[0] * slots)).answer.slots
        ]
        assert prices == pytest.approx(textbook_vcg(1000 * rates.T * values), abs=1e-9)


def test_theorem_7_the_seller_and_those_who_agree_get_at_least_their_best_matching():
    for random in seeded(100):
        slots, agreeing = random.randint(1, 4), random.randint(1, 4)
        worth = np.array([[random.randint(1, 90) for _ in range(slots)] for _ in range(agreeing)])
        request = random_auction(random, slots=slots)
        request["bids"][:0] = [cpc(n, 1, (row / 1000).tolist()) for n, row in enumerate(worth)]
        result = lowest(reduced_rows(request)[0], [0] * slots)
        best = int(worth[linear_sum_assignment(worth, maximize=True)].sum())
        assert sum(result.prices) + sum(result.utilities[:agreeing]) >= best


def test_lemma_1_a_matched_pair_moves_in_opposite_directions():
    for random in seeded(100):
        rows, floors = random_rows(random)
        first, second = (some_equilibrium(random, rows, floors) for _ in range(2))
        for buyer, good in enumerate(first.matching):
            if good is not None:
                dearer = np.sign(second.prices[good] - first.prices[good])
                assert dearer == -np.sign(second.utilities[buyer] - first.utilities[buyer])


def test_lemma_2_whoever_gains_at_one_equilibrium_is_matched_at_all():
    for random in seeded(100):
        rows, floors = random_rows(random)
        low, high = lowest(rows, floors), highest(rows, floors)
        for result in (low, high, some_equilibrium(random, rows, floors)):
            for buyer, utility in enumerate(low.utilities):
                assert utility == 0 or result.matching[buyer] is not None
            for good, price in enumerate(high.prices):
                assert price == floors[good] or good in result.matching


def test_example_1_clears_at_11():
    def wobbling(wave):
        return lambda x: 11 - x if x >= 11 else (11 - x) * (1 - wave(11 * math.log(11 - x)) / 11)

    keen, uninterested = (lambda x: 12 - x), (lambda x: -x)
    market = Market.from_functions(
        [
            [keen, keen, keen],
            [uninterested, keen, uninterested],
            [uninterested, uninterested, keen],
            [lambda x: 11 - x, wobbling(math.sin), wobbling(math.cos)],
        ]
    )
    result = engine.lowest_equilibrium(market)
    assert result == engine.Equilibrium((11, 11, 11), (1, 1, 1, 0), (0, 1, 2, None))
    assert engine.highest_equilibrium(market).prices == (12, 12, 12)


def dual_prices(values, floors, sign, min_prices=None, min_utilities=None):
    """Section 3's dual program: the least or the greatest prices among its optima, if any."""
    buyers, goods = values.shape
    pairs = np.hstack([np.repeat(np.eye(buyers), goods, 0), np.tile(np.eye(goods), (buyers, 1))])
    ones, least = np.ones(buyers + goods), np.array([0] * buyers + floors)
    welfare = linprog(ones, -pairs, -values.ravel(), bounds=[(n, None) for n in least]).fun
    if min_prices is not None:
        least = np.maximum(least, min_utilities + min_prices)
    cost = [0] * buyers + [sign] * goods
    result = linprog(cost, -pairs, -values.ravel(), [ones], [welfare], [(n, None) for n in least])
    return result.x[buyers:] if result.success else None


def random_values(random):
    buyers, goods = random.randint(1, 6), random.randint(1, 5)
    values = np.array([[random.randint(-1, 9) for _ in range(goods)] for _ in range(buyers)])
    return values, [random.choice((0, 0, 2)) for _ in range(goods)]


def test_the_ascending_auction_the_linear_program_and_pivoting_agree():
    for random in seeded(100):
        values, floors = random_values(random)
        market = Market.from_values(values, floors)
        ascent = engine.ascending_auction(market, exact=True)
        assert ascent.prices == engine.lowest_equilibrium(market, exact=True).prices
        assert ascent.prices == pytest.approx(dual_prices(values, floors, 1), abs=1e-7)
        high = engine.highest_equilibrium(market).prices
        assert high == pytest.approx(dual_prices(values, floors, -1), abs=1e-7)


def test_definition_3_each_round_raises_a_minimal_over_demanded_set():
    for random in seeded(60):
        values, floors = random_values(random)
        ascent = engine.ascending_auction(Market.from_values(values, floors))
        prices = np.array(floors, float)
        for step in ascent.rounds:
            assert step.prices == tuple(prices)
            wants = [
                set(np.flatnonzero(row == row.max())) for row in values - prices if row.max() > 0
            ]
            over = [t for t in subsets(step.goods) if sum(w <= set(t) for w in wants) > len(t)]
            assert list(map(set, over)) == [step.goods]
            prices[list(step.goods)] += step.increment
        assert ascent.prices == tuple(prices)


def test_definition_4_bounded_equilibria_exist_when_the_linear_program_says_so():
    found = []
    for random in seeded(150):
        values, floors = random_values(random)
        bounds = {
            name: [random.choice((0, 0, 0, 0, 1, 3, 5)) for _ in range(count)]
            for name, count in zip(("min_utilities", "min_prices"), values.shape, strict=True)
        }
        market, top = Market.from_values(values, floors), random.random() < 0.5
        expected = dual_prices(values, floors, -1 if top else 1, **bounds)
        found.append(expected is not None)
        if expected is None:
            with pytest.raises(NoEquilibriumError, match="no equilibrium exists"):
                engine.bounded_equilibrium(market, highest=top, **bounds)
        else:
            result = engine.bounded_equilibrium(market, highest=top, **bounds)
            assert result.prices == pytest.approx(expected, abs=1e-7)
    assert 30 < sum(found) < 120
