"""An archive's files and their columns. docs/archives.md describes them.

Released archives must open for ever: a change here needs a new FORMAT, and a reader for the old.
"""

from msgspec import Struct

from app.archives.arrow import pa

FORMAT = "clearslot-archive-1"
MANIFEST = "manifest.json"
CITED_ADS = "cited_ads.parquet"
MARGINS = "margins.parquet"


class Manifest(Struct):
    """Written last, so a folder without it is no archive."""

    format: str
    made_at: str
    checkpoint: str  # signed, if the archive was made with a key
    period_start: int  # in microseconds since 1970. An open end is ±2**62.
    period_end: int
    first_leaf: int
    end_leaf: int  # excluded
    parts: int
    event_window_days: float


_TEXT, _WHOLE, _TIME = pa.string(), pa.int64(), pa.timestamp("us", "UTC")
_JSON = pa.large_string()


def _columns(**types: object) -> pa.Schema:
    return pa.schema(types.items())


LEAVES = _columns(leaf=_WHOLE, text=_TEXT, sealed_at=_TIME, inherited=pa.bool_())
AUCTIONS = _columns(
    id=_TEXT,
    created_at=_TIME,
    currency=_TEXT,
    slot_count=_WHOLE,
    sold_count=_WHOLE,
    revenue_cpm=pa.float64(),
    seed=_WHOLE,
    digest=_TEXT,
    format=_TEXT,
    engine=_TEXT,
    outcome=_JSON,
    request=_JSON,
    resolution=_JSON,
)
WINS = _columns(
    auction_id=_TEXT,
    created_at=_TIME,
    currency=_TEXT,
    slot=_TEXT,
    price_cpm=pa.float64(),
    advertiser=_TEXT,
    ad=_TEXT,
    campaign=_TEXT,
    pricing=_TEXT,
    price_micros=_WHOLE,
    ctr=pa.float64(),
)
LEDGER = _columns(
    auction_created_at=_TIME,
    auction_id=_TEXT,
    slot=_TEXT,
    type=_TEXT,
    advertiser=_TEXT,
    pricing=_TEXT,
    currency=_TEXT,
    amount_nanos=_WHOLE,
    predicted_nanoclicks=_WHOLE,
    occurred_at=_TIME,
    recorded_at=_TIME,
    ad=_TEXT,
    campaign=_TEXT,
    campaign_version=_WHOLE,
    budget_day=_TEXT,
    sequence=_WHOLE,
    waived_nanos=_WHOLE,
)
VERSIONS = _columns(
    kind=_TEXT, id=_TEXT, version=_WHOLE, created_at=_TIME, key_id=_TEXT, content=_JSON
)
BALANCES = _columns(campaign=_TEXT, period=_TEXT, sequence=_WHOLE, spent_nanos=pa.decimal128(38))
HASHES = _columns(hash=pa.binary())
ADS = VERSIONS.append(pa.field("part", _WHOLE))  # the part that ties each to the log
MARGIN_HASHES = _columns(leaf=_WHOLE, hash=pa.binary())  # no leaf: a hash of what lies between

_ROWS = {"leaves": LEAVES, "auctions": AUCTIONS, "ledger": LEDGER, "versions": VERSIONS}
# A folder for each, with a file for each part that has such rows.
TABLES = {
    **_ROWS,
    **{f"cited_{name}": columns for name, columns in _ROWS.items()},
    "wins": WINS,
    "opening_balances": BALANCES,
    "hashes": HASHES,
}


def file_name(part: int) -> str:
    return f"{part:08d}.parquet"
