"""The running totals: which are kept, and their tables. They are not sealed.

A rollup groups the entries by some of their fields, and each of its groups is a series. A series
has a row of sums for each day, hour or other span of time in which it has an entry.
"""

from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

import msgspec
from msgspec import Struct
from sqlalchemy import BigInteger, Column, Index, Integer, Table, Text

from app.core.clock import DAY, HOUR, QUARTER_HOUR
from app.storage.tables import metadata

FIELDS = "advertiser", "currency", "campaign", "ad", "product", "placement", "slot", "query"

FieldValues = tuple[str | None, ...]  # in the order of FIELDS


class Rollup(NamedTuple):
    """One way to group the entries. Each can also be grouped by `budget_day`."""

    number: int
    fields: tuple[str, ...]
    levels: dict[int, int]  # by span of time, longest first: the `level` of its rows in `totals`


# A report reads the first rollup that has all of its fields. The shortest span is a quarter hour,
# since every time zone's days start on one. The spans of some hours let a local day be made of few
# rows. The numbers of rollups and levels are stored, so they must never change.
ROLLUPS = (
    Rollup(0, ("currency", "placement"), {DAY: 0, QUARTER_HOUR: 1}),
    Rollup(1, FIELDS[:3], {DAY: 2, 4 * HOUR: 3, HOUR: 4, QUARTER_HOUR: 5}),
    Rollup(2, FIELDS[:-1], {DAY: 6, QUARTER_HOUR: 7}),
    Rollup(3, (*FIELDS[:4], "query"), {DAY: 8}),
)


class Totals(Struct, gc=False):
    """The sums of some entries, and of the sales that are attributed to their clicks."""

    impressions: int = 0
    clicks: int = 0  # with the repeats, and the voided ones
    repeat_clicks: int = 0
    voids: int = 0
    predicted_nanoclicks: int = 0
    orders: int = 0
    spend: int = 0  # in nanos, like the next two
    waived: int = 0
    sales: int = 0

    @property
    def roas(self) -> float | None:
        """The return on ad spend, if anything was spent."""
        return self.sales / self.spend if self.spend > 0 else None


COUNTS, AMOUNTS = Totals.__struct_fields__[:-3], Totals.__struct_fields__[-3:]
# An amount is whole units plus nanos, since ten of the largest charges would overflow 64 bits.
SUM_COLUMNS = *COUNTS, *(f"{name}_{part}" for name in AMOUNTS for part in ("units", "nanos"))

series = Table(
    "series",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),  # `series_id`
    Column("rollup", Integer, nullable=False),
    *(Column(name, Text) for name in FIELDS),  # NULL too for those that its rollup does not have
    Index("series_by_advertiser", "rollup", "advertiser", "campaign"),
)

# Time comes early in the key, so that the rows which are being added to lie together.
totals = Table(
    "totals",
    metadata,
    Column("level", Integer, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("series", BigInteger, primary_key=True),
    Column("budget_day", Text, primary_key=True),  # empty with no campaign
    *(Column(name, BigInteger, nullable=False) for name in SUM_COLUMNS),
)


def series_id(rollup: int, values: Sequence[str | None]) -> int:
    """Hashes a series, since its texts are too long for a key, and would make each row large."""
    spelt = msgspec.json.encode((rollup, values))
    return int.from_bytes(blake2b(spelt, digest_size=8).digest(), signed=True)
