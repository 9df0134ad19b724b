"""Floors and an ad's landscape, against sending the changed auctions again."""

from contextlib import contextmanager
from random import Random
from secrets import token_hex

import pytest
from msgspec.structs import replace

from app.budgets.tracker import CampaignState
from app.campaigns.models import AdContent, CampaignContent
from app.core.clock import Period
from app.forecasts import landscape, sampling
from app.forecasts.floors import floor_curve
from app.forecasts.landscape import landscape_of
from app.forecasts.notes import floor_verdict
from harness.servers import sql
from tests.support.forecasts import against, cleared, cpc, holding, lone, put

ALWAYS = Period()


# A market in which every term of sale is in play.


def offer(random):
    """The fields of an ad, as a function of its value."""
    kind, share = random.randrange(4), random.choice((0.5, 0.8, 1))

    def curve(top):
        return [(0.0, top), (top / 2, top * 0.625), (top, 0.0)]

    return [
        lambda value: {"value": value},
        lambda value: {"value": {"top": value, "side": value * share}},
        lambda value: {"utility": curve(value)},
        lambda value: {"slot_utilities": {"top": curve(value * share), "foot": curve(value)}},
    ][kind]


def catalog(random):
    """Ads by id, and for each the function that gives its fields at another value."""
    ads, shapes = {}, {}
    for number in range(9):
        name, seller = f"ad{number}", f"s{number % 5}"
        pricing, unit = ("cpm", 50) if random.random() < 0.25 else ("cpc", 1)
        shapes[name], value = offer(random), unit * random.choice((0.5, 1.0, 1.0, 1.5, 2.25))
        ads[name] = AdContent(
            *(name, 1, seller, seller, pricing),
            max_price=random.choice((None, None, unit * 0.75, unit * 1.0)),
            min_price=random.choice((None, None, None, unit * 0.5)),
            believed_ctr=random.choice((None, None, 0.08, {"side": 0.06})),
            group=random.choice((None, None, None, "other")),
            **shapes[name](value),
        )
    return ads, shapes


def page(random, ads, *, tied):
    """An auction, and how the campaigns stood."""
    floors = random.choice(({}, {"floor_cpc": 0.25}, {"floor_cpc": 0.5}, {"floor_cpm": 12.5}))
    factors = (1, 1, 0.5) if tied else (1, 0.6, 0.3)
    slots = [
        {"id": name, "position_factor": factor} | floors
        for name, factor in zip(("top", "side", "foot"), factors, strict=True)
    ][: random.randint(1, 3)]
    names = random.sample(sorted(ads), random.randint(2, 8))
    candidates = {
        "ads": names,
        "ctr": [0.05 if tied else round(random.uniform(0.02, 0.09), 4) for _ in names],
        "quality": [1 if tied else random.choice((0.7, 1, 1.3)) for _ in names],
    }
    # A record keeps a budget cap only if it is under the ad's value, so these are low enough.
    lefts = {ad.campaign: 200_000_000 for ad in ads.values()}
    lefts |= {ad.campaign: 15_000_000 for ad in ads.values() if ad.pricing == "cpm"}
    paces = 1_000_000, 1_000_000, 500_000, 731_400
    standings = {
        name: CampaignState(
            name, 1, name, "USD", None, random.choice(paces), random.choice((None, None, left))
        )
        for name, left in lefts.items()
    }
    auction = {"slots": slots, "candidates": candidates, "bids": [cpc("guest", 1.0)]}
    return auction, standings


@contextmanager
def market(url, seed, count):
    random = Random(seed)
    ads, shapes = catalog(random)
    pages = [page(random, ads, tied=number % 3 == 0) for number in range(count)]
    campaigns = [CampaignContent(f"s{n}", 1, f"s{n}", "USD") for n in range(5)]
    stored = [cleared(auction, n, ads, standings) for n, (auction, standings) in enumerate(pages)]
    with holding(url, stored, [*campaigns, *ads.values()]) as database:
        yield database, ads, shapes, pages


