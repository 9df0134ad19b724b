"""Definition 6: reduction, lottery and charges, against the same worked out in fractions."""

import hashlib
from itertools import permutations

import pytest

from app.auctions.clearing import solve
from app.auctions.participants import participants_of
from app.explain.replay import replay
from engine.ads import WorkLimit
from tests.support.auctions import auction, cpc, cpm
from tests.support.by_hand import exact_sales
from tests.support.clearing import cleared, cleared_sales, parsed
from tests.support.markets import auction_with_terms, random_auction, seeded


def by_ticket(bids, seed):
    return sorted(bids, key=lambda b: hashlib.sha256(f"{seed}:{b['advertiser']}".encode()).digest())


@pytest.mark.parametrize("tiers", [1, 2, 5])
def test_many_equal_slots_do_not_need_the_exact_fallback(tiers):
    for random in seeded(3):
        request = auction(*(cpc(n, round(random.lognormvariate(0, 1), 2)) for n in range(200)))
        request["slots"] = [{"id": n, "position_factor": 1 / (1 + n % tiers)} for n in range(60)]
        assert not cleared(request).fell_back


def test_one_bids_near_tie_sets_a_price_in_the_finer_unit_of_another():
    nearly_indifferent = cpc("a", [0.9999999999999, 1], ctr=0.1)
    rarely_clicked = cpc("b", [0, 0.3], ctr=[1, 1e-10])
    request = auction(nearly_indifferent, rarely_clicked, floors=(0, 0))
    assert cleared_sales(request) == [
        ("a", 0),
        ("b", 100),
    ]  # 1e-11 a mille is 1e-4 for such a click


def test_the_order_of_bids_changes_nothing_that_is_stored():
    for random in seeded(300):
        request = random_auction(random)
        outcome = cleared(request).record.outcome
        random.shuffle(request["bids"])
        assert cleared(request).record.outcome == outcome


def test_the_lowest_ticket_is_served_first():
    bids = [cpm(name, [5, 3]) for name in ("a", "b", "ç")]
    winners = set()
    for seed in range(20):
        first, second, _ = (bid["advertiser"] for bid in by_ticket(bids, seed))
        for order in permutations(bids):
            request = auction(*order, floors=(0, 0), seed=seed)
            assert cleared_sales(request) == [(first, 5_000_000), (second, 3_000_000)]
        winners.add(first)
    assert len(winners) == 3


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        (auction(cpm("a", 4), floors=(1, 1, 1)), [("a", 1_000_000), None, None]),
        (auction(cpm("a", [3, 4, 5]), floors=(4, 1, 2)), [None, ("a", 1_000_000), None]),
        (auction(cpm("a", 4), cpm("b", [1, None]), floors=(1, 1)), [("b", 10**6), ("a", 10**6)]),
        (auction(cpm("a", 9), cpm("b", 1.0000005)), [("a", 1_000_001)]),
        (auction(cpm("a", 9), cpm("b", 1.00000049)), [("a", 1_000_000)]),
        (auction(cpc("a", 9, 0.06), cpc("b", 1.000001, 0.03)), [("a", 500_001)]),
        (auction(cpm("a", 1.0000009), cpm("b", 1.0000008)), [("a", 1_000_000)]),
        (
            auction(cpm("a", None, utility=[[0, 9], [1, 2], [2, -1]]), cpm("b", 1.6666666)),
            [("a", 1_666_666)],
        ),
        (
            auction(cpm("a", None, utility=[[1, -1], [2, -4]]), cpm("b", 0.6666666)),
            [("a", 666_666)],
        ),
        (auction(cpm("a", 2.01), floors=(2.01,)), [("a", 2_010_000)]),
        (auction(cpm("a", 9, max_price=2.01), floors=(2.01,)), [("a", 2_010_000)]),
        (auction(cpm("a", 9, max_price=2.0100009), floors=(2.0100005,)), [None]),
        (auction(cpc("a", 9, 0.09, max_price=0.24), floors=(21.6,)), [("a", 240_000)]),
        (auction(cpm("a", 9, max_price=0)), [("a", 0)]),
        (auction(cpm("a", 1e9), cpm("b", 999_999_999.999999)), [("a", 10**15 - 1)]),
        (auction(cpm("a", 1), cpm("b", 1.0000000000001), seed=0), [("b", 10**6)]),
        (auction(cpm("a", 1.0000000000001), cpm("b", 1), seed=0), [("a", 10**6)]),
        (
            auction(cpm("a", 9), cpm("b", None, utility=[[0, 1e-304], [8, -1e-304]])),
            [("a", 4 * 10**6)],
        ),
        (
            auction(cpm("a", None, utility=[[1e-305, 1e9], [2e-305, 1], [3, 0]]), cpm("b", 2)),
            [("a", 2 * 10**6)],
        ),
        (auction(cpc("a", 9, 1e-12), cpm("b", 1e-9)), [("a", 10**6)]),
        (auction(cpc("a", 9, believed_ctr=0), cpm("b", 1, ctr=[None])), [("b", 0)]),
    ],
)
def test_the_contracts_edge_cases(request_, expected):
    assert cleared_sales(request_) == expected


