"""The queue of ledger entries and purchases that the running totals do not count yet.

A commit adds one row here, and `app.reports.totals` does the rest behind the answers.
"""

from collections.abc import Sequence
from operator import attrgetter

import msgspec
from more_itertools import sliced
from msgspec import Struct
from sqlalchemy import BigInteger, Column, Connection, Integer, MetaData, Table, Text

from app.billing.tables import Entry
from app.storage import bulk
from app.storage.tables import metadata

queued_totals = Table(
    "queued_totals",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("size", Integer, nullable=False),  # a measure of its work, in entries
    Column("entries", Text, nullable=False),  # a JSON list of QueuedEntry
    Column("purchases", Text, nullable=False),  # a JSON list of their ids
)


class QueuedEntry(Struct, array_like=True, gc=False):
    """The fields of an `Entry` that the totals need. Migration 0012 writes this layout too."""

    advertiser: str
    currency: str
    campaign: str | None
    ad: str | None
    product: str | None
    placement: str | None
    slot: str
    query: str | None
    budget_day: str | None
    occurred_at: int
    type: str
    amount_nanos: int
    waived_nanos: int | None
    predicted_nanoclicks: int
    repeat_of_created_at: int | None
    auction_created_at: int
    auction_id: str


_ENTRIES_PER_ROW, _PURCHASES_PER_ROW, _PURCHASE_SIZE = 1000, 100, 10
_WITHOUT_ID = Table(  # the database numbers the rows
    queued_totals.name, MetaData(), *(Column(c.name, c.type) for c in list(queued_totals.c)[1:])
)
_queued_fields = attrgetter(*QueuedEntry.__struct_fields__)
_encode = msgspec.json.Encoder().encode


def enqueue_entries(connection: Connection, entries: Sequence[Entry]) -> None:
    """Call it in the transaction that inserts these entries."""
    groups = sliced(list(map(_queued_fields, entries)), _ENTRIES_PER_ROW)
    bulk.insert(connection, _WITHOUT_ID, [(len(g), _encode(g).decode(), "[]") for g in groups])


def enqueue_purchases(connection: Connection, ids: Sequence[str]) -> None:
    """Call it in the transaction that writes these purchases."""
    groups = sliced(ids, _PURCHASES_PER_ROW)
    rows = [(_PURCHASE_SIZE * len(group), "[]", _encode(group).decode()) for group in groups]
    bulk.insert(connection, _WITHOUT_ID, rows)