@pytest.mark.parametrize("seed", range(4))
def test_a_landscape_is_what_solving_again_gives(sqlite, seed):
    with market(sqlite, seed, 24) as (database, ads, shapes, pages):
        for name, ad in ads.items():
            found = landscape_of(database, name, ALWAYS, hide_prices=False)
            its = [(n, *p) for n, p in enumerate(pages) if name in p[0]["candidates"]["ads"]]
            assert (found.searched, found.auctions) == (24, len(its))
            assert found.value in [point.value for point in found.points]
            for point in found.points:
                changed = ads | {name: replace(ad, **shapes[name](point.value))}
                wins = [
                    slot
                    for number, auction, standings in its
                    for slot in cleared(auction, number, changed, standings).slots
                    if slot.winner and slot.winner.ad == name
                ]
                clicks, spend = sum(s.winner.ctr for s in wins), sum(s.price_cpm for s in wins)
                assert (point.wins, point.clicks, point.spend) == pytest.approx(
                    (len(wins), clicks, spend / 1000), abs=1e-6
                ), (name, point.value)


@pytest.mark.parametrize("pricing", ["cpc", "cpm"])
def test_the_floors_are_what_solving_again_gives(database, pricing):
    with market(database, 7, 30) as (opened, ads, _, pages):
        curve = floor_curve(opened, ALWAYS, pricing=pricing)
        order = [int(name[1:]) for name in opened.read(draw_all).ids]

    def figures(numbers, floor):
        revenue = worth = sold = slots = 0
        for number in numbers:
            auction, standings = pages[number]
            change = {} if floor is None else {f"floor_{pricing}": floor}
            auction = auction | {"slots": [slot | change for slot in auction["slots"]]}
            for slot in cleared(auction, number, ads, standings).slots:
                slots += 1
                if won := slot.winner:
                    sold, revenue = sold + 1, revenue + slot.price_cpm
                    units = 1000 * won.ctr if won.pricing == "cpc" else 1
                    worth += units * (value_on(ads[won.ad], slot.id) if won.ad else 1.0)
        return revenue / len(numbers), sold / slots, (worth - revenue) / len(numbers)

    choosing, reporting = order[::2], order[1::2]
    assert (curve.chosen_on, curve.reported_on, len(set(order))) == (15, 15, 30)
    assert len(curve.points) > 8
    for point in [curve.as_run, *curve.points]:
        expected = figures(reporting, point.floor)
        assert (point.revenue, point.fill, point.gain) == pytest.approx(expected, abs=1e-5)
    assert curve.best == max(curve.points, key=lambda point: figures(choosing, point.floor)[0])


def draw_all(connection):
    return sampling.draw_sample(connection, ALWAYS, None, None)


def value_on(ad, slot):
    if ad.value is None:
        return (ad.utility or ad.slot_utilities[slot])[-1][0]
    return ad.value[slot] if isinstance(ad.value, dict) else ad.value


# Floors


def test_a_floor_that_only_suits_the_half_that_chose_it_is_not_praised(sqlite):
    with holding(sqlite, [cleared(lone(1.0), number) for number in range(2)]) as database:
        chooser = database.read(draw_all).ids[0]
    sql(sqlite, "DELETE FROM auctions")
    auctions = [cleared(lone(2.0 if f"a{n}" == chooser else 1.0), n) for n in range(2)]
    with holding(sqlite, auctions) as database:
        curve = floor_curve(database, ALWAYS)
    assert (curve.best.floor, curve.best.revenue) == (2.0, 0)
    assert "no more than" in floor_verdict(curve)
    assert "too few" in curve.note


def test_a_floor_that_sells_nothing_is_lowered(sqlite):
    auction = lone(1.0, slots=[{"id": "top", "floor_cpc": 5}])
    with holding(sqlite, [cleared(auction, number) for number in range(4)]) as database:
        curve = floor_curve(database, ALWAYS)
    assert (curve.as_run.revenue, curve.best.floor, curve.best.revenue) == (0, 1.0, 50)


