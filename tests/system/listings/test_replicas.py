"""The index and the click rates on real servers, through edits, restarts and audits."""

import json
from contextlib import ExitStack
from functools import partial
from random import Random

import pytest

from harness.servers import Server, wait_until
from tests.support.auctions import sales
from tests.support.catalog import put
from tests.support.listings import is_plainly_found, listed_ad, new_placement, taking_part, winners

WORDS = ["red", "tan", "boot", "hat", "kid", "wool"]


def random_ad(random):
    def keyword():
        words = " ".join(random.choices(WORDS, k=random.choice((1, 1, 2, 2, 3))))
        return random.choice(("", "", "", "-")) + random.choice(("%s", '"%s"', "[%s]")) % words

    fields = {
        "keywords": [keyword() for _ in range(random.randint(1, 4))],
        "product": random.choice("abc"),
        "categories": random.sample("xyz", random.randint(1, 2)),
    }
    rare = {"status": "paused", "placements": [random.choice(("search", "home"))]}
    kept = {name: value for name, value in fields.items() if random.random() < 0.6}
    return kept | {name: value for name, value in rare.items() if random.random() < 0.2}


def random_search(random):
    lists = {"products": "abc", "categories": "xyz", "without_products": "abc"}
    search = {name: random.sample(ids, random.choice((0, 0, 1, 2))) for name, ids in lists.items()}
    query = " ".join(random.choices(WORDS, k=random.randint(0, 4)))
    return search | {"placement": random.choice(("search", "home")), "query": query}


def wait_for_edits(writer, other, turn):
    """A replica takes changes in batches, and indexes a batch's ads before it drops any.

    So one new ad shows that the last batch has begun, and a second that it has ended.
    """
    for word in (f"begun{turn}", f"ended{turn}"):
        put(writer, "ads/last", campaign="c0", pricing="cpc", value=1, keywords=[word])
        wait_until(partial(taking_part, other, placement="home", query=word))


def test_the_index_finds_what_a_plain_matcher_does(tmp_path, database):
    random, ads = Random(0), {}
    with ExitStack() as stack:

        def start():
            settings = {"cached_ads": 2, "cached_campaigns": 2, "language": "none"}
            return stack.enter_context(Server(tmp_path, database, **settings))

        replicas = [start(), start()]
        for name in ("search", "home"):
            put(replicas[0], f"placements/{name}", slots=[{"id": 1}])
        for number in range(5):
            put(replicas[0], f"campaigns/c{number}", advertiser=number)
        for turn in range(8):
            writer, other = replicas[turn % 2], replicas[1 - turn % 2]
            for number in random.sample(range(40), 20):
                ads[name := f"ad-{number}"] = random_ad(random)
                fields = {"campaign": f"c{number % 5}", "pricing": "cpc", "value": 1}
                put(writer, f"ads/{name}", **fields, **ads[name])
            if turn % 4 == 3:
                other.kill()
                other = replicas[1 - turn % 2] = start()
            else:
                wait_for_edits(writer, other, turn)
            for search in (random_search(random) for _ in range(15)):
                expected = {name for name, ad in ads.items() if is_plainly_found(ad, search)}
                assert taking_part(writer, **search) == taking_part(other, **search) == expected


def import_ads(server, rows):
    lines = ["ad,campaign,advertiser,pricing,value,keywords"]
    lines += [f'{ad},c{owner},a{owner},cpc,{value},"{words}"' for ad, owner, value, words in rows]
    server.post("/v1/ads/import", content="\n".join(lines)).raise_for_status()


