"""An honest history for audits to pass, and the edits that they must catch."""

import shutil
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psycopg
from sqlalchemy import make_url, select, text

from app.auctions import store
from app.auctions.tables import auctions
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.billing.tables import ledger
from app.campaigns.tables import versions
from app.core import clock
from app.sealed_log import leaves, sealing
from app.sealed_log.tables import blocks
from harness.in_process import WINDOW, at, opened, run
from harness.servers import POSTGRES, Server, engine_for
from tests.support.auctions import example
from tests.support.clearing import cleared
from tests.support.times import zone_at


def archive(folder, url, *arguments):
    """In parts of a few rows each, so that most of what they refer to lies in other parts."""
    done = run("archive", folder, "--part-kib", 8, *arguments, database_url=url)
    assert done.returncode == 0, done.stderr
    return folder


def totals(rows):
    fields = "advertiser", "currency", "impressions", "clicks", "voids", "spend", "waived"
    return [[row[field] for field in fields] for row in rows]


def happen(database, moment, new=(), events=(), occurred_at=None):
    """Store auctions by id, bill (auction, type) events on their top slots, and seal, all then."""
    results = [cleared(example(id=name), moment) for name in new]
    times = occurred_at or moment, moment, WINDOW
    reports = [ReceivedEvent(name, "top", kind, *times) for name, kind in events]
    with at(moment):
        if results:
            database.write(partial(store.insert, new=results), 60)
        database.write(partial(bill_events, events=reports), 60)
        sealing.seal_all(database)
    return [result.record for result in results]


def among_stored_ads(name, ads=("shoe", "boot", "tent")):
    """`shoe` wins at 1.00 a click if it can pay that, and `boot` comes next."""
    rates = [0.05] * len(ads)
    return {"id": name, "slots": [{"id": "top"}], "candidates": {"ads": list(ads), "ctr": rates}}


def stock(server, **budget):
    """Three campaigns of one ad each. `budget` is that of `winter`, which has `shoe`."""
    for ad, campaign, advertiser, value in (
        ("shoe", "winter", "acme", 2),
        ("boot", "spring", "bolt", 1),
        ("tent", "summer", "cora", 0.5),
    ):
        terms = {"advertiser": advertiser, "pacing": "asap", **(budget if ad == "shoe" else {})}
        bid = {"campaign": campaign, "pricing": "cpc", "value": value}
        assert server.http.put(f"/v1/campaigns/{campaign}", json=terms).status_code == 201
        assert server.http.put(f"/v1/ads/{ad}", json=bid).status_code == 201


def live_through(folder, url):
    """Retries, voids, a waived charge, changed budgets and ads, a prune and a reused id."""
    with opened(url) as database:
        old = [f"old-{n}" for n in range(5)]
        events = [("old-0", "click"), ("old-1", "click"), ("old-1", "void")]
        receipts = happen(database, clock.now() - 10 * clock.DAY, old, events)
    with Server(folder, url) as server:

        def change(path, **fields):
            assert server.http.patch(f"/v1/{path}", json=fields).status_code == 200

        stock(server, daily_budget=2.5, total_budget=100, time_zone=zone_at(12))
        for name in ("unbilled", "inline", "shown"):
            server.clear(example(id=name))
        for n in range(6):
            server.clear(among_stored_ads(f"stored-{n}"))
        assert server.post("/v1/auctions", json=among_stored_ads("stored-0")).status_code == 200
        assert server.report("inline", "top", "click", "click") == ["charged", "duplicate"]
        server.report("shown", "top", "impression")
        change("campaigns/winter", daily_budget=1)  # which frees nobody from a click already won
        for n in range(4):
            assert server.report(f"stored-{n}", "top", "impression", "click")[1] == "charged"
        assert server.report("stored-0", "top", "void") == ["voided"]
        change("campaigns/winter", daily_budget=3)
        change("ads/boot", value=0.9)
        server.report("stored-4", "top", "click")
        server.report("stored-2", "top", "void")
        assert (
            run("prune", "--before", "2999-01-01", "-y", database_url=url).stdout.split()[1] == "5"
        )
        server.clear(among_stored_ads("old-0", ("boot", "tent")))
        assert server.report("old-0", "top", "click") == ["charged"]
        run("log", "seal", database_url=url)
        (folder / "checkpoint").write_text(server.get("/v1/log/checkpoint").text)
        proof = server.get("/v1/auctions/old-0/proof", params={"digest": receipts[0].digest})
        spend = server.get("/v1/reports/spend").json()["rows"]
    return SimpleNamespace(
        url=url, checkpoint=folder / "checkpoint", spend=spend, pruned_proof=proof.json()
    )


@contextmanager
def copy_of(url, folder):
    """A database that can be edited: the guards on its append-only tables are off."""
    if url.startswith("sqlite"):
        copy = f"sqlite:///{folder / 'copy.db'}"
        for file in Path(source := make_url(url).database).parent.glob(f"{Path(source).name}*"):
            shutil.copy(file, folder / f"copy{''.join(file.suffixes)}")
        with engine_for(copy).begin() as connection:
            triggers = text("SELECT name FROM sqlite_master WHERE type = 'trigger'")
            for name in connection.scalars(triggers).all():
                connection.execute(text(f"DROP TRIGGER {name}"))
        yield copy
        return
    name = make_url(url).database
    with closing(psycopg.connect(POSTGRES, autocommit=True)) as admin:
        admin.execute(f"CREATE DATABASE {name}_copy TEMPLATE {name}")
        try:
            with engine_for(f"{url}_copy").begin() as connection:
                for table in ("ledger", "versions", "periods", "statements", "credits"):
                    connection.execute(text(f"ALTER TABLE {table} DISABLE TRIGGER USER"))
            yield f"{url}_copy"
        finally:
            admin.execute(f"DROP DATABASE {name}_copy WITH (FORCE)")


def rebuild_log(url):
    """As a forger would: a flawless log of the rows as they now are, with new ones in the midst."""
    with engine_for(url).begin() as connection:
        texts = [
            *(leaves.auction_leaf(r.id, r.digest) for r in connection.execute(select(auctions))),
            *map(leaves.ledger_row_leaf, connection.execute(select(ledger)).mappings()),
            *(leaves.version_leaf(*row[1:]) for row in connection.execute(select(versions))),
        ]
        now = {leaves.parse_leaf(leaf): leaf for leaf in texts}
        rebuilt = []
        for block in connection.execute(select(blocks).order_by(blocks.c.start)).all():
            kept = [
                leaf
                if leaf.startswith("prune ") or (block.start == 0 and leaf.startswith("auction "))
                else now.pop(leaves.parse_leaf(leaf), None)
                for leaf in block.leaves.split("\n")
            ]
            rebuilt.append((block.sealed_at, list(filter(None, kept))))
        new = [leaf for leaf in now.values() if leaf not in rebuilt[0][1]]
        rebuilt.insert(-1, (rebuilt[-1][0], new))
        for table in ("log_blocks", "log_nodes", "log_mentions"):
            connection.execute(text(f"DELETE FROM {table}"))
        connection.execute(text("UPDATE log_head SET size = 0, peaks = :none"), {"none": b""})
        for moment, block in rebuilt:
            with at(moment):
                sealing.append(connection, sealing.lock(connection), block)
