"""What floors, caps and several ads cost, from bytes to a record."""

from collections.abc import Iterator
from itertools import product
from random import Random
from typing import Any

from benchmarks.measure import clear_body, compact, growth, side_by_side, table
from harness.synthetic import marketplace_page

PAGES = 1000


def main() -> None:
    headings = "Size", "Click rates", "Slots", "Bids", "Winners at the floor", "Exact fallbacks"
    table(
        f"Marketplace pages, {PAGES:,} of each kind",
        (*headings, "µs", "÷ no floor or cap"),
        _kinds(),
    )
    table(
        "From 1,000 bids to 10,000, on 10 slots",
        ("Auction", "Time ×", "Memory ×"),
        (
            (
                name,
                *(
                    f"{ratio:.1f}"
                    for ratio in growth(*([compact(make(n))] for n in (1000, 10_000)))
                ),
            )
            for name, make in (
                ("One advertiser has all the ads", _one_advertiser),
                ("One cap and one click rate", _one_cap),
            )
        ),
    )


def _kinds() -> Iterator[tuple[str, ...]]:
    both = (False, True)
    for mixed, (bids, slots), one_rate, equal in product(both, ((20, 4), (100, 10)), both, both):
        pages = [
            marketplace_page(
                Random(seed), bids, slots, one_rate=one_rate, equal_slots=equal, mixed=mixed
            )
            | {"seed": seed}
            for seed in range(PAGES)
        ]
        with_terms, without = list(map(compact, pages)), [compact(_bare(page)) for page in pages]
        results = list(map(clear_body, with_terms))
        charges = [s.winner.price for result in results for s in result.answer.slots if s.winner]
        contenders = {"terms": (clear_body, with_terms), "bare": (clear_body, without)}
        seconds = side_by_side(contenders, rounds=3)  # each a mean, so fallbacks count in full
        yield (
            f"{bids}×{slots}",
            "one" if one_rate else "many",
            "identical" if equal else "falling",
            "mixed" if mixed else "CPC",
            f"{charges.count(pages[0]['slots'][0]['floor_cpc']) / len(charges):.0%}",
            f"{sum(result.fell_back for result in results) / PAGES:.1%}",
            f"{seconds['terms'] * 1e6:.0f}",
            f"{seconds['terms'] / seconds['bare']:.2f}",
        )


def _bare(page: dict[str, Any]) -> dict[str, Any]:
    return page | {
        part: [{k: v for k, v in item.items() if k != field} for item in page[part]]
        for part, field in (("slots", "floor_cpc"), ("bids", "max_price"))
    }


def _one_advertiser(count: int) -> dict[str, Any]:
    page = marketplace_page(Random(0), count, 10, one_rate=False, equal_slots=False)
    for slot in page["slots"]:
        slot["floor_cpc"] = 0.25
    for number, bid in enumerate(page["bids"][5:]):
        bid |= {"advertiser": "one", "ad": f"ad-{number}"}
    return page


def _one_cap(count: int) -> dict[str, Any]:
    page = marketplace_page(Random(0), count, 10, one_rate=True, equal_slots=False)
    return _bare(page) | {
        "seed": 0,
        "bids": [bid | {"value": bid["value"] + 1, "max_price": 1} for bid in page["bids"]],
    }
