"""Theorem 6, by a seeded search for lies that pay a whole group."""

import pytest

from tests.support.by_hand import reduced_rows
from tests.support.markets import (
    evaluate,
    lowest,
    random_auction,
    seeded,
)


@pytest.mark.parametrize("colluders", [1, 2])
def test_theorem_6_no_group_all_gains_by_misreporting(colluders):
    moved = 0
    for random in seeded(150):
        request = random_auction(random, bids=random.randint(2, 5))
        rows, floors = reduced_rows(request)
        honest = lowest(rows, floors)
        for _ in range(4):
            lies, _ = reduced_rows(
                request | {"bids": random_auction(random, colluders, len(floors))["bids"]}
            )
            result = lowest(lies + rows[colluders:], floors)
            moved += result.prices != honest.prices
            assert not all(
                good is not None
                and row[good]
                and evaluate(row[good], result.prices[good]) > utility
                for row, good, utility in zip(
                    rows[:colluders], result.matching, honest.utilities, strict=False
                )
            )
    assert moved > 200
