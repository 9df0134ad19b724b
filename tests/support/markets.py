"""Seeded generators of small markets and auctions, rich in ties, caps, floors, holes and slopes."""

from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from random import Random

from engine import Market, lowest_equilibrium


def seeded(count, salt=0):
    return (Random(1_000_003 * salt + seed) for seed in range(count))


def random_curve(random, top=8):
    points = random.choice((2, 2, 3, 4))
    prices = [0, *sorted(random.sample(range(1, top + 1), points - 1))]
    utilities = [*sorted(random.sample(range(1, top + 1), points - 1), reverse=True), 0]
    drop = random.choice((0, 0, 0, 1))
    return [(price, utility - drop) for price, utility in zip(prices, utilities, strict=True)]


def random_rows(random, buyers=None, goods=None):
    buyers = random.randint(1, 5) if buyers is None else buyers
    goods = random.randint(1, 4) if goods is None else goods
    top = random.choice((4, 8, 30))
    rows = [
        [None if random.random() < 0.15 else random_curve(random, top) for _ in range(goods)]
        for _ in range(buyers)
    ]
    if buyers > 1 and random.random() < 0.2:
        rows[-1] = rows[0]
    return rows, [random.choice((0, 0, 0, 1, 2)) for _ in range(goods)]


def random_market(random, buyers=None, goods=None):
    return Market.from_points(*random_rows(random, buyers, goods))


@lru_cache(maxsize=4096, typed=True)
def decimal(number):
    return Fraction(str(number))


def evaluate(points, price):
    """A curve's value, by the two-point formula."""
    points = sorted((decimal(x), decimal(y)) for x, y in points)
    segments = list(pairwise(points))
    (x0, y0), (x1, y1) = next((s for s in segments if price <= s[1][0]), segments[-1])
    return y0 + (y1 - y0) * (price - x0) / (x1 - x0)


def assert_equilibrium(rows, floors, result):
    """Definition 1, word for word."""
    sold = [good for good in result.matching if good is not None]
    assert len(sold) == len(set(sold))
    for good, (price, floor) in enumerate(zip(result.prices, floors, strict=True)):
        assert price >= floor if good in sold else price == floor
    for row, utility, held in zip(rows, result.utilities, result.matching, strict=True):
        assert utility == (0 if held is None else evaluate(row[held], result.prices[held])) >= 0
        for curve, price in zip(row, result.prices, strict=True):
            assert curve is None or evaluate(curve, price) <= utility


def random_auction(random, bids=None, slots=None):
    """A request whose numbers are so few and round that bids, caps and floors keep meeting."""
    bids = random.randint(0, 6) if bids is None else bids
    slots = random.randint(1, 4) if slots is None else slots
    rates = random.choice(((0.1,), (0.1, 0.05), (0.1, 0.05, 0.02, 0.09, 0.03, 0)))

    def by_slot(draw):
        return [None if random.random() < 0.12 else draw() for _ in range(slots)]

    def either(draw):
        return draw() if random.random() < 0.5 else by_slot(draw)

    def bid(number):
        pricing = random.choice(("cpc", "cpc", "cpm"))
        unit = 0.3 if pricing == "cpc" else 15

        def amount(least=0):
            return round(unit * random.randint(least, 6), 6)

        def curve():
            shift = random.choice((0, 0, 0, 1))
            return [
                [round(unit * (x + shift), 6), round(unit * y, 6)]
                for x, y in random_curve(random, 6)
            ]

        result = {"advertiser": f"bidder-{number}", "pricing": pricing}
        form = random.choice(("value", "value", "utility", "slot_utilities"))
        result[form] = {
            "value": lambda: either(amount),
            "utility": curve,
            "slot_utilities": lambda: by_slot(curve),
        }[form]()
        if random.random() < 0.4:
            result["max_price"] = round(unit * random.randint(0, 3), 6)
        if pricing == "cpc":
            result["ctr"] = either(lambda: random.choice(rates))
            if random.random() < 0.4:
                result["believed_ctr"] = either(lambda: random.choice((*rates, 0.07, 1)))
        return result

    return {
        "seed": random.randrange(1000),
        "slots": [
            {
                "id": f"slot-{slot}",
                "floor_cpm": random.choice((0, 0, 0, 15, 30, 27)),
                "position_factor": random.choice((1, 1, 0.5, 0.3)),
            }
            for slot in range(slots)
        ],
        "bids": [bid(number) for number in range(bids)],
    }


def wild_auction(random):
    """A valid request from the corners of the contract: huge, tiny and nearly equal numbers."""
    slots = random.randint(1, 4)

    def amount():
        base = random.choice((1e-100, 1e-9, 1e-6, 0.3, 1, 1, 1000.5, 1e6, 999_999_999))
        return base * random.choice((0, 1, 1, 1 - 1e-15, 1 - 1e-13, 1 - 1e-9, random.random()))

    def rate():
        return random.choice((1e-12, 1e-6, 0.1, 0.1, 1, random.uniform(1e-3, 1)))

    def curve():
        prices = sorted({amount() for _ in range(4)} | {0.5, 2})
        utilities = sorted({amount() for _ in range(5)} | {3, 0, -amount()}, reverse=True)
        size = min(len(prices), len(utilities), random.randint(2, 4))
        start = random.randint(0, len(prices) - size)
        return [
            list(point)
            for point in zip(prices[start : start + size], utilities[-size:], strict=True)
        ]

    def bid(number):
        result = {"advertiser": f"bidder-{number}", "pricing": random.choice(("cpc", "cpm"))}
        result |= random.choice(({"value": [amount() for _ in range(slots)]}, {"utility": curve()}))
        result["ctr"] = random.choice((rate(), [rate() for _ in range(slots)]))
        extras = {"believed_ctr": rate(), "max_price": amount()}
        return result | {name: value for name, value in extras.items() if random.random() < 0.4}

    return {
        "seed": 0,
        "slots": [
            {"id": f"slot-{n}", "floor_cpm": random.choice((0, 0, amount()))} for n in range(slots)
        ],
        "bids": [bid(number) for number in range(random.randint(1, 6))],
    }


def auction_with_terms(random, bids=None, slots=None):
    """`random_auction`, with floors per click, deals, qualities, several ads and groups."""
    request = random_auction(random, random.randint(1, 7) if bids is None else bids, slots)
    floors = random.choice(((0,), (0.3,), (0.6,), (0, 0.3, 0.6)))
    for slot in request["slots"]:
        slot["floor_cpc"] = random.choice(floors)
    qualities = random.choice(((1,), (1, 1, 2, 0.5)))
    advertisers = random.choice((3, 5, 100))
    for number, bid in enumerate(request["bids"]):
        bid |= {"advertiser": f"bidder-{random.randrange(advertisers)}", "ad": f"ad-{number}"}
        bid["quality"] = random.choice(qualities)
        if random.random() < 0.15:
            bid["min_price"] = (0.3 if bid["pricing"] == "cpc" else 15) * random.choice((1, 2))
        if random.random() < 0.1:
            bid["group"] = "other"
    return request


def lowest(rows, floors):
    return lowest_equilibrium(Market.from_points(rows, floors), exact=True)
