"""Auctions among stored ads: the same as inline, left out with a reason, and replayed for ever."""

import json

import msgspec
import pytest

from app.auctions.admission import Stock
from app.auctions.clearing import clear_new
from app.auctions.resolved import resolved_auction
from app.auctions.roster import stored_roster
from app.auctions.stored_ads import prepare
from app.budgets.cache import CampaignState
from app.campaigns.models import AdContent, version_of
from app.explain.replay import replay
from engine.ads import WorkLimit
from tests.support.auctions import auction, cpc, cpm, sales, unique
from tests.support.by_hand import exact_sales
from tests.support.catalog import faults_of, new_ad, new_campaign, put
from tests.support.clearing import cleared, parsed
from tests.support.markets import auction_with_terms, seeded
from tests.support.servers import Server, clearslot, wait_until

TOP = [{"id": "top"}]


def as_stored(request, prefix):
    """An inline auction's bids as ads, the auction among them, and it inline with their ids."""
    names = [slot["id"] for slot in request["slots"]]
    bids = [
        bid | {"ad": f"{prefix}-{bid['ad']}", "advertiser": f"{prefix}-{bid['advertiser']}"}
        for bid in request["bids"]
    ]
    ads = {}
    for bid in bids:
        ad = {k: v for k, v in bid.items() if k not in ("ad", "ctr", "quality")}
        for field in ("value", "slot_utilities", "believed_ctr"):
            if isinstance(ad.get(field), list):
                pairs = zip(names, ad[field], strict=True)
                if field == "believed_ctr":  # inline, null is no bid
                    pairs = ((name, rate or 0) for name, rate in pairs)
                ad[field] = {name: item for name, item in pairs if item is not None}
        ads[bid["ad"]] = ad | {"campaign": bid["advertiser"]}
    columns = {"ads": "ad", "ctr": "ctr", "quality": "quality"}
    candidates = {column: [bid.get(field) for bid in bids] for column, field in columns.items()}
    return ads, request | {"bids": [], "candidates": candidates}, request | {"bids": bids}


def outcome_of(answer):
    slots = json.loads(json.dumps(answer["slots"]))
    for slot in slots:
        (slot["winner"] or {}).pop("campaign", None)
    return slots


def among(*ads, slots=TOP, ctr=0.05, **more):
    ids = [ad if isinstance(ad, str) else ad["id"] for ad in ads]
    rates = ctr if isinstance(ctr, list) else [ctr] * len(ids)
    return {"slots": slots, "candidates": {"ads": ids, "ctr": rates}, **more}


def test_generated_auctions_clear_as_inline_and_replay_whatever_happens_later(tmp_path, database):
    made, all_ads, window = {}, {}, {"event_window_days": 1e-7}
    with Server(tmp_path, database, **window) as server:
        for number, random in enumerate(seeded(40, salt=6)):
            ads, stored, inline = as_stored(auction_with_terms(random), f"n{number}")
            ads = {
                k: ad
                for k, ad in ads.items()
                if {} not in (ad.get("value"), ad.get("slot_utilities"))
            }
            inline["bids"] = [bid for bid in inline["bids"] if bid["ad"] in ads]
            for name, ad in ads.items():
                put(
                    server,
                    f"campaigns/{ad['campaign']}",
                    advertiser=ad.pop("advertiser"),
                    daily_budget=10**6,
                    pacing="asap",
                )
                put(server, f"ads/{name}", **ad)
            answer = server.clear(stored)
            assert outcome_of(answer) == server.clear(inline)["slots"]
            assert all(
                s["winner"]["campaign"] == s["winner"]["advertiser"]
                for s in answer["slots"]
                if s["winner"]
            )
            made[answer["id"]], all_ads = (stored, answer), all_ads | ads
        for place, (name, ad) in enumerate(all_ads.items()):
            edit = (
                {"value": 7, "utility": None, "slot_utilities": None}
                if place % 2
                else {"status": "paused"}
            )
            server.http.patch(f"/v1/ads/{name}", json=edit).raise_for_status()
            server.http.patch(
                f"/v1/campaigns/{ad['campaign']}", json={"daily_budget": 0.01}
            ).raise_for_status()
        gone, kept = list(made)[:10], list(made)[10:]
        wait_until(lambda: server.get(f"/v1/auctions/{kept[-1]}/proof").is_success)
        done = server.command(
            "prune", "--yes", "--before", made[kept[0]][1]["created_at"], **window
        )
        assert "Deleted 20 auctions" in done.stdout

    with Server(tmp_path, database) as server:
        assert server.get(f"/v1/auctions/{gone[0]}").status_code == 404
        for name in kept:
            result = server.get(f"/v1/auctions/{name}/replay?exact=true").json()
            assert (result["verdict"], result["identical"]) == ("confirmed", True)
            resolved = server.get(f"/v1/auctions/{name}").json()["resolved"]
            assert server.post("/v1/simulations", json=resolved).json()["slots"] == outcome_of(
                made[name][1]
            )
        export = server.command("export").stdout
    done = clearslot("audit", "--exact", "--file", "-", stdin=export.encode(), cwd=tmp_path)
    assert (done.returncode, done.stdout[:24]) == (0, "60 audited: 60 confirmed")


