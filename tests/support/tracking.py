"""A small shop for tests, and reports counted again from the rows in the plainest way."""

import json
from collections import Counter, defaultdict
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from harness.servers import sql
from tests.support.catalog import new_ad, new_campaign, new_id
from tests.support.listings import new_placement

BROWSER = {"User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/120.0.0.0"}
ROBOT = {"User-Agent": "Mozilla/5.0 (compatible; Googlebot/2.1)"}
COUNTS = "impressions", "clicks", "repeat_clicks", "voids", "orders"
AMOUNTS = "spend", "waived", "sales"


class Shop:
    """One advertiser's ad for boots, alone on a placement, where a click costs 0.25."""

    def __init__(self, server):
        self.server, self.product = server, new_id("boot")
        self.placement, self.campaign = new_placement(server, 1, 0.25), new_campaign(server)
        self.advertiser = self.campaign["advertiser"]
        self.ad = self.add_ad("boots", product=self.product)

    def add_ad(self, keyword, campaign=None, **fields):
        fields |= {"keywords": [keyword], "placements": [self.placement]}
        return new_ad(self.server, campaign or self.campaign, **fields)["id"]

    def token(self, query="boots", **more):
        answer = self.server.clear({"placement": self.placement, "query": query, **more})
        return answer["slots"][0]["winner"]["token"]

    def report(self, token, kind="click", **more):
        events = [{"token": token, "type": kind, **more}]
        return self.server.post("/v1/events", json={"events": events}).json()["results"][0]

    def track(self, *tokens, kind="click", headers=BROWSER):
        events = [{"token": token, "type": kind} for token in tokens]
        return self.server.post("/v1/track", json={"events": events}, headers=headers)

    def buy(self, user, *items, **more):
        lines = [{"product": self.product, "unit_price": "10"} | item for item in items]
        purchase = {"id": new_id("order"), "user": user, "items": lines} | more
        return self.server.post("/v1/purchases", json={"purchases": [purchase]})

    def rows(self, *fields, **query):
        query = {"advertiser": self.advertiser} | query
        rows = self.server.get("/v1/reports/spend", params=query).json()["rows"]
        return [tuple(row[field] for field in fields) for row in rows]


def as_counted(rows, groups):
    """A report's rows, in the form that `recounted` gives."""
    return {
        tuple(row[name] for name in ("advertiser", "currency", *groups)): {
            **{name: row[name] for name in COUNTS},
            **{name: int(Decimal(row[name]).scaleb(9)) for name in AMOUNTS},
        }
        for row in rows
    }


def stored_rows(url):
    return sql(url, "SELECT * FROM ledger"), sql(url, "SELECT * FROM purchases")


def recounted(entries, purchases, groups, zone="UTC", start=0, end=2**62):
    """The spend report, from the rows of `ledger` and `purchases` alone."""
    sums = defaultdict(Counter)

    def add(entry, **figures):
        if start <= entry.occurred_at < end:
            day = str(datetime.fromtimestamp(entry.occurred_at // 10**6, ZoneInfo(zone)).date())
            fields = entry._asdict() | {"day": day, "month": day[:7]}
            sums[tuple(fields[n] for n in ("advertiser", "currency", *groups))].update(figures)

    for e in entries:
        add(e, spend=e.amount_nanos, waived=e.waived_nanos or 0, **{f"{e.type}s": 1})
        add(e, repeat_clicks=int(e.repeat_of_auction is not None))
    voided = {e[:3] for e in entries if e.type == "void"}
    clicks = [e for e in entries if e.type == "click" and e[:3] not in voided]
    for purchase in purchases:
        credited = Counter()
        for product, advertiser, nanos in json.loads(purchase._mapping["items"]):
            fitting = [
                click
                for click in clicks
                if (click.user_hash, click.product) == (purchase.user_hash, product)
                if click.currency == purchase.currency and advertiser in (None, click.advertiser)
                if 0 <= purchase.occurred_at - click.occurred_at <= 7 * 86400 * 10**6
            ]
            if fitting:
                credited[max(fitting, key=lambda click: (click.occurred_at, click[:3]))] += nanos
        for click, nanos in credited.items():
            add(click, orders=1, sales=nanos)
    return {key: {name: row[name] for name in COUNTS + AMOUNTS} for key, row in sums.items()}
