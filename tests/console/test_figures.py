"""Amounts and curves as the console shows them and reads them back."""

import re

import pytest

from app.console import formats, forms
from app.console.charts import offer_chart
from app.console.figures import Figures, Summary
from app.core.errors import InvalidError
from tests.support.markets import seeded


@pytest.mark.parametrize(
    ("amount", "shown"),
    [
        (36.00003, "36.00"),
        (1234.5, "1,234.50"),
        (0.0456, "0.046"),
        (0.05, "0.05"),
        (0, "0.00"),
        ("-0.000000004", "−0.000000004"),
        ("8999999999.999999999", "9,000,000,000.00"),
    ],
)
def test_a_short_amount_is_never_rounded_to_nothing(amount, shown):
    assert formats.short(amount) == shown


@pytest.mark.parametrize(
    ("amount", "currency", "rounded", "whole"),
    [
        (1.1, "USD", "$1.10", "$1.10"),
        ("-1234.567", "EUR", "−€1,234.57", "−€1,234.567"),
        ("1200.4", "JPY", "¥1,200", "¥1,200.4"),
        (5, "KWD", "KWD\xa05.000", "KWD\xa05.000"),
        (0, "XYZ", "XYZ\xa00.00", "XYZ\xa00.00"),
    ],
)
def test_money_has_its_currencys_sign_and_places(amount, currency, rounded, whole):
    assert (formats.short(amount, currency), formats.full(amount, currency)) == (rounded, whole)


def test_a_sentence_keeps_its_names_and_the_digits_that_make_it_true():
    def visible(text):
        return re.sub('<span class="full">[^<]*|<[^>]*>', "", formats.sentence(text))

    loss = "It came closest on 1.2345, which was on offer to it at {} per click, but it would pay at most 1.20."  # noqa: E501
    assert visible(loss.format("1.256789")) == loss.format("1.26")
    assert visible(loss.format("1.200001")) == loss.format("1.200001")


@pytest.mark.parametrize(
    ("least", "currency", "shown"),
    [("1.190001", "USD", "$1.20"), ("0.00121", "USD", "$0.0013"), ("120.2", "JPY", "¥121")],
)
def test_a_bid_that_would_win_is_rounded_up(least, currency, shown):
    assert f">{shown}</span>" in formats.advice(f"It is outbid, and {least} would win.", currency)


def test_a_rate_changes_by_points_and_any_other_figure_by_per_cent():
    before, now = Figures(impressions=100, clicks=4), Figures(impressions=100, clicks=5)
    summary = Summary("USD", [], now, before, None, "day", [], 0)
    changes = [*map(summary.change, ("clicks", "ctr", "spend", "fill"))]
    assert changes == [pytest.approx(25), pytest.approx(1), None, None]


def test_what_is_written_is_read_back():
    for random in seeded(300):

        def item(random=random):
            numbers = [random.choice([0, 1, 1e-9, 1e22, -2.5]) * random.random() for _ in range(6)]
            return random.choice([numbers[0], [numbers[:2], numbers[2:4], numbers[4:]]])

        names = ("".join(random.choices(' :"\\a1\u2028\xa0', k=3)) for _ in range(3))
        for value in (item(), {name: item() for name in names}, {}, None):
            assert forms.parse_value(forms.format_value(value)) == value


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5", "decimal point"),
        ("nan", "not a number"),
        ("[[0, 1], [1, 0]]", "not a number"),
        ("1\n2", "not a point"),
        ("0 1 2", "not a point"),
        ("1\ntop: 2", "no slot"),
        ("top: 1\ntop: 2", "twice"),
        ("top: 1\nside:\n0 1\n1 0", "every slot"),
    ],
)
def test_a_slip_is_refused_with_its_cure(text, words):
    with pytest.raises(InvalidError, match=words):
        forms.parse_offer(text)


@pytest.mark.parametrize(
    ("text", "cap", "points"),
    [
        ("2", "", [(0, 2), (2, 0), (2, 0)]),
        ("2", "1.5", [(0, 2), (1.5, 0.5), (1.5, 0)]),
        ("3 -1\n1 2\n2 1", "", [(0, 3), (2, 1), (2.5, 0), (2.5, 0)]),
    ],
)
def test_a_picture_runs_from_no_price_to_the_most_that_is_paid(text, cap, points):
    assert offer_chart(text, cap, "cpc").lines[0].points == points


@pytest.mark.parametrize(
    "text", ["", "0", "-1", "1e999", "0 1\n1 2", "0 -1\n1 -2", "0 1e-320\n1 0"]
)
def test_what_is_no_offer_has_no_picture(text):
    assert offer_chart(text, "", "cpc") is None
