"""Lists what an import changes in stored campaigns and ads, with the riskiest first."""

import heapq
from collections.abc import Callable, Iterator, Mapping
from math import inf
from operator import attrgetter
from typing import Any, Literal, NamedTuple

from app.campaigns.keywords import parse_keyword
from app.campaigns.models import LIST_FIELDS, Fields, ad_fields, campaign_fields
from app.campaigns.spreadsheets.cells import format_cell
from app.campaigns.spreadsheets.dates import TIME_COLUMNS
from app.campaigns.spreadsheets.plan import ImportPlan
from app.campaigns.validation import BUDGETS
from clearslot.wire.campaigns import ImportChange

_MOST_LISTED = 1000
_LONGEST_TEXT = 200

_LIMITS = (*BUDGETS, "max_price", "ends_at")
_AMOUNTS = (*BUDGETS, "value", "utility", "slot_utilities", "max_price", "believed_ctr")


class FieldChange(NamedTuple):
    """One field of a stored campaign or ad, with its values as a request would send them."""

    kind: Literal["campaign", "ad"]
    id: str
    field: str
    before: Any
    after: Any
    risk: float


def find_changes(plan: ImportPlan) -> list[FieldChange]:
    """List each field of a stored campaign or ad that the plan would change."""
    return [
        *_compare("campaign", plan.old_campaigns, plan.campaigns, campaign_fields),
        *_compare("ad", plan.old_ads, plan.ads, ad_fields),
    ]


def list_riskiest(changes: list[FieldChange], plan: ImportPlan) -> list[ImportChange]:
    """Describe the changes that could raise spending the most, with the riskiest first."""
    listed = []
    for change in heapq.nlargest(_MOST_LISTED, changes, key=attrgetter("risk")):
        kind, name, field, before, after, _ = change
        zone = plan.campaigns[name].time_zone if kind == "campaign" else "UTC"
        texts = _shortened(field, before, after, zone), _shortened(field, after, before, zone)
        listed.append(ImportChange(kind, name, field, *texts))
    return listed


def _compare(
    kind: Literal["campaign", "ad"],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    fields_of: Callable[[Any], Fields],
) -> Iterator[FieldChange]:
    for name, stored in old.items():
        if (revised := new[name]) is not stored:
            afterwards = fields_of(revised)
            for field, before in fields_of(stored).items():
                if before != (after := afterwards[field]):
                    yield FieldChange(kind, name, field, before, after, _risk(field, before, after))


def _risk(field: str, before: Any, after: Any) -> float:
    """Rank a change as the factor by which spending could grow. Cuts rank below 1."""
    if after is None and field in _LIMITS:
        return inf
    if field in _AMOUNTS and before is not None and after is not None:
        was, now = _size(before), _size(after)
        if now > was:
            return min(now / was, 1e9) if was else 1e9
        return 1 - now / was if now < was else 1
    match field:
        case "pricing":
            return 1000
        case "status" if after == "active":
            return 100
        case "ends_at" if before and after > before:
            return 10
        case "starts_at" if before and (after or "") < before:
            return 10
        case "placements" | "min_price" if after is None:
            return 10
        case "keywords" if any(
            parse_keyword(keyword).is_negative for keyword in {*(before or ())} - {*(after or ())}
        ):
            return 10
    return 1


def _size(amount: Any) -> float:
    """The largest number in an amount, a curve, or a map of either by slot."""
    if isinstance(amount, float | str):
        return float(amount)
    if isinstance(amount, dict):
        return max(map(_size, amount.values()), default=0)
    return float(max(map(max, amount)))


def _shortened(field: str, value: Any, other: Any, zone: str) -> str | None:
    """Write a value as text. A long list keeps only the items that `other` lacks."""
    if value is None:
        return None
    if field not in LIST_FIELDS:
        is_plain = isinstance(value, float | str) and field not in TIME_COLUMNS
        text = str(value) if is_plain else format_cell(field, value, zone)
    elif len(text := "|".join(value)) > _LONGEST_TEXT and other:
        shared = set(other)
        text = "|".join(["…", *(item for item in value if item not in shared)])
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"
