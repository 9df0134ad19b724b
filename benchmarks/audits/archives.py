"""Audits of archives of stored-ad auctions, and from those an estimate for a large site's day."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random
from time import perf_counter
from typing import NamedTuple

from more_itertools import chunked

from app.auctions import store
from app.auctions.ad_cache import eligible_among
from app.auctions.ad_table import pack_ad
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.request import read_request
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.budgets.tracker import CampaignState
from app.campaigns import store as queries
from app.core import clock
from app.sealed_log import sealing
from app.storage.database import LONG_SECONDS, Database
from benchmarks import marketplace
from benchmarks.measure import memory_mib, scratch_folder, table
from engine.ads import WorkLimit
from harness.clusters import cluster
from harness.in_process import WINDOW, at, audit, opened, run
from harness.servers import scratch_database

SMALL = 3500  # auctions; the large archive has six times as many
SITE = 5000  # auctions a second
_LARGE = 6


class Archive(NamedTuple):
    name: str
    folder: Path
    auctions: int
    seconds_to_write: float

    def bytes_each(self) -> float:
        return sum(file.stat().st_size for file in self.folder.rglob("*.parquet")) / self.auctions


def main() -> None:
    with scratch_folder() as folder, scratch_database("sqlite", folder) as url:
        archives = _make(folder, url)
        rows, rates = [], []
        for archive in archives:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                rate, peak = fresh.submit(_on_one_core, archive, archives[0]).result()
            rates.append(rate)
            figures = archive.auctions, archive.auctions / archive.seconds_to_write, rate, peak
            rows.append((archive.name, *(f"{n:,.0f}" for n in (*figures, archive.bytes_each()))))
        one, two = (_on_cluster(folder, n, archives[1], archives[0]) for n in (1, 2))
        estimates = [
            _estimate(archive, rate, two / one / 2)
            for archive, rate in zip(archives[1:], rates[1:], strict=True)
        ]
    headings = "Auctions", "Archived a second", "Audited a second", "Peak MiB", "Bytes each"
    table("Archives of 100×10 stored-ad auctions, one core", ("Events", *headings), rows)
    rate_row = f"{one:,.0f}", f"{two:,.0f}", f"{two / one:.2f}"
    table("Audited a second on Dask", ("One worker", "Two workers", "Ratio"), [rate_row])
    headings = "Core-hours to audit", "Cores for an audit in an hour", "Core-hours to archive", "GB"
    table(f"An estimate for a day at {SITE:,} auctions a second", ("Events", *headings), estimates)


def _estimate(archive: Archive, rate: float, efficiency: float) -> tuple[str, ...]:
    day = SITE * 86_400
    hours, writing = day / rate / 3600, day * archive.seconds_to_write / archive.auctions / 3600
    figures = hours, hours / min(efficiency, 1), writing, day * archive.bytes_each() / 1e9
    return (archive.name, *(f"{figure:,.0f}" for figure in figures))


def _make(folder: Path, url: str) -> list[Archive]:
    """An hour for each `SMALL` auctions. Each archive is of some of the hours."""
    marketplace.stock(url)
    began = clock.now() + clock.HOUR
    with opened(url) as database:
        sealing.seal_all(database)
        for hour in range(_LARGE + 1):
            _trade(database, began + hour * clock.HOUR, impressions=10 if hour == _LARGE else 1)
    archives = []
    for name, first, end in (
        ("Clicks, and 1 impression", 0, 1),
        ("Clicks, and 1 impression", 0, _LARGE),
        ("Clicks, and 10 impressions", _LARGE, _LARGE + 1),
    ):
        start, stop = (clock.to_text(began + hour * clock.HOUR) for hour in (first, end))
        target, started = folder / f"archive-{first}-{end}", perf_counter()
        done = run("archive", target, "--from", start, "--to", stop, database_url=url)
        assert done.returncode == 0, done.stderr
        archives.append(Archive(name, target, (end - first) * SMALL, perf_counter() - started))
    return archives


def _trade(database: Database, began: int, impressions: int) -> None:
    """Every campaign is paced. Clicks come a thousand auctions late, so often in another part."""
    random, names = Random(began), [f"sku-{number}" for number in range(marketplace.ADS)]
    found = database.read(partial(queries.current, kind="ad", ids=names), LONG_SECONDS)
    ads = [pack_ad(found[name].content) for name in names]
    details = [ad.details for ad in ads]
    paces = {ad.campaign: 100 * random.randint(5000, 10_000) for ad in details}
    states = [
        CampaignState(ad.campaign, 1, ad.name, "USD", None, paces[ad.campaign], None)
        for ad in details
    ]

    def clear(moment: int) -> ClearedAuction:
        picks = random.sample(range(len(ads)), 100)
        request = read_request(marketplace.page(picks, 10), None)
        found = [ads[n] for n in picks], [states[n] for n in picks]
        return clear_new(
            request, "USD", WorkLimit(), moment, eligible_among(request, *found, "USD", 10**6)
        )

    clicks: list[ReceivedEvent] = []
    for moments in (*chunked(range(began, began + SMALL), 1000), []):
        new, reports, clicks = [*map(clear, moments)], clicks, []
        for cleared in new:
            times = cleared.created_at, cleared.created_at, WINDOW
            for place, slot in enumerate(cleared.slots):
                if slot.winner and place < impressions:
                    reports.append(ReceivedEvent(cleared.record.id, slot.id, "impression", *times))
                if slot.winner and random.random() < (slot.winner.ctr or 0):
                    clicks.append(ReceivedEvent(cleared.record.id, slot.id, "click", *times))
        with at(began):
            database.write(partial(store.insert, new=new), LONG_SECONDS)
            database.write(partial(bill_events, events=reports), LONG_SECONDS)
            sealing.seal_all(database)


def _rate(archive: Archive, warm_with: Archive, *options: str) -> float:
    audit("--archive", warm_with.folder, *options)
    started = perf_counter()
    result = audit("--archive", archive.folder, *options)
    seconds = perf_counter() - started
    assert (result.confirmed, result.found) == (archive.auctions, set())
    return archive.auctions / seconds


def _on_one_core(archive: Archive, warm_with: Archive) -> tuple[float, int]:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    return _rate(archive, warm_with), memory_mib(os.getpid(), "VmHWM")


def _on_cluster(folder: Path, workers: int, archive: Archive, warm_with: Archive) -> float:
    with cluster(folder, workers) as (address, _):
        return _rate(archive, warm_with, "--scheduler", address)
