"""Lays a file's rows over the stored campaigns and ads, and validates their next versions."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from sqlalchemy import Connection

from app.campaigns import store
from app.campaigns.models import (
    AdContent,
    CampaignContent,
    Fields,
    ad_fields,
    campaign_fields,
    read_ad,
    read_campaign,
)
from app.campaigns.similar_names import NameKind, find_similar
from app.campaigns.spreadsheets.cells import CellParser
from app.campaigns.spreadsheets.columns import AD_COLUMNS, CAMPAIGN_COLUMNS
from app.campaigns.spreadsheets.escaping import clean_cell, describe_damage
from app.campaigns.spreadsheets.keyword_rows import KeywordRows
from app.campaigns.spreadsheets.rows import Sheet, SheetFaults, SheetRow
from app.campaigns.validation import id_fault, revise_ad, revise_campaign, to_struct
from app.core.errors import ClearslotError, InvalidError
from app.core.settings import Settings
from app.core.text import quote
from clearslot.wire.campaigns import Ad


class ImportPlan:
    """The campaigns and ads that a file's rows describe.

    `old_ads` and `old_campaigns` are as stored. `ads` and `campaigns` are as they will be.
    """

    def __init__(
        self, sheet: Sheet, cells: CellParser, settings: Settings, faults: SheetFaults
    ) -> None:
        self.sheet, self._cells, self._settings, self.faults = sheet, cells, settings, faults
        self.campaign_rows: dict[str, list[SheetRow]] = {}
        self.old_ads: dict[str, AdContent] = {}
        self.old_campaigns: dict[str, CampaignContent] = {}
        self.ads: dict[str, AdContent] = {}
        self.campaigns: dict[str, CampaignContent] = {}
        self.similar: dict[NameKind, dict[str, str]] = {}  # new names, and those they resemble
        self.keyword_rows = KeywordRows(sheet, cells, faults)
        if "keyword" in sheet.headings:
            self.ad_rows = self._merge_by_ad(sheet.ad_rows)
        else:
            self.ad_rows = self._one_for_each("ad", sheet.ad_rows)
        self._own_rows = self._one_for_each("campaign", sheet.campaign_rows)

    def read_ads(self, connection: Connection, names: Collection[str]) -> None:
        for name, version in store.current(connection, "ad", names).items():
            self.old_ads[name] = read_ad(version.content)

    def read_campaigns(self, connection: Connection, names: Collection[str]) -> None:
        for name, version in store.current(connection, "campaign", names).items():
            self.old_campaigns[name] = read_campaign(version.content)

    def find_similar_ads(self, connection: Connection) -> None:
        new = [name for name in self.ad_rows if name not in self.old_ads]
        self.similar["ad"] = find_similar(connection, "ad", new)

    def find_similar_campaigns(self, connection: Connection) -> None:
        new = {n: each for n, each in self.campaigns.items() if n not in self.old_campaigns}
        advertisers = [campaign.advertiser for campaign in new.values()]
        self.similar["campaign"] = find_similar(connection, "campaign", new)
        self.similar["advertiser"] = find_similar(connection, "advertiser", advertisers)

    def find_campaigns(self) -> None:
        """Group the rows by campaign. Without a `campaign` cell, an ad's stored one is used."""
        self.campaign_rows = {name: [row] for name, row in self._own_rows.items()}
        for name, row in self.ad_rows.items():
            stored = self.old_ads[name].campaign if name in self.old_ads else ""
            campaign = clean_cell(row.cells.get("campaign", stored))
            if not campaign:
                new = "" if stored else f"No ad has the id {quote(name)} yet. "
                if similar := self.similar["ad"].get(name):
                    new += f"Did you mean {quote(similar)}? "
                self.faults.add(row.number, "/campaign", f"{new}An ad needs its campaign's id.")
            elif campaign in self.campaign_rows or self._is_id(row, "campaign", campaign):
                self.campaign_rows.setdefault(campaign, []).append(row)

    def revise_campaign(self, name: str) -> None:
        """Build a campaign's next version from its rows, which must all agree."""
        before = self.old_campaigns.get(name)
        stored = campaign_fields(before) if before else {}

        def revise(fields: Fields) -> CampaignContent:
            return revise_campaign(name, before, fields, self._settings)

        alike: dict[tuple[str | None, ...], list[SheetRow]] = {}
        for row in self.campaign_rows[name]:
            alike.setdefault(tuple(map(row.cells.get, CAMPAIGN_COLUMNS)), []).append(row)
        sources = {column: rows[0] for rows in reversed(alike.values()) for column in rows[0].cells}
        first: SheetRow | None = None
        for rows in alike.values():
            for row in (_with_campaign_cells(row, sources) for row in rows):
                if not (content := self._revise(row, CAMPAIGN_COLUMNS, stored, revise)):
                    continue
                if first is None:
                    first, self.campaigns[name] = row, content
                if content == self.campaigns[name]:
                    break  # rows that are alike are only read again to be named in faults
                self._report_conflict(row, content, first)

    def check_similar_ids(self) -> None:
        """Refuse a new campaign whose id is nearly another's, as a typo would double a budget."""
        seen: dict[tuple[str, str], str] = {}
        for name in sorted(self.campaigns, key=lambda name: name not in self.old_campaigns):
            key = self.campaigns[name].advertiser, name.lower().rstrip("._:-")
            if (other := seen.setdefault(key, name)) != name and name not in self.old_campaigns:
                self.faults.add(
                    self.campaign_rows[name][0].number,
                    "/campaign",
                    f"{quote(name)} would be a second campaign beside {quote(other)}. Spell them "
                    "alike or, if you mean two, make each with a file of its own first.",
                )

    def revise_ad(self, name: str) -> None:
        """Build an ad's next version from its row."""
        before = self.old_ads.get(name)

        def revise(fields: Fields) -> AdContent:
            sent = to_struct(fields, Ad)
            # If the campaign is invalid the import fails anyway, but list this row's faults too.
            campaign = self.campaigns.get(str(sent.campaign))
            advertiser = campaign.advertiser if campaign else ""
            return revise_ad(name, before, sent, advertiser, self._settings)

        row = self.ad_rows[name]
        if clean_cell(row.cells.get("campaign", before.campaign if before else "")):
            stored = ad_fields(before) if before else {}
            if content := self._revise(row, AD_COLUMNS, stored, revise):
                self.ads[name] = content

    def _one_for_each(self, kind: str, rows: list[SheetRow]) -> dict[str, SheetRow]:
        found: dict[str, SheetRow] = {}
        for row in rows:
            name = clean_cell(row.cells.get(kind, ""))
            if self._is_id(row, kind, name) and (first := found.setdefault(name, row)) is not row:
                detail = f"{quote(name)} is in row {first.number} too. Give each {kind} one row."
                self.faults.add(row.number, f"/{kind}", detail)
        return found

    def _merge_by_ad(self, rows: list[SheetRow]) -> dict[str, SheetRow]:
        by_ad: dict[str, list[SheetRow]] = {}
        for row in rows:
            if self._is_id(row, "ad", name := clean_cell(row.cells.get("ad", ""))):
                by_ad.setdefault(name, []).append(row)
        return {name: self.keyword_rows.merge(own) for name, own in by_ad.items()}

    def _is_id(self, row: SheetRow, column: str, name: str) -> bool:
        """Check an ad's or a campaign's id, and record a fault if it is not one."""
        if not (fault := id_fault(f"/{column}", name)):
            return True
        detail = describe_damage(name) or fault.detail
        if not name:
            detail = f"Each row needs {'an ad' if column == 'ad' else 'a campaign'}'s id."
        elif " " in name:
            detail += " The `make_ids` option makes ids of names."
        self.faults.add(row.number_of(column), fault.pointer, detail)
        return False

    def _revise(
        self,
        row: SheetRow,
        columns: Mapping[str, str],
        stored: Fields,
        revise: Callable[[Fields], Any],
    ) -> Any:
        """Lay a row's cells over the stored fields and call `revise`. None if there are faults."""
        fields, is_readable = dict(stored), True
        for column, cell in row.cells.items():
            if field := columns.get(column):
                try:
                    fields[field] = self._cells.read(cell, column, stored.get(field))
                except InvalidError as error:
                    is_readable = False
                    self.faults.add(row.number_of(column), f"/{column}", error.faults[0].detail)
        if not is_readable:
            return None
        try:
            return revise({name: value for name, value in fields.items() if value is not None})
        except ClearslotError as error:
            renamed = {f"/{field}": f"/{column}" for column, field in columns.items()}
            for fault in error.problem().errors:
                pointer = renamed.get(fault.pointer, fault.pointer)
                column = pointer[1:].partition("/")[0]
                is_missing = column not in row.cells and fault.detail.endswith("is required.")
                advice = " Give it in a column, or with the `set` option." if is_missing else ""
                self.faults.add(row.number_of(column), pointer, fault.detail + advice)
            return None

    def _report_conflict(self, row: SheetRow, content: CampaignContent, first: SheetRow) -> None:
        here, there = campaign_fields(content), campaign_fields(self.campaigns[content.id])
        for column, field in CAMPAIGN_COLUMNS.items():
            cell, other = row.cells.get(column), first.cells.get(column)
            if here[field] != there[field] and cell != other:
                advice = "" if cell and other else ", or set the `blanks` option to keep"
                self.faults.add(
                    row.number_of(column),
                    f"/{column}",
                    f"Campaign {quote(content.id)} has {quote(cell)} here, but {quote(other)} in "
                    f"row {first.number_of(column)}. Give it the same in all of its rows{advice}.",
                )


def _with_campaign_cells(row: SheetRow, sources: Mapping[str, SheetRow]) -> SheetRow:
    """Take the campaign's cells that a row lacks from the first of its rows that has each."""
    owners = {c: row if c in row.cells else sources[c] for c in sources if c in CAMPAIGN_COLUMNS}
    return SheetRow(
        row.number,
        {column: owner.cells[column] for column, owner in owners.items()},
        {column: owner.number_of(column) for column, owner in owners.items()},
    )
