"""The versions that a table's rows call for, kept up with what others write meanwhile."""

from collections.abc import Callable, Collection, Iterable, Mapping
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
from app.campaigns.spreadsheets.cells import Cells, plain
from app.campaigns.spreadsheets.columns import AD_COLUMNS, CAMPAIGN_COLUMNS
from app.campaigns.spreadsheets.faults import Faults
from app.campaigns.spreadsheets.table import Row
from app.campaigns.validation import Checks, id_fault, revise_ad, revise_campaign, typed
from app.core.decoding import quote
from app.core.errors import ClearslotError
from app.core.settings import Settings
from clearslot.wire.campaigns import Ad

_AD_COLUMNS = {column: column for column in AD_COLUMNS}


class Plan:
    """`old_ads` and `old_campaigns` are as stored. `ads` and `campaigns` are as they will be."""

    def __init__(
        self, rows: Iterable[Row], cells: Cells, settings: Settings, faults: Faults
    ) -> None:
        self._cells, self._settings, self._faults = cells, settings, faults
        self.ad_rows: dict[str, Row] = {}
        self.campaign_rows: dict[str, list[Row]] = {}
        self.old_ads: dict[str, AdContent] = {}
        self.old_campaigns: dict[str, CampaignContent] = {}
        self.ads: dict[str, AdContent] = {}
        self.campaigns: dict[str, CampaignContent] = {}
        for row in rows:
            name = plain(row.cells["ad"])
            if fault := id_fault("/ad", name):
                faults.add(
                    row.number, "/ad", fault.detail if name else "Each row needs an ad's id."
                )
            elif (first := self.ad_rows.setdefault(name, row)) is not row:
                detail = f"{quote(name)} is in row {first.number} too. Give each ad one row."
                faults.add(row.number, "/ad", detail)

    def read_ads(self, connection: Connection, names: Collection[str]) -> None:
        for name, version in store.current(connection, "ad", names).items():
            self.old_ads[name] = read_ad(version.content)

    def read_campaigns(self, connection: Connection, names: Collection[str]) -> None:
        for name, version in store.current(connection, "campaign", names).items():
            self.old_campaigns[name] = read_campaign(version.content)

    def find_campaigns(self) -> None:
        """A file with no `campaign` column speaks of the campaigns that its ads are in."""
        for name, row in self.ad_rows.items():
            stored = self.old_ads[name].campaign if name in self.old_ads else ""
            campaign = plain(row.cells.get("campaign", stored))
            if not campaign:
                new = "" if stored else f"No ad has the id {quote(name)} yet. "
                self._faults.add(row.number, "/campaign", f"{new}An ad needs its campaign's id.")
            elif fault := id_fault("/campaign", campaign):
                self._faults.add(row.number, fault.pointer, fault.detail)
            else:
                self.campaign_rows.setdefault(campaign, []).append(row)

    def revise_campaign(self, name: str) -> None:
        before = self.old_campaigns.get(name)
        stored = campaign_fields(before) if before else {}
        readings: dict[tuple[str | None, ...], CampaignContent | None] = {}
        first: Row | None = None
        for row in self.campaign_rows[name]:
            said = tuple(map(row.cells.get, CAMPAIGN_COLUMNS))
            if not (content := readings.get(said)):  # a bad row is read again, to be named too
                content = readings[said] = self._revise(
                    row,
                    CAMPAIGN_COLUMNS,
                    stored,
                    lambda fields: revise_campaign(name, before, fields, self._settings),
                )
            if content and first is None:
                first, self.campaigns[name] = row, content
            elif content and first and content != self.campaigns[name]:
                self._disagree(row, content, first)

    def refuse_lookalikes(self) -> None:
        """A slip in an id would make a second campaign, and so double the budget."""
        seen: dict[tuple[str, str], str] = {}
        for name in sorted(self.campaigns, key=lambda name: name not in self.old_campaigns):
            key = self.campaigns[name].advertiser, name.lower().rstrip("._:-")
            if (other := seen.setdefault(key, name)) != name and name not in self.old_campaigns:
                self._faults.add(
                    self.campaign_rows[name][0].number,
                    "/campaign",
                    f"{quote(name)} would be a second campaign beside {quote(other)}. Spell them "
                    "alike or, if you mean two, make each with a file of its own first.",
                )

    def revise_ad(self, name: str) -> None:
        before = self.old_ads.get(name)

        def revise(fields: Fields) -> AdContent:
            sent = typed(fields, Ad)
            # Without it the import has failed already, but this row's own faults are wanted too.
            campaign = self.campaigns.get(str(sent.campaign))
            advertiser = campaign.advertiser if campaign else ""
            return revise_ad(name, before, sent, advertiser, self._settings)

        row = self.ad_rows[name]
        if plain(row.cells.get("campaign", before.campaign if before else "")):
            stored = ad_fields(before) if before else {}
            if content := self._revise(row, _AD_COLUMNS, stored, revise):
                self.ads[name] = content

    def _revise(
        self, row: Row, columns: Mapping[str, str], stored: Fields, revise: Callable[[Fields], Any]
    ) -> Any:
        """What `revise` makes of the stored fields under the row's cells, or None after faults."""
        checks = Checks()
        fields = stored | {
            columns[column]: checks.read(columns[column], self._cells.read, cell, column)
            for column, cell in row.cells.items()
            if column in columns
        }
        try:
            checks.finish()
            return revise({name: value for name, value in fields.items() if value is not None})
        except ClearslotError as error:
            renamed = {f"/{field}": f"/{column}" for column, field in columns.items()}
            for fault in error.problem().errors:
                self._faults.add(
                    row.number, renamed.get(fault.pointer, fault.pointer), fault.detail
                )
            return None

    def _disagree(self, row: Row, content: CampaignContent, first: Row) -> None:
        here, there = campaign_fields(content), campaign_fields(self.campaigns[content.id])
        for column, field in CAMPAIGN_COLUMNS.items():
            cell, other = row.cells.get(column), first.cells.get(column)
            if here[field] != there[field] and cell != other:
                self._faults.add(
                    row.number,
                    f"/{column}",
                    f"Campaign {quote(content.id)} has {quote(cell)} here, but {quote(other)} in "
                    f"row {first.number}. Give it the same in all of its rows.",
                )