@pytest.mark.slow
def test_paces_and_budget_caps_clear_as_the_resolved_auction_does_by_hand():
    for random in seeded(400, salt=7):
        ads, stored, _ = as_stored(auction_with_terms(random), "n")
        for ad in ads.values():
            if "utility" in ad and len(ad["utility"]) > 2 and random.random() < 0.5:
                ad["utility"] = ad["utility"][:-1]  # it ends at its cap, and a pace must extend it
                ad["max_price"] = ad["utility"][-1][0]
        contents = [
            version_of(msgspec.convert(ad | {"id": name, "version": 1}, AdContent), 0).content
            for name, ad in ads.items()
        ]
        standing = {
            ad["campaign"]: CampaignState(
                *(ad["campaign"], 1, ad["advertiser"], "USD", None),
                random.choice((10**6, 500_000, 731_900, 1)),
                random.choice((None, 10**12, 600_000_000, 20_000_000)),
            )
            for ad in ads.values()
        }
        stock = Stock(
            list(map(prepare, contents)), [standing[ad["campaign"]] for ad in ads.values()], 10**6
        )
        result = clear_new(parsed(stored), "USD", WorkLimit(), stock=stock)
        result.record.contents = tuple(contents)
        assert replay(result.record, exact=True).differences == []
        resolved = resolved_auction(stored_roster(result.record), "USD", stored["seed"])
        inline = json.loads(msgspec.json.encode(resolved))
        expected = [bid and (bid["advertiser"], micros) for _, bid, micros in exact_sales(inline)]
        assert sales(msgspec.to_builtins(result.answer)) == expected, inline
        assert sales(msgspec.to_builtins(cleared(inline).answer)) == expected
        for won in filter(None, (slot.winner for slot in result.answer.slots)):
            left = standing[won.campaign].left
            assert left is None or won.price_micros * (1000 if won.pricing == "cpc" else 1) <= left


