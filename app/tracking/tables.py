"""The tables of purchases, and of the clicks that they are attributed to. Neither is sealed."""

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Index, Table, Text

from app.storage.tables import metadata

purchases = Table(
    "purchases",
    metadata,
    Column("id", Text, primary_key=True),
    Column("occurred_at", BigInteger, nullable=False),
    Column("attribution_window", BigInteger, nullable=False),
    Column("user_hash", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("items", Text, nullable=False),  # a JSON list of StoredItem
    Index("purchases_by_user", "user_hash", "occurred_at"),
    Index("purchases_by_time", "occurred_at"),
)

# What each click has earned of each purchase, as the running totals count it. These rows outlive a
# pruned purchase, whose id may then come again at another time.
attributions = Table(
    "attributions",
    metadata,
    Column("purchase_id", Text, primary_key=True),
    Column("purchased_at", BigInteger, primary_key=True),
    Column("auction_created_at", BigInteger, primary_key=True),
    Column("auction_id", Text, primary_key=True),
    Column("slot", Text, primary_key=True),
    Column("clicked_at", BigInteger, nullable=False),
    Column("sales_nanos", BigInteger, nullable=False),
    Index("attributions_by_time", "clicked_at"),
)


class StoredItem(Struct, array_like=True, gc=False):
    """One item of a stored purchase."""

    product: str
    advertiser: str | None
    nanos: int  # the unit price times the quantity


class StoredPurchase(Struct, array_like=True, gc=False):
    """A row of `purchases`."""

    id: str
    occurred_at: int
    attribution_window: int  # the one in force when it was first reported
    user_hash: str
    currency: str
    items: str


class Attribution(Struct, array_like=True, frozen=True, gc=False):
    """A row of `attributions`."""

    purchase_id: str
    purchased_at: int
    auction_created_at: int
    auction_id: str
    slot: str
    clicked_at: int
    sales_nanos: int
