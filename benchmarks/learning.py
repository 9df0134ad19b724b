"""How well click rates are learned, and what tricks gain. Nothing here is timed."""

from benchmarks.measure import table
from harness.click_learning import Shop, gains_from_own_clicks, wins_without_clicks

_PAGES, _SEEDS, _LONG_SEEDS, _EFFORTS = 20_000, 8, 2, (0.02, 0.1, 0.5)


def main() -> None:
    rows = []
    for ads_each in (1, 5):
        shops = [Shop(seed, ads_each=ads_each) for seed in range(_SEEDS)]
        first = [shop.run(_PAGES) for shop in shops]
        later = [(shop.run(80_000), shop.run(100_000))[1] for shop in shops[:_LONG_SEEDS]]
        rows.append((ads_each, _summary(first), _summary(later)))
    headings = "Ads for each advertiser", "The first 20,000 pages", "Pages 100,000 to 200,000"
    table("Value delivered, as a share of the best", headings, rows)
    rows = [
        (name, *wins_without_clicks(0, _PAGES, every))
        for name, every in (("One ad", None), ("Made anew every 100 pages", 100))
    ]
    table("Wins with no click, by 2,000 pages", ("Ad", *map(str, range(1, 11))), rows)
    rows = [
        (
            products,
            *(f"{gain:+.1%}" for gain in gains_from_own_clicks(0, _PAGES, products, _EFFORTS)),
        )
        for products in (1, 1000)
    ]
    headings = "Products", *(f"Spending {effort:.0%} of its bill" for effort in _EFFORTS)
    table("The gain from own clicks, as a share of the honest bill", headings, rows)


def _summary(shares: list[float]) -> str:
    return f"{sum(shares) / len(shares):.3f} ({min(shares):.2f} to {max(shares):.2f})"
