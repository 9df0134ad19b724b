"""The ledger's table, and the record of one of its rows."""

from typing import Literal

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Index, Table, Text, text

from app.storage.tables import metadata
from clearslot.wire.billing import EventType

EntryKey = tuple[int, str, str, str]  # the ledger's primary key

PAID_EVENT = {"cpc": "click", "cpm": "impression"}  # by pricing

_IN_SEQUENCE = text("sequence IS NOT NULL")
_HAS_USER = text("user_hash IS NOT NULL")

# The primary key charges a win at most once. It has the auction's time because the ledger outlives
# pruned auctions, whose ids may then come again.
ledger = Table(
    "ledger",
    metadata,
    Column("auction_created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
    Column("slot", Text, primary_key=True),
    Column("type", Text, primary_key=True),
    Column("advertiser", Text, nullable=False),
    Column("pricing", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("amount_nanos", BigInteger, nullable=False),
    Column("predicted_nanoclicks", BigInteger, nullable=False),
    Column("occurred_at", BigInteger, nullable=False),
    Column("recorded_at", BigInteger, nullable=False),
    # The first release's entries have none of the rest.
    Column("ad", Text),
    Column("campaign", Text),
    Column("campaign_version", BigInteger),
    Column("budget_day", Text),
    Column("sequence", BigInteger),
    Column("waived_nanos", BigInteger),
    # Nor have the second's any of these.
    Column("product", Text),
    Column("placement", Text),
    Column("query", Text),
    Column("user_hash", Text),
    Column("repeat_window", BigInteger),
    Column("repeat_of_created_at", BigInteger),
    Column("repeat_of_auction", Text),
    Column("repeat_of_slot", Text),
    Index("ledger_by_time", "occurred_at"),
    Index(
        "ledger_by_user",
        "user_hash",
        "occurred_at",
        sqlite_where=_HAS_USER,
        postgresql_where=_HAS_USER,
    ),
    # Should a lock ever fail, two charges would take one place, and the second be refused.
    Index(
        "ledger_by_sequence",
        "campaign",
        "sequence",
        unique=True,
        sqlite_where=_IN_SEQUENCE,
        postgresql_where=_IN_SEQUENCE,
    ),
)


class Entry(Struct, gc=False, omit_defaults=True):
    """A row of the ledger, with its fields in the order of the columns: `Entry(*row)` reads one.

    Its leaf in the sealed log is a hash of its JSON, so a field can never be renamed, and a new
    one must default to None.
    """

    auction_created_at: int
    auction_id: str
    slot: str
    type: EventType
    advertiser: str
    pricing: Literal["cpc", "cpm"]
    currency: str
    amount_nanos: int  # negative for a void
    predicted_nanoclicks: int  # an impression's click rate
    occurred_at: int
    recorded_at: int
    ad: str | None = None
    campaign: str | None = None
    campaign_version: int | None = None  # the one in force when the entry was recorded
    budget_day: str | None = None  # the auction's date in the campaign's time zone
    sequence: int | None = None  # its place among the campaign's charges and voids
    waived_nanos: int | None = None  # the part of the price that the budget had no room for
    product: str | None = None
    placement: str | None = None
    query: str | None = None
    user_hash: str | None = None  # only on a click
    repeat_window: int | None = None  # the one in force, on a click that could be a repeat
    # A repeat names the win of the click that was charged.
    repeat_of_created_at: int | None = None
    repeat_of_auction: str | None = None
    repeat_of_slot: str | None = None

    @property
    def is_charge(self) -> bool:
        """Whether it is the event that its win pays for, even if a budget waived all of it."""
        return self.type == PAID_EVENT[self.pricing] and self.repeat_of_auction is None

    @property
    def key(self) -> EntryKey:
        return self.auction_created_at, self.auction_id, self.slot, self.type
