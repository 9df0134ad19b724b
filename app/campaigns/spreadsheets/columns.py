"""Says which column each of a file's headings stands for, and what to do about the others."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches

from app.campaigns.models import LIST_FIELDS, TARGETING_FIELDS
from app.campaigns.spreadsheets.csv_source import UNDECODED_SPACE
from app.campaigns.spreadsheets.options import ImportOptions
from app.core.errors import InvalidError
from app.core.text import SURROGATE, quote, suggest
from clearslot.wire.campaigns import AdPatch, CampaignPatch

# Each of these maps a column to the field that it sets.
AD_COLUMNS = {field: field for field in AdPatch.__struct_fields__}
CAMPAIGN_COLUMNS = {
    "campaign_status" if field == "status" else field: field
    for field in CampaignPatch.__struct_fields__
}
# For a row for each keyword. `row_type` is where some platforms say that a keyword is a negative.
KEYWORD_COLUMNS = ("keyword", "match_type", "keyword_status", "row_type")

# An export's order. The fields for searches came later, and go last so that no column moves.
_FIRST = "ad", "campaign", "advertiser", "pricing", "value", *AD_COLUMNS, *CAMPAIGN_COLUMNS
_ORIGINAL_COLUMNS = [name for name in dict.fromkeys(_FIRST) if name not in TARGETING_FIELDS]
COLUMNS = (*_ORIGINAL_COLUMNS, *TARGETING_FIELDS)

_BY_HEADING_KEY = {column.replace("_", ""): column for column in (*COLUMNS, *KEYWORD_COLUMNS)}
_ROW_TYPE_HEADINGS = ("type", "entity", "recordtype")

_STATUS = r"status|\bstate\b|\bpaused?\b|(en|dis)abled|\b(is|in)?active\b|archived|^(live|on off)$"
# An unknown heading with one of these words is an error: ignoring it could drop an intended limit.
_SUGGESTIVE_WORDS = {
    r"\bbid\b|\bvalue": ("value",),
    r"\bmax|\bcap\b|\bprice": ("max_price",),
    r"\bmin\b|minimum|\bfloor": ("min_price",),
    r"total.*budget|lifetime|budget.*total": ("total_budget",),
    r"budget|\blimit|\bdaily\b|per day": ("daily_budget", "total_budget"),
    r"\bstart|\bbegin|(valid|active|runs?) from": ("starts_at",),
    r"\bends?\b|\bend(date|time)|expir|\buntil\b|valid (to|thr)|\bstops?\b|deadline": ("ends_at",),
    r"zone|\btz\b": ("time_zone",),
    rf"campaign.*({_STATUS})": ("campaign_status",),
    _STATUS: ("status",),
    r"currency": ("currency",),
    r"\bmatch|criterion": ("match_type",),
    r"\bsku\b|\bads?\b|\bitem\b|^id$": ("ad",),
}
# These are only hints, since files had columns such as Category before ads had such fields.
_HINTING_WORDS = {
    "product": "product",
    "keyword": "keyword",
    "categor": "categories",
    "placement": "placements",
}


class Columns:
    """Matches headings to columns, by their own words and by the import's options."""

    def __init__(self, options: ImportOptions) -> None:
        self.renamed = _by_column("column", options.column, "ad=SKU")
        self.constants = _by_column("set", options.set, "pricing=cpc")
        self._ignored = set(map(_heading_key, options.ignore))
        self._is_third_party = options.is_third_party
        if both := self.renamed.keys() & self.constants.keys():
            raise InvalidError.at("/set", f"The `column` option names {min(both)} too. Keep one.")

    def match(self, headings: Sequence[str]) -> dict[str, list[int]]:
        """Map each column that the file has to the places of its headings: one, if all is well."""
        found = {column: places_of(name, headings) for column, name in self.renamed.items()}
        taken = {place for places in found.values() for place in places}
        for place, heading in enumerate(headings):
            column = (
                None if self._is_ignored(heading) else _BY_HEADING_KEY.get(_heading_key(heading))
            )
            if _heading_key(heading) in _ROW_TYPE_HEADINGS and "row_type" not in found:
                found["row_type"] = [place]
            elif not column or column in self.renamed or column in self.constants:
                continue
            elif place not in taken or column in ("ad", "campaign"):
                found.setdefault(column, []).append(place)
        # A shop's own Product column has names, and Amazon's has the kind of advertising.
        is_ours = "product" in self.renamed or not found.keys().isdisjoint(LIST_FIELDS)
        if "product" in found and not is_ours:
            found["product"] = [at for at in found["product"] if headings[at].strip() == "product"]
        if "match_type" in (*found, *self.constants) and "keywords" in found:
            found.setdefault("keyword", []).extend(found.pop("keywords"))
        unused = () if "keyword" in found else KEYWORD_COLUMNS
        return {column: at for column, at in found.items() if at and column not in unused}

    def find_likely_typos(self, unread: dict[int, str], present: Collection[str]) -> Iterator[str]:
        """Describe each unread heading that was probably meant to be a column which is missing."""
        absent = [column for column in _ORIGINAL_COLUMNS if column not in present]
        if "keyword" in present and "match_type" not in present:
            absent.append("match_type")
        for heading in unread.values():
            if not self._is_ignored(heading) and (meant := _suggest_column(heading, absent)):
                yield (
                    f'Unknown column {quote(heading)}. Did you mean "{meant}"? Then set the '
                    f"`column` option to {quote(f'{meant}={heading.strip()}')}. If it is your own, "
                    "put # before its heading, or name it in the `ignore` option."
                )

    def unread_column_warnings(
        self, unread: dict[int, str], present: Collection[str]
    ) -> Iterator[str]:
        """Name each column that is not read, unless the user has said to pass it over."""
        others = []
        for place, heading in unread.items():
            letters, start = _heading_key(heading), f"Column {place + 1}, {quote(heading)},"
            hint = next((name for word, name in _HINTING_WORDS.items() if word in letters), None)
            if self._is_ignored(heading):
                continue
            if (column := _BY_HEADING_KEY.get(letters)) in (*self.renamed, *self.constants):
                yield f"{start} was not read, since an option gives {column}."
            elif hint and hint not in present:
                option = quote(f"{hint}={heading.strip()}")
                yield f"{start} was not read. To read it, set the `column` option to {option}."
            elif self._is_third_party and letters:
                others.append(quote(heading))
            else:
                yield f"{start} is unknown, and was not read."
        if others:
            yield f"These columns were not read: {', '.join(others)}."

    def _is_ignored(self, heading: str) -> bool:
        return heading.lstrip().startswith("#") or _heading_key(heading) in self._ignored


