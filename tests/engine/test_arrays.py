"""Markets given as NumPy, pandas and SciPy objects mean what the same lists mean."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import engine
from engine import CanonicalForm, Market, MarketError, TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")

FULL = [[5, 3], [4, 1]]
GAP = [[5, -math.inf], [4, 1]]
MASK = [[False, True], [False, False]]
SPARSE = [
    getattr(sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "lil", "dok", "dia")
    for kind in ("matrix", "array")
]


class ByColumns:
    """A table that yields its columns, as those of Polars and PyArrow do."""

    def __iter__(self):
        return zip(*FULL, strict=True)

    def __array__(self, dtype=None, copy=None):
        return np.array(FULL)


def solve(values, floors=None):
    return engine.lowest_equilibrium(Market.from_values(values, floors), exact=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pd.DataFrame(FULL),
        lambda: pd.DataFrame(FULL, index=["b", "a"], columns=["top", "top"]),
        lambda: pd.DataFrame(FULL, columns=pd.MultiIndex.from_tuples([(9, 7), (8, 2)])),
        lambda: pd.DataFrame(FULL, columns=[1, 0]).astype({0: "Float32", 1: "Int64"}),
        lambda: np.matrix(FULL),
        lambda: list(np.matrix(FULL)),
        lambda: np.ma.array(np.matrix(FULL)),
        ByColumns,
    ],
)
def test_a_table_is_read_by_position(build):
    assert solve(build()) == solve(FULL)
    assert solve(build()).prices == (2, 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: GAP,
        lambda: [[5, Decimal("-Infinity")], [4, 1]],
        lambda: np.array(GAP, np.float32),
        lambda: pd.DataFrame(GAP),
        lambda: pd.DataFrame([[5, None], [4, 1]], dtype="Int64"),
        lambda: pd.DataFrame([[5, None], [4, 1]], dtype="Float64"),
        lambda: np.ma.array(FULL, mask=MASK),
        lambda: np.ma.array(np.matrix(FULL), mask=MASK),
        lambda: np.ma.masked_invalid([[5, math.nan], [4, 1]]),
        lambda: list(sparse.csr_matrix([[5, 0], [4, 1]])),
        lambda: list(sparse.csr_array([[5, 0], [4, 1]])),
    ],
)
def test_a_gap_is_no_edge(build):
    result = solve(build())
    assert (result.prices, result.matching) == ((3, 0), (0, 1))


@pytest.mark.parametrize("kind", SPARSE)
def test_an_absent_cell_is_no_edge(kind):
    assert solve(kind(np.array([[5, 0], [4, 0]]))).matching == (0, None)
    assert solve(kind(np.array([[5, 0], [4, 1]]))).prices == (3, 0)


def test_a_stored_zero_is_a_bid_and_repeated_entries_add_up():
    matrix = sparse.coo_array(([5, 3, 1, 0], ([0, 1, 1, 1], [0, 0, 0, 1])), shape=(2, 2))
    assert solve(matrix) == solve([[5, None], [4, 0]])
    assert solve(matrix).matching == (0, 1)
    assert matrix.nnz == 4


def test_a_vast_sparse_matrix_is_refused_at_once():
    with pytest.raises(TooLargeError, match="limit is 50,000,000"):
        Market.from_values(sparse.coo_array((10**6, 10**6)))


@pytest.mark.parametrize("kind", [list, np.array, pd.DataFrame, sparse.csr_array])
def test_nan_is_refused_with_the_cure(kind):
    with pytest.raises(MarketError, match=r"^buyer 1, good 0: .*use None.*-inf"):
        Market.from_values(kind([[5, 3], [math.nan, 1]]))


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_float32_is_not_widened(dtype):
    frame = pd.DataFrame({"a": [3, 0.1], "b": [0.7, -1]}).astype({"a": dtype})
    assert solve(frame).prices == (Fraction(1, 10), 0)
    assert solve([[0.1]], pd.Series([0.1], dtype=dtype)).matching == (0,)


@pytest.mark.parametrize(
    "kind",
    [lambda row: pd.Series(row, ["z", "a"]), np.matrix, sparse.csr_matrix, sparse.coo_array],
)
def test_floors_and_prices_may_be_any_kind_of_vector(kind):
    assert solve(FULL, kind([3, 0])).prices == (3, 0)
    assert engine.is_lowest(Market.from_values(FULL), kind([2, 0]))


@pytest.mark.parametrize("floors", [np.ma.array([1, 2], mask=[0, 1]), [1, -math.inf], np.array(1)])
def test_a_floor_cannot_be_a_gap(floors):
    with pytest.raises(MarketError, match="floor"):
        Market.from_values(FULL, floors)


def test_an_empty_table_keeps_its_goods():
    assert solve(pd.DataFrame(columns=["a", "b"])).prices == (0, 0)


def test_the_other_constructors_take_tables_too():
    def line(value):
        return [(0, value), (value, 0)]

    points = [[line(5), line(3)], [line(4), line(1)]]
    hidden = np.ma.array(points)
    hidden[0, 1] = np.ma.masked
    framed = [[pd.DataFrame(curve, columns=["pu", "up"]) for curve in row] for row in points]
    functions = pd.DataFrame(FULL).map(lambda value: lambda price: value - price)
    sellers = pd.DataFrame([[[(0, 0), (1, 1)]] * 2] * 2)
    for market, prices in [
        (Market.from_points(pd.DataFrame(points)), (2, 0)),
        (Market.from_points(framed), (2, 0)),
        (Market.from_points(hidden), (3, 0)),
        (Market.from_functions(functions), (2, 0)),
        (CanonicalForm(pd.DataFrame(points), sellers).market, (2, 0)),
    ]:
        assert engine.lowest_equilibrium(market).prices == pytest.approx(prices)


def test_a_mask_is_not_taken_for_buyers_numbers():
    with pytest.raises(MarketError, match="no buyer False"):
        engine.demanded_goods(Market.from_values(FULL), [2, 0], pd.Series([False, False]))