@pytest.mark.parametrize("floor", [1e-100, 1e-40, 1e-20, 1e-9])
def test_a_floor_too_small_for_floats_does_not_hold_a_bid_in_a_worse_slot(floor):
    bids = cpm("acme", [1000, 1e6], quality=0.5), cpm("bolt", [None, None])
    assert cleared_sales(auction(*bids, floors=(floor, 0), seed=0)) == [None, ("acme", 0)]


def crowd(random, extra):
    """Forty ordinary bids for five slots, and some more."""
    bids = [
        cpc(n, round(random.uniform(0.3, 2), 2), round(random.uniform(0.02, 0.05), 4))
        for n in range(40)
    ]
    slots = [{"id": n, "floor_cpc": 0.25, "position_factor": 1 - n / 8} for n in range(5)]
    return {"slots": slots, "bids": bids + extra, "seed": 1}


@pytest.mark.parametrize("advertisers", [1, 20])
@pytest.mark.parametrize("belief", [None, 1e-12])
def test_tiny_utilities_clear_in_floats_as_ordinary_ones_do(advertisers, belief):
    for random in seeded(5):
        ends = [(round(random.uniform(1, 4), 2), random.randint(2, 9)) for _ in range(20)]
        ordinary = crowd(random, [])

        def with_curves(scale, ordinary=ordinary, ends=ends):
            bids = [
                cpc(f"x{n % advertisers}", None, 0.03, ad=str(n), believed_ctr=belief)
                | {"utility": [[0, top * scale], [end / 2, scale], [end, 0]]}
                for n, (end, top) in enumerate(ends)
            ]
            return ordinary | {"bids": ordinary["bids"] + bids}

        tiny = cleared(with_curves(1e-300))
        assert not tiny.fell_back
        assert cleared_sales(with_curves(1e-300)) == cleared_sales(with_curves(1))
        assert replay(tiny.record, exact=True).verdict == "confirmed"
        gains = [s.winner.utility for s in tiny.slots if s.winner.advertiser.startswith("x")]
        assert 0 < max(gains) < 1e-296  # the record keeps the stated scale


@pytest.mark.parametrize(
    "offer",
    [
        {"utility": [[0, 1], [0.01, 1e-300], [3, 0]]},
        {"utility": [[0, 1e9], [0.01, 1e-9], [3, 0]]},
        {"value": 1e8},
    ],
)
def test_one_extreme_bid_does_not_force_exact_arithmetic(offer):
    for random in seeded(3):
        request = crowd(random, [cpc("extreme", None, 0.04) | offer])
        request["bids"][-1] = {k: v for k, v in request["bids"][-1].items() if v is not None}
        assert not cleared(request).fell_back
        expected = [(str(bid["advertiser"]), micros) for _, bid, micros in exact_sales(request)]
        assert cleared_sales(request) == expected


@pytest.mark.parametrize("generator", [random_auction, auction_with_terms])
def test_the_screen_changes_no_winner_and_no_charge(generator):
    dropped = 0
    for random in seeded(300):
        bids = participants_of(parsed(generator(random, random.randint(8, 40))))
        few, every = (solve(bids, WorkLimit(), screened=on) for on in (True, False))
        assert [(sale.row, sale.price_micros) for sale in few.sales()] == [
            (sale.row, sale.price_micros) for sale in every.sales()
        ]
        dropped += len(every.rows) - len(few.rows)
    assert dropped > 1000
