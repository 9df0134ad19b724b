"""Reads purchases from a request, and stores them."""

import json
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from msgspec.structs import astuple, replace
from sqlalchemy import Connection, func, select

from app.access.secrets import Secrets
from app.billing import totals_queue
from app.campaigns.validation import (
    LARGEST_BUDGET,
    Validator,
    read_amount,
    read_currency,
    read_name,
)
from app.core import clock
from app.core.decoding import read
from app.core.money import NANOS
from app.core.settings import Settings
from app.storage import bulk
from app.tracking.tables import StoredItem, StoredPurchase, purchases
from clearslot.wire.problems import Fault
from clearslot.wire.tracking import Purchase, PurchaseResult, Purchases

_PRICE_RULE = f"A price is from 0 to {LARGEST_BUDGET:,}, but this is {{}}."
_TOO_LARGE = f"These come to over {LARGEST_BUDGET:,}. Send them as several purchases."
_REPLACE = (
    "ON CONFLICT (id) DO UPDATE SET"
    " user_hash = excluded.user_hash, currency = excluded.currency, items = excluded.items"
)


def read_purchases(body: bytes, secrets: Secrets, settings: Settings) -> list[StoredPurchase]:
    """Decodes and validates the body of `POST /v1/purchases`."""
    sent = read(body, Purchases)[0].purchases
    if any(type(item.unit_price) is float for purchase in sent for item in purchase.items):
        _restore_digits(sent, body)
    validator = Validator()
    rows = [
        to_stored_purchase(purchase, f"purchases/{n}", validator, secrets, settings)
        for n, purchase in enumerate(sent)
    ]
    validator.raise_if_any()
    return rows


def _restore_digits(sent: Sequence[Purchase], body: bytes) -> None:
    """Reads prices that came as JSON numbers again as text, so that no float rounds them."""
    with suppress(ValueError):  # then the floats are all that there is
        as_text = json.loads(body, parse_float=str, parse_int=str, parse_constant=str)
        for purchase, fields in zip(sent, as_text["purchases"], strict=True):
            for item, item_fields in zip(purchase.items, fields["items"], strict=True):
                item.unit_price = item_fields["unit_price"]


def to_stored_purchase(
    sent: Purchase, path: str, validator: Validator, secrets: Secrets, settings: Settings
) -> StoredPurchase:
    """Converts a purchase to its row, which is valid only if the validator found no fault."""
    items = []
    for n, item in enumerate(sent.items):
        at = f"{path}/items/{n}"
        product = validator.read(f"{at}/product", read_name, item.product)
        advertiser = validator.read(f"{at}/advertiser", read_name, item.advertiser)
        price = validator.read(f"{at}/unit_price", read_amount, item.unit_price, _PRICE_RULE)
        items.append(StoredItem(product or "", advertiser, (price or 0) * (item.quantity or 1)))
    if sum(item.nanos for item in items) > LARGEST_BUDGET * NANOS:
        validator.faults.append(Fault(f"/{path}/items", _TOO_LARGE))
    occurred_at = validator.read(f"{path}/occurred_at", clock.from_text, sent.occurred_at)
    return StoredPurchase(
        validator.read(f"{path}/id", read_name, sent.id) or "",
        clock.now() if occurred_at is None else occurred_at,
        settings.attribution_window,
        secrets.hash_user(sent.user),
        validator.read(f"{path}/currency", read_currency, sent.currency) or settings.currency,
        msgspec.json.encode(items).decode(),
    )


def save_purchases(connection: Connection, new: Sequence[StoredPurchase]) -> list[PurchaseResult]:
    """Stores purchases in order. One whose id is taken replaces all of the old one but its time."""
    among: bulk.Among = {purchases.c.id: {purchase.id for purchase in new}}
    stored = msgspec.json.decode(bulk.select_json(connection, [purchases.c.id], among))
    taken, results = {name for (name,) in stored}, []
    latest: dict[str, StoredPurchase] = {}
    for purchase in new:
        results.append(PurchaseResult("replaced" if purchase.id in taken else "recorded"))
        first = latest.get(purchase.id, purchase)
        latest[purchase.id] = replace(purchase, occurred_at=first.occurred_at)
        taken.add(purchase.id)
    # Sorted, so that replicas take their locks in one order.
    bulk.insert(connection, purchases, sorted(map(astuple, latest.values())), _REPLACE)
    totals_queue.enqueue_purchases(connection, list(latest))
    return results


def save_new_purchases(connection: Connection, new: Sequence[StoredPurchase]) -> list[None]:
    """Stores the purchases whose ids are free. The writer expects a result for each: None."""
    first = {purchase.id: purchase for purchase in reversed(new)}
    if bulk.insert_new(connection, purchases, list(map(astuple, first.values()))):
        totals_queue.enqueue_purchases(connection, list(first))
    return [None] * len(new)


def count_purchases(connection: Connection, before: int) -> int:
    """Counts the purchases that occurred before a moment."""
    query = select(func.count()).select_from(purchases).where(purchases.c.occurred_at < before)
    return connection.execute(query).scalar_one()
