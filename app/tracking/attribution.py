"""Attributes each item of a purchase to its user's last click on an ad for that product.

Start at `update_attributions`. It attributes a purchase afresh from the stored rows whenever the
purchase, or one of its user's clicks, has changed. So the order in which they were reported makes
no difference. Its caller, `app.reports.totals`, holds a lock so that one transaction does this at a
time.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import astuple
from sqlalchemy import Connection, bindparam, delete

from app.access.tokens import Win
from app.billing.tables import Entry, ledger
from app.storage import bulk
from app.tracking.tables import Attribution, StoredItem, StoredPurchase, attributions, purchases

_KEY = attributions.primary_key.columns
_DELETE = delete(attributions).where(*(column == bindparam(column.name) for column in _KEY))

_read_items = msgspec.json.Decoder(list[StoredItem]).decode
_read_purchases = msgspec.json.Decoder(list[StoredPurchase]).decode
_read_attributions = msgspec.json.Decoder(list[Attribution]).decode

_Clicks = dict[tuple[str | None, str | None, str], list[Entry]]  # by user, product and currency


class SalesChange(NamedTuple):
    """An order that a click has gained, or with negative numbers lost."""

    click: Entry
    orders: int
    sales_nanos: int


def affected_purchases(
    connection: Connection, ids: Collection[str], wins: Collection[Win]
) -> list[StoredPurchase]:
    """Reads the purchases with these ids, and those that these wins' clicks could affect."""
    columns = [*purchases.columns]
    found = []
    if ids:
        found += _read_purchases(bulk.select_json(connection, columns, {purchases.c.id: ids}))
    if clicks := [
        click for click in _entries_of_wins(connection, wins, "click") if click.user_hash
    ]:
        among: bulk.Among = {purchases.c.user_hash: {click.user_hash for click in clicks}}
        later = f"occurred_at >= {min(click.occurred_at for click in clicks):d}"
        found += _read_purchases(bulk.select_json(connection, columns, among, later))
    return list({purchase.id: purchase for purchase in found}.values())


def update_attributions(
    connection: Connection, changed: Sequence[StoredPurchase]
) -> list[SalesChange]:
    """Brings these purchases' attributions up to date, and returns how the clicks' sales change."""
    if not changed:
        return []
    clicks = _candidate_clicks(connection, changed)
    expected = {row for purchase in changed for row in _last_click_attributions(purchase, clicks)}
    times = {purchase.id: purchase.occurred_at for purchase in changed}
    rows = bulk.select_json(
        connection, [*attributions.columns], {attributions.c.purchase_id: times}
    )
    stored = {row for row in _read_attributions(rows) if row.purchased_at == times[row.purchase_id]}
    lost, gained = stored - expected, expected - stored
    if lost:
        keys = [{column.name: getattr(row, column.name) for column in _KEY} for row in lost]
        connection.execute(_DELETE, keys)
    bulk.insert(connection, attributions, list(map(astuple, gained)))
    wins = set(map(_win_of, lost | gained))
    by_win = {_win_of(click): click for click in _entries_of_wins(connection, wins, "click")}
    return [
        SalesChange(by_win[_win_of(row)], sign, sign * row.sales_nanos)
        for sign, changes in ((-1, lost), (1, gained))
        for row in changes
        if _win_of(row) in by_win  # the audit reports a click that is gone
    ]


def _candidate_clicks(connection: Connection, changed: Sequence[StoredPurchase]) -> _Clicks:
    """Reads the clicks, not voided, that could earn these purchases. The latest come first."""
    first = min(purchase.occurred_at - purchase.attribution_window for purchase in changed)
    last = max(purchase.occurred_at for purchase in changed)
    among: bulk.Among = {ledger.c.user_hash: {purchase.user_hash for purchase in changed}}
    in_time = f"occurred_at BETWEEN {first:d} AND {last:d} AND product IS NOT NULL"
    rows = msgspec.json.decode(bulk.select_json(connection, [*ledger.columns], among, in_time))
    clicks = sorted((Entry(*row) for row in rows), key=lambda c: (c.occurred_at, c.key))
    voided = set(map(_win_of, _entries_of_wins(connection, set(map(_win_of, clicks)), "void")))
    found: _Clicks = defaultdict(list)
    for click in reversed(clicks):
        if _win_of(click) not in voided:
            found[click.user_hash, click.product, click.currency].append(click)
    return found


def _last_click_attributions(purchase: StoredPurchase, clicks: _Clicks) -> Iterator[Attribution]:
    """Gives each item to the last click in the window, and yields one row for each such click."""
    sales = Counter[tuple[Win, int]]()
    for item in _read_items(purchase.items):
        for click in clicks.get((purchase.user_hash, item.product, purchase.currency), ()):
            in_time = 0 <= purchase.occurred_at - click.occurred_at <= purchase.attribution_window
            if in_time and item.advertiser in (None, click.advertiser):
                sales[_win_of(click), click.occurred_at] += item.nanos
                break
    for (win, clicked_at), nanos in sales.items():
        yield Attribution(purchase.id, purchase.occurred_at, *win, clicked_at, nanos)


def _entries_of_wins(connection: Connection, wins: Collection[Win], kind: str) -> list[Entry]:
    """Reads these wins' ledger entries of one type."""
    if not wins:
        return []
    times = {win.auction_created_at for win in wins}
    among: bulk.Among = {ledger.c.auction_created_at: times, ledger.c.type: [kind]}
    rows = msgspec.json.decode(bulk.select_json(connection, [*ledger.columns], among))
    return [entry for row in rows if _win_of(entry := Entry(*row)) in wins]


def _win_of(row: Entry | Attribution) -> Win:
    return Win(row.auction_created_at, row.auction_id, row.slot)
