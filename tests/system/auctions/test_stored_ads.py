"""Auctions among stored ads, in bulk, at the limits and after edits."""

import json

import msgspec

from app.auctions.ad_cache import eligible_among
from app.auctions.ad_table import pack_ad
from app.auctions.clearing import clear_new
from app.auctions.participants import stored_participants
from app.budgets.tracker import CampaignState
from app.campaigns.models import AdContent, version_of
from app.explain.replay import replay
from engine.ads import WorkLimit
from harness.servers import Server, clearslot, wait_until
from tests.support.auctions import cpm, sales
from tests.support.by_hand import exact_sales
from tests.support.catalog import among, new_ad, new_campaign, put
from tests.support.clearing import cleared, parsed
from tests.support.markets import auction_with_terms, seeded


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
        request, states = parsed(stored), [standing[ad["campaign"]] for ad in ads.values()]
        eligible = eligible_among(request, list(map(pack_ad, contents)), states, "USD", 10**6)
        result = clear_new(request, "USD", WorkLimit(), eligible=eligible)
        result.record.contents = tuple(contents)
        assert replay(result.record, exact=True).differences == []
        resolved = stored_participants(result.record).resolved_auction("USD", stored["seed"])
        inline = json.loads(msgspec.json.encode(resolved))
        expected = [bid and (bid["advertiser"], micros) for _, bid, micros in exact_sales(inline)]
        assert sales(msgspec.to_builtins(result.answer)) == expected, inline
        assert sales(msgspec.to_builtins(cleared(inline).answer)) == expected
        for won in filter(None, (slot.winner for slot in result.answer.slots)):
            left = standing[won.campaign].left
            assert left is None or won.price_micros * (1000 if won.pricing == "cpc" else 1) <= left


def test_the_last_candidates_past_the_limit_on_points_are_left_out(tmp_path, sqlite):
    with Server(tmp_path, sqlite, max_cells=7, max_bids=5) as server:
        ads = [new_ad(server, new_campaign(server)) for _ in range(5)]
        answer = server.clear(among(*ads[:4], bids=[cpm("a", 1)]))
        assert answer["excluded"] == {"too_large": [ad["id"] for ad in ads[2:4]]}
        refused = server.post("/v1/auctions", json=among(*ads, bids=[cpm("a", 1)]))
        assert "There are 6 bids and candidates. The limit is 5." in refused.text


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
        terms = {"daily_budget": 99, "pacing": "asap"}  # an even pace would follow the hour
        ads = [new_ad(server, new_campaign(server, **terms), value=n) for n in (2, 1)]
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
