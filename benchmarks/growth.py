"""A million stored auctions beside 100,000, with the same traffic each day."""

from contextlib import ExitStack
from functools import partial
from random import Random

from msgspec.structs import astuple, replace
from sqlalchemy import Connection

from app.auctions import store
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.request import read_request
from app.billing.tables import Entry, ledger
from app.billing.totals_queue import enqueue_entries
from app.core import clock
from app.core.settings import Settings
from app.reports.totals import catch_up
from app.sealed_log.sealing import seal_all
from app.storage.database import LONG_SECONDS, Database, insert_new
from app.storage.schema import migrate
from benchmarks.measure import compact, databases, scratch_folder, side_by_side, table
from engine.solver import WorkLimit
from harness.servers import Server, scratch_database
from harness.synthetic import synthetic_auction

PER_DAY, SIZES = 10_000, (100_000, 1_000_000)


def main() -> None:
    rows, now = [], clock.now()
    day = {"from": clock.to_text(now - 3 * clock.DAY), "to": clock.to_text(now - 2 * clock.DAY)}
    samples = [_sample(seed) for seed in range(200)]
    winner = samples[0].answer.slots[0].winner.advertiser
    for kind in databases():
        with scratch_folder() as folder, ExitStack() as stack:
            servers = {}
            for size in SIZES:
                url = stack.enter_context(scratch_database(kind, folder))
                _fill(url, samples, size, now)
                servers[size] = stack.enter_context(Server(folder, url))
            random = Random(0)
            calls = {
                "store": lambda s, _: s.post("/v1/auctions", content=samples[0].record.request),
                "fetch": lambda s, n, random=random: s.get(
                    f"/v1/auctions/{_id(random.randrange(n))}"
                ),
                "list": lambda s, _: s.get("/v1/auctions"),
                "list a day's, by winner": lambda s, _: s.get(
                    "/v1/auctions", params=day | {"winner": winner}
                ),
                "a day's spend": lambda s, _: s.get("/v1/reports/spend", params=day),
            }
            for name, call in calls.items():
                contenders = {
                    str(size): (
                        lambda n, s=server, call=call: call(s, n).raise_for_status(),
                        [size] * 10,
                    )
                    for size, server in servers.items()
                }
                few, many = side_by_side(contenders, rounds=15).values()
                rows.append(
                    (kind, name, *(f"{n:.2f}" for n in (few * 1e3, many * 1e3, many / few)))
                )
    table("Stored auctions, in ms", ("Database", "Call", "100,000", "1,000,000", "Ratio"), rows)


def _id(number: int) -> str:
    """Scattered, which is the harder case for an index."""
    return f"{number * 0x9E3779B97F4A7C15 % 2**64:016x}"


def _sample(seed: int) -> ClearedAuction:
    auction = synthetic_auction(Random(seed), 4, 2)
    for number, bid in enumerate(auction["bids"]):
        bid["advertiser"] = f"advertiser-{(4 * seed + number) % 100}"
    return clear_new(read_request(compact(auction), None), "USD", WorkLimit())


def _fill(url: str, samples: list[ClearedAuction], size: int, now: int) -> None:
    """Small auctions, each with one impression, written by the service's own queries."""

    def store_day(connection: Connection, first: int) -> None:
        auctions, entries = [], []
        for number in range(first, first + PER_DAY):
            sample, moment = (
                samples[number % len(samples)],
                now - (size - number) * clock.DAY // PER_DAY,
            )
            record = replace(sample.record, id=_id(number), created_at=clock.to_text(moment))
            record.digest = record.computed_digest()
            auctions.append(replace(sample, record=record, created_at=moment))
            slot = sample.answer.slots[0]
            won = (slot.id, "impression", slot.winner.advertiser, "cpm", "USD", 30_000_000, 0)
            entries.append(Entry(moment, record.id, *won, moment, moment))
        store.insert(connection, auctions)
        insert_new(connection, ledger, list(map(astuple, entries)))
        enqueue_entries(connection, entries)

    with Database(Settings(database_url=url)) as database:
        migrate(database)
        for first in range(0, size, PER_DAY):
            database.write(partial(store_day, first=first), LONG_SECONDS)
        catch_up(database)
        seal_all(database)  # or the server would be timed while it seals all of them
        if not database.file:  # what autovacuum would have done in that many days
            database.write(lambda connection: connection.exec_driver_sql("ANALYZE"), LONG_SECONDS)
