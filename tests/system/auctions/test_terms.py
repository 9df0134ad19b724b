"""Many generated auctions with terms of sale replay and are explained."""

import msgspec

from app.explain.replay import replay
from tests.support.clearing import analysed, cleared
from tests.support.markets import auction_with_terms, seeded, wild_auction


def test_auctions_with_terms_replay_exactly_and_are_explained():
    def wild_with_terms(random):
        request = wild_auction(random)
        for slot in request["slots"]:
            slot["floor_cpc"] = random.choice((0, 1e-6, 0.3, 1, 1000.5, 1e6))
        for number, bid in enumerate(request["bids"]):
            bid |= {"advertiser": random.randrange(4), "ad": str(number)}
            bid["quality"] = random.choice((1, 1, 0.001, 1000))
        return request

    for random in seeded(1500, salt=4):
        request = random.choice((auction_with_terms, wild_with_terms))(random)
        result = replay(cleared(request).record, exact=True)
        assert (result.differences, result.identical) == ([], True), request
        simulation = analysed(request).simulation("USD")
        assert simulation.comparison.lowest.envious == 0, request
        assert b"NaN" not in msgspec.json.encode(
            [bid.reason for bid in simulation.explanation.bids]
        )
