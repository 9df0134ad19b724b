"""Definition 6 on thousands of generated auctions, against the same worked out in fractions."""

import pytest

from harness.synthetic import synthetic_auction
from tests.support.by_hand import MICRO, exact_sales, scale_of
from tests.support.clearing import cleared, cleared_sales
from tests.support.markets import (
    auction_with_terms,
    decimal,
    random_auction,
    seeded,
    wild_auction,
)


def expected_sales(request):
    return [bid and (str(bid["advertiser"]), micros) for _, bid, micros in exact_sales(request)]


@pytest.mark.parametrize("generator", [random_auction, auction_with_terms])
def test_tie_heavy_auctions_get_the_exact_winners_and_charges(generator):
    fallbacks = 0
    for random in seeded(1000):
        request = generator(random)
        result, expected = cleared(request), list(exact_sales(request))
        fallbacks += result.fell_back
        for slot, (price, bid, micros) in zip(result.answer.slots, expected, strict=True):
            won = slot.winner and (slot.winner.advertiser, slot.winner.ad, slot.winner.price_micros)
            assert won == (bid and (bid["advertiser"], bid.get("ad"), micros)), request
            assert slot.price_cpm == pytest.approx(float(price), abs=1e-6)
    assert fallbacks < 50


@pytest.mark.parametrize("variant", ["plain", "ties", "caps"])
def test_realistic_auctions_get_the_exact_answer_from_floats_alone(variant):
    for random in seeded(8):
        request = synthetic_auction(random, 40, 8, variant) | {"seed": 1}
        assert not cleared(request).fell_back
        assert cleared_sales(request) == expected_sales(request)


def test_prices_are_within_a_micro_at_the_corners_of_the_contract():
    for random in seeded(1500):
        request = wild_auction(random)
        bids = {bid["advertiser"]: bid for bid in request["bids"]}
        for index, (slot, (price, _, _)) in enumerate(
            zip(cleared(request).answer.slots, exact_sales(request), strict=True)
        ):
            assert abs(decimal(slot.price_cpm) - price) <= max(MICRO, price / 10**12)
            if slot.winner:
                due = price / scale_of(request, bids[slot.winner.advertiser], index)
                assert abs(slot.winner.price_micros * MICRO - due) <= max(MICRO, due / 10**12)