def test_each_reason_for_leaving_out_is_named_and_none_refuses(server):
    def ad_of(**campaign):
        return new_ad(server, new_campaign(server, **campaign))["id"]

    doubled, absent = new_campaign(server), unique()
    reasons = {
        "unknown": [absent, "\0 no id"],
        "paused": [
            new_ad(server, new_campaign(server), status="paused")["id"],
            ad_of(status="paused"),
        ],
        "not_running": [ad_of(starts_at="2999-01-01"), ad_of(ends_at="2001-01-01")],
        "out_of_budget": [ad_of(daily_budget=0)],
        "other_currency": [ad_of(currency="EUR")],
        "duplicate": [new_ad(server, doubled)["id"]],
        "no_click_rate": [ad_of()],
    }
    banner = new_ad(server, new_campaign(server), pricing="cpm", value=9)
    ids = [*(name for names in reasons.values() for name in names), banner["id"]]
    bids = [
        cpm(doubled["advertiser"], 2, campaign=doubled["id"]),
        cpm("stranger", 99, campaign=doubled["id"]),
        cpm("lost", 99, campaign=absent),
    ]
    request = among(*ids, ctr=[0.05] * (len(ids) - 2) + [None, None], bids=bids, seed=0)
    reasons["unknown"][:0] = ["/bids/1", "/bids/2"]
    answer = server.clear(request)
    assert (answer["excluded"], sales(answer)) == (reasons, [(banner["advertiser"], 2_000_000)])
    explanation = server.get(f"/v1/auctions/{answer['id']}/explanation").json()
    assert (explanation["excluded"], [bid["ad"] for bid in explanation["bids"]]) == (
        reasons,
        [None, banner["id"]],
    )
    simulation = server.post("/v1/simulations", json=request).json()
    (batched,) = server.post("/v1/auctions/batch", json={"auctions": [request]}).json()["results"]
    for other in (simulation, batched["auction"]):
        assert (other["slots"], other["excluded"]) == (answer["slots"], reasons)
    assert (
        server.get(f"/v1/auctions/{answer['id']}/replay?exact=true").json()["verdict"]
        == "confirmed"
    )


def test_the_last_candidates_past_the_limit_on_points_are_left_out(tmp_path, sqlite):
    with Server(tmp_path, sqlite, max_cells=7, max_bids=5) as server:
        ads = [new_ad(server, new_campaign(server)) for _ in range(5)]
        answer = server.clear(among(*ads[:4], bids=[cpm("a", 1)]))
        assert answer["excluded"] == {"too_large": [ad["id"] for ad in ads[2:4]]}
        refused = server.post("/v1/auctions", json=among(*ads, bids=[cpm("a", 1)]))
        assert "There are 6 bids and candidates. The limit is 5." in refused.text


def test_a_slot_left_out_of_a_map_has_no_bid_or_the_sellers_rate(api):
    slots = [{"id": "top"}, {"id": "side", "position_factor": 0.5}, {"id": "foot"}]
    ad = new_ad(
        api, new_campaign(api), value={"top": 1, "side": 1, "other": 9}, believed_ctr={"side": 0.06}
    )
    for ctr, won in ((0.05, "side"), (0.07, "top")):
        answer = api.clear(among(ad, slots=slots, ctr=ctr))
        assert [slot["id"] for slot in answer["slots"] if slot["winner"]] == [won]
        (bid,) = api.get(f"/v1/auctions/{answer['id']}").json()["resolved"]["bids"]
        assert (bid["value"], bid["believed_ctr"]) == ([1, 1, None], [ctr, 0.06, ctr])


def test_what_is_left_of_a_budget_caps_an_ad_and_an_inline_bid(server):
    campaign = new_campaign(server, total_budget="0.50", pacing="asap")
    rival = cpc("rival", 2)
    mine = cpc(campaign["advertiser"], 1000, campaign=campaign["id"])
    for request in (
        among(new_ad(server, campaign, value=1000), bids=[rival]),
        auction(rival, mine),
    ):
        answer = server.clear(request)
        assert sales(answer) == [("rival", 500_001)]
        bid = server.get(f"/v1/auctions/{answer['id']}").json()["resolved"]["bids"][1]
        assert (bid["max_price"], "campaign" in bid) == (0.5, False)
        reason = server.get(f"/v1/auctions/{answer['id']}/explanation").json()["bids"][1]["reason"]
        assert reason.endswith("What was left of its budget capped it at 0.50 per click.")


