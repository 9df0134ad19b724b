"""Click rates in a simulated shop: they are learned, and tricks gain little."""

from harness.click_learning import Shop, gains_from_own_clicks, wins_without_clicks


def test_pages_deliver_more_value_as_rates_are_learned():
    shop = Shop(0, noisy=False)
    first, _, later = shop.run(200), shop.run(6000), shop.run(1000)
    assert first < 0.75 < 0.85 < later


def test_an_ad_that_is_never_clicked_stops_winning_even_if_it_is_made_anew():
    once, anew = (wins_without_clicks(0, 5000, every) for every in (None, 100))
    assert once[0] > 20
    assert sum(once[-3:]) < once[0] / 5
    assert sum(anew) < 4 * sum(once)


def test_an_advertisers_own_clicks_at_the_floor_gain_it_little():
    for products in (1, 1000):
        assert max(gains_from_own_clicks(0, 2000, products, [0.2])) < 0.1
