"""An auction among the best few bids ends as one among all of them does."""

from hashlib import sha256

import pytest

from app.auctions.participants import participants_of
from engine.ads import WorkLimit, best_rows
from tests.support.auctions import cpc
from tests.support.clearing import cleared, parsed
from tests.support.markets import auction_with_terms, seeded


def mixed(random):
    return auction_with_terms(random, random.randint(30, 60))


def catalogue(random):
    """Ads at a default bid or two, perhaps at the floor or a cap, of few advertisers or many."""
    owners, floor = random.choice((1, 3, 30, 1000)), random.choice((0, 0.1, 0.5))
    values, rates = random.choice(([0.5], [0.5, 1])), random.choice(([0.02], [0.02, 0.01, 0.013]))
    cap = random.choice((None, None, 0.5))
    bids = [
        cpc(random.randrange(owners), random.choice(values), random.choice(rates), max_price=cap)
        | {"ad": f"ad-{n}"}
        for n in range(80)
    ]
    factors = random.choice(([1], [1, 1, 1], [1, 0.7, 0.5]))
    slots = [{"id": n, "floor_cpc": floor, "position_factor": f} for n, f in enumerate(factors)]
    return {"slots": slots, "bids": bids, "seed": random.randrange(1000)}


@pytest.mark.parametrize("generator", [mixed, catalogue])
def test_the_best_rows_have_the_same_winners_and_charges(generator):
    sizes = []
    for random in seeded(300):
        auction, first = generator(random), random.choice((0, 2))
        request = parsed(auction)
        bids = participants_of(request).bids
        rows = best_rows(request.slots, bids, auction["seed"], WorkLimit(), first, 8).tolist()
        kept = [auction["bids"][row] for row in [*range(first), *rows]]
        assert cleared(auction | {"bids": kept}).answer.slots == cleared(auction).answer.slots
        sizes.append(len(rows))
    assert min(sizes) == 8
    assert sum(sizes) / len(sizes) < 10


def test_spare_room_goes_to_the_highest_bids_even_under_the_floor_and_then_by_lottery():
    def chosen(values, seed):
        bids = [cpc(n, value) for n, value in enumerate(values)]
        request = parsed({"slots": [{"id": 1, "floor_cpc": 1}], "bids": bids})
        return best_rows(request.slots, request.bids, seed, WorkLimit(), 0, 4).tolist()

    assert chosen([0.1, 0.9, 0.2, 0.7, 0.8, 0.3, 0.6], 0) == [1, 3, 4, 6]
    for seed in range(5):
        tickets = sorted(range(2, 30), key=lambda n: sha256(f"{seed}:{n}".encode()).digest())
        assert chosen([9, 8] + [2] * 28, seed) == [0, 1, *sorted(tickets[:2])]