def test_a_large_search_clears_as_all_its_ads_would_if_named_and_its_books_pass(tmp_path, database):
    random = Random(1)
    kinds = {  # by keyword: how many advertisers, and their values
        "varied": (300, lambda: round(random.uniform(0.1, 2), 2)),
        "equal": (300, lambda: 0.5),
        "few": (2, lambda: round(random.uniform(0.1, 2), 3)),
        "floor": (30, lambda: 0.1),
    }
    rows = [
        (f"{word}-with-a-long-id-{n}", random.randrange(owners), value(), word)
        for word, (owners, value) in kinds.items()
        for n in range(700)
    ]
    with Server(tmp_path, database) as server:
        for _ in range(2):  # new versions of all, so that the ad table is compacted
            import_ads(server, [(*row[:3], "other") for row in rows])
            import_ads(server, rows)
        for seed, word in enumerate(list(kinds) * 3):
            placement = new_placement(server, slots=4)
            answer = server.clear({"placement": placement, "query": word, "seed": seed})
            ads = [row[0] for row in rows if row[3] == word]
            named = {"slots": server.get(f"/v1/placements/{placement}").json()["slots"]}
            named |= {"candidates": {"ads": ads, "ctr": [0.02] * len(ads)}, "seed": seed}
            expected = server.clear(named)
            assert (sales(answer), winners(answer)) == (sales(expected), winners(expected))
            assert len(server.get(f"/v1/auctions/{answer['id']}").json()["resolved"]["bids"]) <= 200
            assert server.report(answer["id"], "1", "click") == ["charged"]
        wait_until(lambda: server.sql("SELECT count(*) FROM log_queue") == [(0,)])
        (export := tmp_path / "export.jsonl").write_text(server.command("export").stdout)
        assert server.command("archive", tmp_path / "archive").returncode == 0
        for source in ([], ["--file", export], ["--archive", tmp_path / "archive"]):
            audit = server.command("audit", *source)
            assert audit.returncode == 0, audit.stdout + audit.stderr
        assert server.command("floors").returncode == 0

        record = json.loads(export.read_text().splitlines()[0])
        record["resolution"] = record["resolution"].replace('"rates":[0.02', '"rates":[0.9')
        export.write_text(json.dumps(record))
        assert server.command("audit", "--file", export).returncode == 1


def test_rates_follow_the_formula_reach_other_replicas_and_outlive_a_restart(tmp_path, database):
    def rates(server):
        paths = (f"/v1/ads/{ad}/diagnosis?placement={placement}" for ad in ads)
        return [server.get(path).json()["ctr"] for path in paths]

    def expected(paid, sold=20 * 0.5, usual=0.5):
        def learned(prior):
            return (paid + 2 * usual) / (sold + 2 * usual / prior)

        of_advertiser = learned(of_placement := learned(0.02))
        # The advertiser's only wins are this product's, and so the prior of its other one.
        return pytest.approx([of_advertiser] * 3 + [of_placement], rel=1e-3)

    with Server(tmp_path, database) as first, Server(tmp_path, database) as second:
        placement = new_placement(first, slots=1, floor_cpc=0.5)
        put(first, "campaigns/c", advertiser="acme")
        for name, product in (("shown", "boot"), ("same", "boot"), ("other", "hat")):
            fields = {"campaign": "c", "pricing": "cpc", "value": 1, "keywords": [name]}
            put(first, f"ads/{name}", product=product, **fields)
        ads = ["shown", "same", "other", listed_ad(first, placement, product="boot")]
        assert rates(first) == [0.02] * 4
        answers = [first.clear({"placement": placement, "query": "shown"}) for _ in range(20)]
        assert winners(answers[-1]) == ["shown"]
        for answer in answers[:4]:
            second.report(answer["id"], "1", "impression", "click", "click")
        first.report(answers[0]["id"], "1", "void")
        wait_until(lambda: [rates(first), rates(second)] == [expected(paid=3 * 0.5)] * 2)
        wait_until(lambda: first.sql("SELECT max(paid) FROM rate_sums")[0][0] < 1.6)
        first.kill()
    with Server(tmp_path, database) as restarted:
        assert rates(restarted) == expected(paid=3 * 0.5)
        two_weeks = 14 * 86_400 * 10**6
        restarted.sql("UPDATE rate_sums SET updated_at = updated_at - :age", age=two_weeks)
    with Server(tmp_path, database) as later:
        assert rates(later) == expected(paid=0.75, sold=5)
