"""Warns of what an import does that its user may not have meant.

Warnings of one kind about one column are merged or capped apart from all others, so no column's
warning is ever crowded out.
"""

import re
from collections.abc import Iterator

from app.campaigns.models import LIST_FIELDS, NAME_FIELDS, TARGETING_FIELDS
from app.campaigns.similar_names import simplify_name
from app.campaigns.spreadsheets.changes import FieldChange
from app.campaigns.spreadsheets.dates import local_time
from app.campaigns.spreadsheets.escaping import clean_cell
from app.campaigns.spreadsheets.plan import ImportPlan
from app.campaigns.validation import OFFERS
from app.core.text import quote

_MOST_OF_A_KIND = 20
_SEPARATOR = "[,;\uff0c\uff1b\u3001]"
_has_separator = re.compile(_SEPARATOR).search
# As one keyword, `boots -kids` finds the very searches that it was meant to keep out.
_joins_keywords = re.compile(rf'{_SEPARATOR}| -[\w"\[]|["\]] ["\[]').search


def list_warnings(plan: ImportPlan, changes: list[FieldChange]) -> list[str]:
    by_field: dict[tuple[str, str], list[FieldChange]] = {}
    for change in changes:
        by_field.setdefault((change.kind, change.field), []).append(change)
    warnings = [*plan.sheet.warnings]
    for alike in by_field.values():
        warnings += _cleared_by_blanks(plan, alike)
        warnings += _first_targeting(plan, alike)
        warnings += _capped(list(_respelled(alike)))
    for kind, similar in plan.similar.items():
        warnings += _capped(
            [
                f"The {kind} {quote(name)} is new, but {quote(other)} is nearly the same. If they "
                "are one, spell them alike."
                for name, other in similar.items()
            ]
        )
    warnings += _capped(list(_moved_zones(plan, by_field.get(("campaign", "time_zone"), []))))
    warnings += _unsplit_lists(plan)
    if rows := plan.keyword_rows.left_out:
        warnings.append(f"Row {min(rows)}: a paused keyword was left out.{_others(len(rows))}")
    return warnings


def _cleared_by_blanks(plan: ImportPlan, changes: list[FieldChange]) -> Iterator[str]:
    kind, field = changes[0].kind, changes[0].field
    if field in OFFERS:  # one of them is cleared only when another takes its place
        return
    column = "campaign_status" if (kind, field) == ("campaign", "status") else field
    cleared = []
    for change in changes:
        rows = plan.campaign_rows[change.id] if kind == "campaign" else [plan.ad_rows[change.id]]
        row = next((row for row in rows if column in row.cells), None)
        if row and not clean_cell(row.cells[column]):
            cleared.append((row.number_of(column), change))
    if cleared:
        number, first = min(cleared, key=lambda found: found[0])
        owner = f"the {field} of {kind} {quote(first.id)}"
        effect = (
            f"removes {owner}, which was {quote(first.before)}"
            if first.after is None
            else f"turns {owner} from {quote(first.before)} to {quote(first.after)}"
        )
        yield (
            f"Row {number}: an empty cell {effect}.{_others(len(cleared))} To leave such fields "
            "alone, set the `blanks` option to keep."
        )


def _first_targeting(plan: ImportPlan, changes: list[FieldChange]) -> Iterator[str]:
    """Catch a file that had a column of this name for its own use, before it meant anything."""
    field = changes[0].field
    heading = plan.sheet.headings.get(field) or plan.sheet.headings.get(field.removesuffix("s"))
    if field in TARGETING_FIELDS and heading:
        names = [change.id for change in changes if change.before is None]
        if names:
            yield (
                f"The column {quote(heading)} gives ad {quote(names[0])} its first {field}, which "
                f"changes the searches that find it.{_others(len(names))} If the column is for "
                "your own use, put # before its heading."
            )


def _respelled(changes: list[FieldChange]) -> Iterator[str]:
    """Catch a product or a category that has lost its leading zeros, or changed its case."""
    field = changes[0].field
    if field not in (*NAME_FIELDS, "categories", "placements"):
        return
    for change in changes:
        before, after = (
            [value] if isinstance(value, str) else value or []
            for value in (change.before, change.after)
        )
        lost = {simplify_name(name): name for name in before if name not in after}
        for name in after:
            if name not in before and (other := lost.get(simplify_name(name))):
                yield (
                    f"Ad {quote(change.id)} gets {quote(name)} as its {field}, in place of the "
                    f"stored {quote(other)}. These count as two, so check the spelling."
                )


def _moved_zones(plan: ImportPlan, changes: list[FieldChange]) -> Iterator[str]:
    for change in changes:
        old, new = plan.old_campaigns[change.id], plan.campaigns[change.id]
        ends = ("start", old.starts_at, new.starts_at), ("end", old.ends_at, new.ends_at)
        kept = [
            f"its {name} is now {local_time(moment, new.time_zone)}"
            for name, before, moment in ends
            if moment is not None and moment == before
        ]
        if kept:
            yield (
                f"Campaign {quote(new.id)} moves to {new.time_zone}, but its start and end stay "
                f"the same moments: {', and '.join(kept)}. To move them too, give them again "
                "without an offset."
            )


def _unsplit_lists(plan: ImportPlan) -> Iterator[str]:
    """Catch a list that was written without bars, and so read as one item."""
    headings = plan.sheet.headings
    for field in LIST_FIELDS:
        column = "keyword" if field == "keywords" and "keyword" in headings else field
        found = [
            (plan.ad_rows[name].number, name, item)
            for name, ad in (plan.ads.items() if column in headings else ())
            for item in _items_that_look_like_lists(field, getattr(ad, field) or [])
            if item not in (getattr(plan.old_ads.get(name), field, None) or ())
        ]
        if found:
            number, name, item = min(found)
            place = f"Ad {quote(name)}" if column == "keyword" else f"Row {number}"
            yield (
                f"{place}, column {column}: {quote(item)} was read as one item."
                f"{_others(len(found))} Put | between the items of a list."
            )


def _items_that_look_like_lists(field: str, items: list[str]) -> Iterator[str]:
    if field == "keywords":
        return filter(_joins_keywords, items)
    # Beside a bar, a comma is part of a name such as "Boots, shoes and socks".
    return filter(_has_separator, items if len(items) == 1 else ())


def _others(count: int) -> str:
    return f" There {'is' if count == 2 else 'are'} {count - 1:,} more like it." * (count > 1)


def _capped(warnings: list[str]) -> list[str]:
    if len(warnings) <= _MOST_OF_A_KIND:
        return warnings
    *shown, last = warnings[:_MOST_OF_A_KIND]
    return [*shown, last + _others(len(warnings) - len(shown))]