def test_a_retry_gets_the_first_answer_after_an_edit_and_in_any_order(server):
    first, second = (new_ad(server, new_campaign(server), value=value) for value in (2, 1))
    request = among(first, second, "none", ctr=[0.05, 0.04, 0.03], id=unique())
    answer = server.post("/v1/auctions", json=request)
    server.http.patch(f"/v1/ads/{first['id']}", json={"status": "paused"}).raise_for_status()
    again = among("none", second, first, ctr=[0.03, 0.04, 0.05], id=request["id"])
    again["candidates"]["quality"] = [1, None, 1]
    retry = server.post("/v1/auctions", json=again)
    assert (retry.status_code, retry.content) == (200, answer.content)
    other = server.post("/v1/auctions", json=among(first, second, "none", id=request["id"]))
    assert (other.status_code, "differs in its candidates" in other.text) == (409, True)
    assert sales(server.clear(among(first, second))) == [(second["advertiser"], 0)]


@pytest.mark.parametrize(
    ("candidates", "pointer", "words"),
    [
        (
            {"ads": ["a", "b", "a"], "ctr": [0.1] * 3},
            "/candidates/ads/2",
            "repeated from /candidates/ads/0",
        ),
        ({"ads": ["a"], "ctr": []}, "/candidates/ctr", "one item for each ad"),
        ({"ads": ["a"], "ctr": [0.1], "quality": [1, 1]}, "/candidates/quality", "there are 1 ads"),
        ({"ads": ["a"], "ctr": [[0.1, 0.1]]}, "/candidates/ctr/0", "number of slots is 1"),
        ({"ads": ["a"], "ctr": [1e-13]}, "/candidates/ctr/0", "at least 1e-12"),
        ({"ads": ["a"], "ctr": [5]}, "/candidates/ctr/0", "5% is 0.05"),
        ({"ads": ["a"]}, "/candidates/ctr", "required"),
    ],
)
def test_bad_candidates_are_pointed_at(api, candidates, pointer, words):
    assert (
        words
        in faults_of(api.post("/v1/auctions", json={"slots": TOP, "candidates": candidates}))[
            pointer
        ]
    )


@pytest.mark.slow
def test_run_says_that_stored_ads_need_the_service():
    done = clearslot("run", "-", stdin=json.dumps(among("a")).encode())
    assert (done.returncode, "POST /v1/simulations" in done.stderr) == (2, True)


def test_an_export_line_whose_ad_or_pace_was_changed_is_a_mismatch(own_server):
    server = own_server
    ads = [new_ad(server, new_campaign(server), value=value) for value in (2, 1.25)]
    server.clear(among(*ads))
    line = server.command("export").stdout
    edits = ("1.25", "1.26"), (r"\"versions\":[1,1]", r"\"versions\":[1,1],\"paces\":[9,9]")
    for old, new in edits:
        assert old in line
        done = clearslot("audit", "--file", "-", stdin=line.replace(old, new).encode())
        assert (done.returncode, done.stdout[:8]) == (1, "MISMATCH")


def test_an_auction_among_ads_that_were_seen_reads_none_of_them_again(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        ads = [new_ad(server, new_campaign(server, daily_budget=99), value=n) for n in (2, 1)]
        request = among(*ads, "unknown")
        first = server.clear(request)
        server.sql("ALTER TABLE latest_versions RENAME TO hidden")
        assert server.clear(request)["slots"] == first["slots"]
        assert server.post("/v1/auctions", json=among("unseen")).status_code == 503


def test_a_retry_is_answered_though_edits_have_made_its_auction_too_hard(tmp_path, sqlite):
    with Server(tmp_path, sqlite, solver_budget=5000) as server:
        ads = [new_ad(server, new_campaign(server), value=value) for value in (2, 1)]
        answer = server.clear(request := among(*ads, id="again"))
        for ad, value in zip(ads, (1e9, 999_999_999.999999), strict=True):  # for exact arithmetic
            server.http.patch(f"/v1/ads/{ad['id']}", json={"value": value}).raise_for_status()
        assert server.post("/v1/auctions", json=request | {"id": "new"}).status_code == 422
        assert server.post("/v1/auctions", json=request).json() == answer
        batch = server.post("/v1/auctions/batch", json={"auctions": [request]}).json()
        assert batch["results"] == [{"status": 200, "auction": answer}]