def places_of(name: str, headings: Sequence[str]) -> list[int]:
    """Find a heading that an option names: as it is spelled, or else by its letters and digits."""
    exact = [at for at, heading in enumerate(headings) if heading.strip() == name]
    letters = _heading_key(name)
    return exact or [at for at, each in enumerate(headings) if _heading_key(each) == letters != ""]


def require_heading(option: str, name: str, headings: Sequence[str]) -> int:
    """Find the place of the one heading that an option names."""
    if len(places := places_of(name, headings)) == 1:
        return places[0]
    if places:
        raise InvalidError.at(f"/{option}", f"Two columns are headed {quote(name)}. Keep one.")
    known = {heading.lower(): quote(heading) for heading in headings if heading.strip()}
    close = get_close_matches(name[:100].lower(), known, n=1)
    advice = f"Did you mean {known[close[0]]}?" if close else f"It has {', '.join(known.values())}."
    raise InvalidError.at(f"/{option}", f"The file has no column headed {quote(name)}. {advice}")


def split_pair(option: str, text: str, example: str) -> tuple[str, str]:
    """Split an option's `name=value`, or refuse it with an example."""
    name, equals, value = text.partition("=")
    if not (equals and name.strip()):
        detail = f"Expected a pair such as {example}, but got {quote(text)}."
        raise InvalidError.at(f"/{option}", detail)
    return name.strip(), value.strip()


def _by_column(option: str, pairs: Sequence[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in (split_pair(option, pair, example) for pair in pairs):
        if not (column := _BY_HEADING_KEY.get(_heading_key(name))):
            advice = suggest(name, list(_BY_HEADING_KEY.values()))
            detail = f"Unknown field {quote(name)}. The field goes first, as in {example}. {advice}"
            raise InvalidError.at(f"/{option}", detail)
        if found.setdefault(column, value) != value:
            raise InvalidError.at(f"/{option}", f"This names {column} twice. Keep one of them.")
    return found


def _heading_key(heading: str) -> str:
    """Reduce a heading such as `Daily Budget` to what counts. An undecoded byte may be a letter."""
    text = SURROGATE.sub("x", heading[:100].replace(UNDECODED_SPACE, " "))
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text)).lower()


def _suggest_column(heading: str, absent: Collection[str]) -> str | None:
    words = re.sub(r"[\W_]+", " ", heading[:100]).strip().lower()
    if close := get_close_matches(words.replace(" ", "_"), absent, n=1, cutoff=0.8):
        return close[0]
    for pattern, columns in _SUGGESTIVE_WORDS.items():
        if re.search(pattern, words) and all(column in absent for column in columns):
            return columns[0]
    return None
