"""The console's overview and an advertiser's page, over 30 days of 10 million synthetic entries.

The ledger is that of `benchmarks.reports`. Beside it go its campaigns, with budgets, and the counts
of three million auctions, a third of which found no ad.
"""

import re
from datetime import timedelta
from decimal import Decimal
from functools import partial
from random import Random

from sqlalchemy import Connection

from app.auctions.no_ad_searches import count_no_ad_searches
from app.auctions.tables import slot_totals
from app.campaigns import store
from app.campaigns.models import CampaignContent
from app.core.clock import DAY, QUARTER_HOUR, Period, time_zone
from app.core.money import NANOS
from app.storage import bulk
from app.storage.database import LONG_SECONDS
from benchmarks import reports
from benchmarks.measure import scratch_folder, table
from benchmarks.reports import CAMPAIGNS, DAYS, FIRST, MOST, START, median_seconds
from harness.in_process import opened
from harness.servers import Server, scratch_database

_ADVERTISER = "advertiser-0"  # the largest
_ZONES = "UTC", "Asia/Kolkata"  # whose days are the hardest to make of the running totals
_PLACEMENTS, _SLOTS, _RAREST_QUERY = 3, 10, 10**7


def main() -> None:
    with scratch_folder() as folder, scratch_database("sqlite", folder) as url:
        fill(url)
        with Server(folder, url) as server:
            measure(server)


def fill(url: str) -> None:
    reports.fill(url, MOST)
    with opened(url) as database:
        database.write(_add_campaigns, LONG_SECONDS)
        for day in range(DAYS):
            database.write(partial(_count_auctions, day=day), LONG_SECONDS)


def measure(server: Server) -> None:
    pages = {"Overview": ("/console", None), "Advertiser": ("/console/advertiser", _ADVERTISER)}
    periods = {"30 days": 0, "15 days, beside the 15 before": DAYS // 2}
    rows = []
    for zone in _ZONES:
        for title, skipped in periods.items():
            first, end = FIRST + timedelta(skipped), FIRST + timedelta(DAYS)
            query = {"first": str(first), "last": str(end - timedelta(1)), "time_zone": zone}
            times, seconds = Period.read(str(first), str(end), time_zone(zone)), []
            for path, name in pages.values():
                call = partial(server.get, path, params=query | {"name": name or ""})
                html = call().raise_for_status().text
                if not skipped:
                    assert _shown(html) == _in_the_ledger(server, times, name)
                seconds.append(f"{median_seconds(call, 5):.2f}")
            rows.append((zone, title, *seconds))
    ((entries,),) = server.sql("SELECT count(*) FROM ledger")
    table(f"Seconds for a page, with {entries:,} entries", ("Zone", "Period", *pages), rows)


def _shown(html: str) -> tuple[int, int]:
    """The clicks, and the exact spend in nanos, on a page's tiles."""
    tiles = dict(re.findall(r'class="tile" id="(\w+)".*?<b>(.*?)</b>', html, re.DOTALL))
    clicks, spend = (re.findall(r"\d[\d,.]*", tiles[name])[-1] for name in ("clicks", "spend"))
    return int(clicks.replace(",", "")), int(Decimal(spend.replace(",", "")) * NANOS)


def _in_the_ledger(server: Server, period: Period, advertiser: str | None) -> tuple[int, int]:
    query = (
        "SELECT count(*), sum(amount_nanos) FROM ledger WHERE user_hash IS NOT NULL"  # the clicks
        " AND +occurred_at >= :start AND +occurred_at < :end"
        " AND advertiser = coalesce(:advertiser, advertiser)"
    )
    ((clicks, nanos),) = server.sql(query, advertiser=advertiser, **period._asdict())
    return clicks, nanos


def _add_campaigns(connection: Connection) -> None:
    campaigns = (
        CampaignContent(f"campaign-{n}", 1, f"advertiser-{n}", "USD", daily_nanos=100 * NANOS)
        for n in range(CAMPAIGNS)
    )
    store.append(connection, [store.PendingVersion.of(each, START) for each in campaigns])


def _count_auctions(connection: Connection, day: int) -> None:
    """Counts a day's auctions as their index does. The searches follow a power law."""
    random, start, count = Random(day), START + day * DAY, MOST // 10 // DAYS
    searches = (
        (f"search {int(_RAREST_QUERY ** random.random())}", "placement-0", start + n * DAY // count)
        for n in range(count)
    )
    count_no_ad_searches(connection, searches)
    each = 3 * count * QUARTER_HOUR // DAY // _PLACEMENTS
    rows = [
        (quarter, "USD", f"placement-{n}", each, each * _SLOTS, each * _SLOTS // 3)
        for quarter in range(start, start + DAY, QUARTER_HOUR)
        for n in range(_PLACEMENTS)
    ]
    bulk.add(connection, slot_totals, rows)
