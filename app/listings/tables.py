"""The table of the sums from which click rates are learned. It is not sealed."""

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Double, Index, Table, Text

from app.storage.tables import metadata

rate_sums = Table(
    "rate_sums",
    metadata,
    Column("id", Text, primary_key=True),  # of a product or an ad, or else the advertiser again
    Column("advertiser", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("placement", Text, primary_key=True),
    Column("sold", Double, nullable=False),
    Column("paid", Double, nullable=False),
    Column("shown", Double, nullable=False),
    Column("updated_at", BigInteger, nullable=False),  # the sums have decayed up to this time
    Column("stamp", BigInteger, nullable=False),  # see storage/changes.py
    Index("rate_sums_by_stamp", "stamp"),
)


class StoredSums(Struct, array_like=True, gc=False):
    """A row of `rate_sums`, without its stamp."""

    id: str
    advertiser: str
    kind: str
    placement: str
    sold: float
    paid: float
    shown: float
    updated_at: int
