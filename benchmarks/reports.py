"""Reports over 30 days of synthetic entries, with ten times as many on one side.

One day's entries and purchases are written and added up by the service's own code. SQL then copies
that day, with its totals, to the other 29.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import date, timedelta
from functools import partial
from itertools import accumulate
from random import Random
from statistics import median
from time import perf_counter

import msgspec
from more_itertools import chunked
from sqlalchemy import Connection, Table

from app.billing.tables import Entry, ledger
from app.billing.totals_queue import enqueue_entries
from app.core import clock
from app.core.clock import DAY, Period
from app.core.money import NANOS
from app.reports import queries, totals
from app.reports.tables import totals as totals_table
from app.storage import bulk
from app.storage.database import LONG_SECONDS, Database
from app.tracking.purchases import save_purchases
from app.tracking.tables import StoredItem, StoredPurchase, attributions
from benchmarks.measure import scratch_folder, table
from harness.in_process import opened
from harness.servers import Server, scratch_database

MOST = int(os.environ.get("REPORTED_ENTRIES", "10000000"))
ZONES = "UTC", "America/New_York", "Asia/Kolkata"
CAMPAIGNS, _ADS, _QUERIES, _PLACEMENTS, _SLOTS, DAYS = 1000, 10_000, 5000, 3, 10, 30
FIRST = date(2026, 3, 1)  # New York's clocks change a week later
START = clock.from_text(str(FIRST))


def main() -> None:
    with scratch_folder() as folder, ExitStack() as stack:
        urls = [stack.enter_context(scratch_database("sqlite", folder)) for _ in range(2)]
        for url, size in zip(urls, (MOST // 10, MOST), strict=True):
            fill(url, size)
        servers = [stack.enter_context(Server(folder, url)) for url in urls]
        measure(servers)


def measure(servers: list[Server]) -> None:
    ends = {"from": str(FIRST), "to": str(FIRST + timedelta(DAYS))}
    rows = []
    for zone in ZONES:
        query = ends | {"group_by": "day,campaign", "time_zone": zone}
        calls = [partial(server.get, "/v1/reports/spend", params=query) for server in servers]
        count = len(calls[-1]().raise_for_status().json()["rows"])
        few, many = map(median_seconds, calls)
        rows.append((zone, f"{count:,}", f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"))
    sizes = [f"{server.sql('SELECT count(*) FROM ledger')[0][0]:,} entries" for server in servers]
    table("30 days by day and campaign, in seconds", ("Zone", "Rows", *sizes, "Ratio"), rows)

    zone = clock.time_zone(ZONES[-1])
    period, rows = Period.read(*ends.values(), zone), []
    own = {"advertiser": "advertiser-0", "campaign": "campaign-0"}
    with opened(servers[-1].database_url) as database:
        for groups, only in (
            (["day"], {}),
            (["day", "placement"], {}),
            (["advertiser"], {}),
            (["day", "ad"], own),
            (["query"], own | {"ad": "ad-0"}),
            (["ad"], {}),
        ):
            ask = partial(queries.add_up, period=period, zone=zone, groups=groups, only=only)
            seconds = median_seconds(partial(database.read, ask, LONG_SECONDS), 3 if only else 1)
            rows.append((", ".join(groups), ", ".join(only) or "all", f"{seconds:.2f}"))
    table(f"Other sums of the larger ledger, in {zone.key}", ("By", "Of one", "Seconds"), rows)


def median_seconds(call: Callable[[], object], rounds: int = 3) -> float:
    times = []
    for _ in range(rounds):
        started = perf_counter()
        call()
        times.append(perf_counter() - started)
    return median(times)


def fill(url: str, size: int) -> None:
    with opened(url) as database:
        for entries in chunked(_entries(size // DAYS), 50_000):
            database.write(partial(_write, entries=entries), LONG_SECONDS)
        started = perf_counter()
        while database.write(totals.add_queued, LONG_SECONDS):
            pass
        micros = (perf_counter() - started) / (size // DAYS) * 1e6
        print(f"Adding to the totals took {micros:.0f} microseconds an entry.", flush=True)
        _copy_the_day(database)


def _entries(count: int) -> Iterator[Entry]:
    """Pages of ten impressions, of which 2% are clicked. Ads and queries follow a power law."""
    random = Random(0)
    weights = list(accumulate((rank + 1) ** -0.5 for rank in range(_ADS)))
    pages = round(count / _SLOTS / 1.02)
    for page in range(pages):
        moment, placement = START + page * DAY // pages, f"placement-{page % _PLACEMENTS}"
        query = f"query {int(_QUERIES ** random.random())}"
        for slot, ad in enumerate(random.choices(range(_ADS), cum_weights=weights, k=_SLOTS)):
            owner = ad % CAMPAIGNS
            shown = Entry(
                *(moment, f"{moment:014x}-{page:016x}", str(slot), "impression"),
                *(f"advertiser-{owner}", "cpc", "USD", 0, NANOS // 50, moment, moment),
                *(f"ad-{ad}", f"campaign-{owner}", 1, str(FIRST)),
                product=f"product-{ad}",
                placement=placement,
                query=query,
            )
            if random.random() < 0.02:
                price, user = random.randrange(NANOS // 1000) * 1000, f"{page:032x}"
                click = {"amount_nanos": price, "predicted_nanoclicks": 0, "user_hash": user}
                yield msgspec.structs.replace(shown, type="click", **click)
            yield shown


def _write(connection: Connection, entries: list[Entry]) -> None:
    """One click in ten leads to a purchase."""
    bulk.insert(connection, ledger, list(map(msgspec.structs.astuple, entries)))
    enqueue_entries(connection, entries)
    purchases = [
        StoredPurchase(
            *(click.auction_id + click.slot, click.occurred_at, 7 * DAY, click.user_hash, "USD"),
            msgspec.json.encode([StoredItem(click.product, None, 50 * NANOS)]).decode(),
        )
        for click in [entry for entry in entries if entry.type == "click"][::10]
    ]
    save_purchases(connection, purchases)


def _copy_the_day(database: Database) -> None:
    def copy(connection: Connection, into: Table, first_day: str, days: int) -> None:
        cells = [
            f"{name} + {days * DAY}" if name.endswith(("_at", "start")) else name
            for name in into.columns.keys()  # noqa: SIM118
        ]
        cells = [f"'{FIRST + timedelta(days)}'" if c == "budget_day" else c for c in cells]
        rows = f"SELECT {', '.join(cells)} FROM {into.name} WHERE {first_day} < {START + DAY}"
        connection.exec_driver_sql(f"INSERT INTO {into.name} {rows}")

    for days in range(1, DAYS):
        for into, first_day in (
            (ledger, "auction_created_at"),
            (attributions, "clicked_at"),
            (totals_table, "level IN (0, 1, 2, 3, 4, 5, 6, 7, 8) AND start"),
        ):
            database.write(partial(copy, into=into, first_day=first_day, days=days), LONG_SECONDS)
