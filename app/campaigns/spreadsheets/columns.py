"""The columns of a spreadsheet of ads, and the ways in which people head them."""

import re
from collections.abc import Collection
from difflib import get_close_matches

from clearslot.wire.campaigns import AdPatch, CampaignPatch

AD_COLUMNS = AdPatch.__struct_fields__
# By column, the campaign's field.
CAMPAIGN_COLUMNS = {
    "campaign_status" if field == "status" else field: field
    for field in CampaignPatch.__struct_fields__
}
COLUMNS = tuple(
    dict.fromkeys(
        ("ad", "campaign", "advertiser", "pricing", "value", *AD_COLUMNS, *CAMPAIGN_COLUMNS)
    )
)

_BY_LETTERS = {column.replace("_", ""): column for column in COLUMNS}
# Passing over a heading with one of these could leave an ad without the limit that was meant.
_TELLING = {
    r"\bbid\b|\bvalue": ("value",),
    r"\bmax|\bcap\b|\bprice": ("max_price",),
    r"\bmin\b|minimum|\bfloor": ("min_price",),
    r"total.*budget|lifetime|budget.*total": ("total_budget",),
    r"budget|\blimit|\bdaily\b|per day": ("daily_budget", "total_budget"),
    r"\bstart": ("starts_at",),
    r"\bends?\b|\bend(date|time)": ("ends_at",),
    r"zone|\btz\b": ("time_zone",),
    r"status|\bpaused": ("status",),
    r"currency": ("currency",),
}


def column_of(heading: str) -> str | None:
    """`Daily Budget` is `daily_budget`. A heading that starts with # is the user's own."""
    if heading.lstrip().startswith("#"):
        return None
    return _BY_LETTERS.get(re.sub(r"[\W_]", "", heading[:100]).lower())


def perhaps_meant(heading: str, present: Collection[str | None]) -> str | None:
    """The absent column for which an unknown heading may be a slip."""
    words = re.sub(r"[\W_]+", " ", heading[:100]).strip().lower()
    absent = [column for column in COLUMNS if column not in present]
    if close := get_close_matches(words.replace(" ", "_"), absent, n=1, cutoff=0.8):
        return close[0]
    for pattern, columns in _TELLING.items():
        if re.search(pattern, words) and all(column in absent for column in columns):
            return columns[0]
    return None
