"""Tells an ad's row from a campaign's, and applies the options that rewrite a row's cells."""

import re
import unicodedata
from collections.abc import Collection, Mapping

from app.campaigns.spreadsheets.columns import AD_COLUMNS, CAMPAIGN_COLUMNS
from app.campaigns.spreadsheets.escaping import clean_cell
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.rows import SheetRow
from app.campaigns.validation import OFFERS
from app.core.errors import InvalidError
from app.core.text import quote

AD_ONLY_COLUMNS = {"ad", "keyword", *AD_COLUMNS} - {"campaign", "status"}

# Under a heading such as Paused, a yes means what a no means under Enabled.
_is_negative_heading = re.compile("pause|disable|archive|inactive|delete|remove", re.I).search
_OPPOSITES = {"yes": "no", "y": "n", "true": "false", "on": "off", "1": "0"}
_OPPOSITES |= {no: yes for yes, no in _OPPOSITES.items()}


def split_by_kind(
    rows: list[SheetRow],
    headings: Mapping[str, str],
    constants: dict[str, str],
    options: ImportOptions,
) -> tuple[list[SheetRow], list[SheetRow]]:
    """Return the rows of ads, and those of campaigns alone. Their cells are changed in place."""
    for column, heading in headings.items():
        if column.endswith("status") and _is_negative_heading(heading):
            for row in rows:
                cell = row.cells[column]
                row.cells[column] = _OPPOSITES.get(clean_cell(cell).lower(), cell)
    ads: list[SheetRow] = []
    campaigns: list[SheetRow] = []
    has_ads = "ad" in headings or "ad" in constants
    is_mixed = options.is_third_party and "ad" in headings
    for row in rows:
        is_campaign = not has_ads or (is_mixed and not _has_any(row, AD_ONLY_COLUMNS))
        (campaigns if is_campaign else ads).append(row)
    for row in ads if campaigns else ():  # the campaign's own row speaks for it
        _drop_blanks(row, CAMPAIGN_COLUMNS)
    for row in rows if options.blanks == "keep" else ():
        # A row that gives a curve in place of a value must still clear the value.
        _drop_blanks(row, row.cells.keys() - (OFFERS if _has_any(row, OFFERS) else ()))
    for row in rows if constants else ():
        row.cells.update(constants)
    for row in campaigns:
        is_own = not (has_ads and "status" in constants)
        if is_own and "status" in row.cells and not _has_any(row, ["campaign_status"]):
            row.cells["campaign_status"] = row.cells["status"]
    if options.make_ids:
        _make_ids(rows)
    return ads, campaigns


def _has_any(row: SheetRow, columns: Collection[str]) -> bool:
    return any(clean_cell(row.cells.get(column, "")) for column in columns)


def _drop_blanks(row: SheetRow, columns: Collection[str]) -> None:
    for column in columns:
        if column in row.cells and not clean_cell(row.cells[column]):
            del row.cells[column]


def _make_ids(rows: list[SheetRow]) -> None:
    """Turn the ad group Red Boots of the campaign Sale 2027 into the ad Sale-2027:Red-Boots."""
    names: dict[tuple[str, str], str] = {}
    for row in rows:
        prefix = ""
        for column in ("campaign", "ad"):
            if not (name := clean_cell(row.cells.get(column, ""))):
                continue
            plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
            made = row.cells[column] = prefix + re.sub(r"[^\w.]+", "-", plain).strip("._-")
            if (other := names.setdefault((column, made), name)) != name:
                detail = f"{quote(other)} and {quote(name)} would both become {quote(made)}."
                raise InvalidError.at("/make_ids", f"{detail} Rename one of them.")
            prefix = f"{made}:"