def test_the_sample_is_bounded_and_comes_from_all_over_the_period(sqlite, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_SAMPLED", 40)
    monkeypatch.setattr(sampling, "_PER_INTERVAL", 2)
    with holding(sqlite, [cleared(lone(1.0), number) for number in range(400)]) as database:
        numbers = [int(name[1:]) for name in database.read(draw_all).ids]
        assert "a sample of 40 auctions" in floor_curve(database, ALWAYS).note
    assert {number // 100 for number in numbers} == {0, 1, 2, 3}


def test_huge_and_damaged_auctions_are_left_out_and_counted(sqlite):
    slots = [{"id": slot, "position_factor": 1 - slot / 101} for slot in range(100)]
    huge = {"slots": slots, "bids": [cpc(n, 1 + n / 1000) for n in range(10_000)]}
    auctions = [cleared(huge), *(cleared(lone(1.0), number) for number in range(1, 6))]
    with holding(sqlite, auctions) as database:
        sql(sqlite, "UPDATE auctions SET seed = 99 WHERE id = 'a1'")
        curve = floor_curve(database, ALWAYS)
    assert (curve.chosen_on, curve.reported_on, curve.left_out) == (2, 2, 2)
    assert "Left out 2 auctions" in curve.note


def test_large_auctions_make_the_sample_smaller(sqlite, monkeypatch):
    monkeypatch.setattr("app.forecasts.sampling._STEPS", 20_000_000)
    large = {"slots": [{"id": n} for n in range(4)], "bids": [cpc(n, 1 + n) for n in range(500)]}
    with holding(sqlite, [cleared(large, number) for number in range(30)]) as database:
        curve = floor_curve(database, ALWAYS)
    assert 2 <= curve.chosen_on + curve.reported_on < 15
    assert curve.left_out == 0


def test_a_landscape_follows_an_ad_through_its_versions(server):
    name = token_hex(6)
    path = f"/v1/ads/{name}/landscape"
    assert server.get(path).status_code == 404
    put(server, "campaigns", name, advertiser=name)
    for fields, rival in [
        ({"pricing": "cpm", "value": 30}, 0.1),
        ({"pricing": "cpc", "value": 0}, 0.6),
        ({"pricing": "cpc", "value": 1, "status": "paused"}, 0.1),
        ({"pricing": "cpc", "value": 1}, 1.3),
    ]:
        put(server, "ads", name, campaign=name, **fields)
        last = server.clear(against(name, rival))

    found = server.get(path).json()
    points = {point.pop("value"): point for point in found["points"]}
    assert points[0.4] == {"wins": 0, "clicks": 0, "spend": 0}
    assert points[1.0] == {"wins": 1, "clicks": 0.05, "spend": 0.03}
    assert points[3.0] == {"wins": 2, "clicks": 0.1, "spend": 0.095}
    assert (found["auctions"], found["excluded"]) == (2, {"paused": 1, "other_pricing": 1})
    assert "too few" in found["note"]
    assert server.get(path, params={"from": last["created_at"]}).json()["auctions"] == 1
    empty = server.get(path, params={"to": "2020-01-01"}).json()
    assert (empty["points"], "nothing to estimate" in empty["note"]) == ([], True)
    assert server.get(path, params={"form": "2020-01-01"}).status_code == 422


def test_the_search_is_bounded_and_takes_menus_where_there_is_no_tie(sqlite, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_SEARCHED", 10)
    monkeypatch.delattr(landscape.ValueForecaster, "_win_by_solving")
    ads = {name: AdContent(name, 1, "c", "acme", "cpc", value=1.0) for name in ("old", "new")}
    standings = {"c": CampaignState("c", 1, "acme", "USD", None, 1_000_000, None)}
    auctions = [
        cleared(against("old" if n < 5 else "new", 0.77), n, ads, standings) for n in range(15)
    ]
    contents = [CampaignContent("c", 1, "acme", "USD"), *ads.values()]
    with holding(sqlite, auctions, contents) as database:
        old, new = (landscape_of(database, name, ALWAYS, hide_prices=False) for name in ads)
    assert (old.points, new.points[-1].wins) == ([], 10)
    assert "none of the period's latest 10 auctions" in old.note
